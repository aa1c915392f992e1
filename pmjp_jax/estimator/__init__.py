"""The seam between engines and samplers: what an engine gives, and all that a sampler may ask of it.

May import `problem` and what lies below it. It names no engine.
"""

from .protocol import INVALID, OVERFLOW, TOO_COSTLY, UNDERFLOW, UNRESOLVED, Estimates, Estimator, is_rejected
from .surface import Sample, Surface

__all__ = [
    "INVALID",
    "OVERFLOW",
    "TOO_COSTLY",
    "UNDERFLOW",
    "UNRESOLVED",
    "Estimates",
    "Estimator",
    "Sample",
    "Surface",
    "is_rejected",
]
