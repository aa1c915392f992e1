"""Samplers as pure kernels: built on the host, then `init(key, params)` and `step(key, state)` under any transform."""

from .base import Info, Kernel
from .compose import cycle, mixture
from .estimator import roulette_estimator
from .hamiltonian import nuts
from .independence import auto, independence_mh
from .path_gibbs import gibbs, roulette_gibbs
from .random_walk import roulette_mh

__all__ = [
    "Info",
    "Kernel",
    "auto",
    "cycle",
    "gibbs",
    "independence_mh",
    "mixture",
    "nuts",
    "roulette_estimator",
    "roulette_gibbs",
    "roulette_mh",
]
