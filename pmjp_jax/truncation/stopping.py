"""Stopping laws: the distribution of the roulette's last level."""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import PmjpError


@dataclass(frozen=True)
class Geometric:
    """Each further level is taken with the same chance."""

    chance: float = 1 / 32

    def log_survival(self, level: Any) -> Any:
        return level * math.log(self.chance)

    def level_at(self, exponential: Any, xp: ModuleType = np) -> Any:
        """The level for a standard exponential draw."""
        return xp.floor(exponential / -math.log(self.chance)).astype(xp.int32)


@dataclass(frozen=True)
class Paper:
    """The law of Georgoulas et al.: term n is taken with probability a^(n(n-1)/2)."""

    a: float = 0.95

    def __post_init__(self) -> None:
        if not (isinstance(self.a, int | float) and 0 < self.a < 1):
            raise PmjpError(f"The stopping parameter a must lie strictly between 0 and 1, not {self.a!r}.")

    def log_survival(self, level: Any) -> Any:
        return level * (level - 1) / 2 * math.log(self.a)

    def level_at(self, exponential: Any, xp: ModuleType = np) -> Any:
        return xp.floor(0.5 + xp.sqrt(0.25 + 2 * exponential / -math.log(self.a))).astype(xp.int32)


StoppingLaw = Geometric | Paper


def levels_to_hold(law: StoppingLaw, draws: int = 1) -> int:
    """A first capacity, which the highest of `draws` levels exceeds about once in 20,000 times."""
    return int(law.level_at(np.array(math.log(2e4 * draws)))) + 1
