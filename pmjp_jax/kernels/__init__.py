"""Samplers as pure kernels: built on the host, then `init(key, params)` and `step(key, state)` under any transform.

May import `likelihood` and what lies below it. Only `roulette` and `path_gibbs` may import an engine.
"""

from .base import Info, Kernel
from .compose import cycle, mixture
from .hamiltonian import nuts
from .independence import auto, independence_mh, particle_mh
from .path_gibbs import gibbs, roulette_gibbs
from .random_walk import roulette_mh
from .roulette import roulette_estimator

__all__ = [
    "Info",
    "Kernel",
    "auto",
    "cycle",
    "gibbs",
    "independence_mh",
    "mixture",
    "nuts",
    "particle_mh",
    "roulette_estimator",
    "roulette_gibbs",
    "roulette_mh",
]
