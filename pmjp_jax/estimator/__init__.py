"""The seam between engines and samplers: what an engine gives, and all that a sampler may ask of it.

May import `problem` and what lies below it. It names no engine.
"""

from .protocol import INVALID, OVERFLOW, TOO_COSTLY, UNDERFLOW, UNRESOLVED, UNSETTLED, Estimates, Estimator, is_rejected
from .surface import EngineSurface, NoisySurface, Sample, Surface

__all__ = [
    "INVALID",
    "OVERFLOW",
    "TOO_COSTLY",
    "UNDERFLOW",
    "UNRESOLVED",
    "UNSETTLED",
    "EngineSurface",
    "Estimates",
    "Estimator",
    "NoisySurface",
    "Sample",
    "Surface",
    "is_rejected",
]
