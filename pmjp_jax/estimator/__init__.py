"""The seam between engines and samplers: what an engine gives, and all that a sampler may ask of it.

May import `problem` and what lies below it. It names no engine.
"""

from .protocol import (
    INVALID,
    OVERFLOW,
    TOO_COSTLY,
    UNRESOLVED,
    UNSETTLED,
    Estimates,
    Estimator,
    Integrating,
    Missed,
    is_rejected,
)
from .surface import EngineSurface, NoisySurface, ResolvesInTurn, Sample, SlopedSurface, Surface

__all__ = [
    "INVALID",
    "OVERFLOW",
    "TOO_COSTLY",
    "UNRESOLVED",
    "UNSETTLED",
    "EngineSurface",
    "Estimates",
    "Estimator",
    "Integrating",
    "Missed",
    "NoisySurface",
    "ResolvesInTurn",
    "Sample",
    "SlopedSurface",
    "Surface",
    "is_rejected",
]
