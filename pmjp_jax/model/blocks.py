"""The unknowns in *blocks*: one unknown for an entry of [parameters], and one a label for [parameters_by].

Theta holds the blocks end to end, in the order of the file. The joint prior is the product of each block's prior given
those before it and, in a random walk, given its own value at the label before.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .dependent_priors import SKETCH_DRAWS, Conditional, DependentDistribution
from .expressions import IS_FIRST_LABEL, previous_of
from .given import label_text
from .priors import Distribution


class Labels(NamedTuple):
    """Those of one column of a table, in the order in which `previous` walks them."""

    names: tuple[str, ...]
    codes: tuple[float, ...]  # what stands for each among a row's covariates
    is_text: bool
    # For each column whose parameters this one's priors use: the number of the one label there that goes with each.
    within: tuple[tuple[str, tuple[int, ...]], ...] = ()

    @staticmethod
    def of_numbers(numbers: np.ndarray, date_of: Callable[[float], str] | None = None) -> "Labels":
        """Those that are spelt alike, as 0.1 + 0.2 and 0.3 are, make one label. Its code is the largest of them."""
        by_name = {(date_of or label_text)(number): number for number in np.unique(numbers).tolist()}
        return Labels(tuple(by_name), tuple(by_name.values()), date_of is not None)

    def number_of(self, code: Any, xp: ModuleType = np) -> Any:
        """That of the next label up from `code`, or else of the last."""
        order = np.argsort(self.codes)
        options = {} if xp is np else {"method": "compare_all"}
        return xp.asarray(order)[xp.searchsorted(np.array(self.codes)[order][:-1], code, **options)]


class Block(NamedTuple):
    name: str
    prior: Distribution
    first: int  # its place in theta
    column: str | None = None
    labels: Labels | None = None

    @property
    def size(self) -> int:
        return len(self.labels.names) if self.labels else 1

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def unknowns(self) -> list[str]:
        return [f"{self.name}[{label}]" for label in self.labels.names] if self.labels else [self.name]

    @property
    def used(self) -> frozenset[str]:
        """The names in its prior."""
        return self.prior.names if isinstance(self.prior, DependentDistribution) else frozenset()

    @property
    def walks(self) -> bool:
        return previous_of(self.name) in self.used

    def at_labels(self, theta: Any, code: Any, xp: ModuleType = np) -> Any:
        """The value in force where its column holds `code`, which broadcasts against the other axes of `theta`."""
        assert self.labels is not None
        own = theta[..., self.places]
        rows = np.arange(own.size // self.size).reshape(own.shape[:-1])
        return own.reshape(-1)[rows * self.size + self.labels.number_of(code, xp)]


class JointPrior:
    """Arrays have the unknowns along their last axis."""

    def __init__(self, blocks: Sequence[Block], constants: Mapping[str, float]) -> None:
        self.blocks, self.constants = blocks, constants

    def _arguments(self, block: Block, values: Mapping[str, Any], xp: ModuleType) -> dict[str, Any]:
        """What a block's prior uses, along its own labels. `values` holds each block so far, as [..., label]."""
        found: dict[str, Any] = {IS_FIRST_LABEL: 1.0 * (np.arange(block.size) == 0), **self.constants}
        within = dict(block.labels.within) if block.labels else {}
        for other in self.blocks:
            if other.name in block.used:
                labels = np.array(within[other.column]) if other.column in within else slice(None)
                found[other.name] = values[other.name][..., labels]
            if previous_of(other.name) in block.used:
                found[previous_of(other.name)] = xp.roll(values[other.name], 1, axis=-1)
        return found

    def in_turn(self, columns: Any, xp: ModuleType, are_positions: bool) -> Iterator[tuple[Distribution, Any, Any]]:
        """Each block's prior given all that it uses, its part of `columns`, and its values."""
        values = {}
        for block in self.blocks:
            own = columns[..., block.places]
            if block.walks:  # its bounds are fixed, so its values do not wait for its prior
                values[block.name] = block.prior.value_at(own, xp) if are_positions else own
            prior = block.prior.given(self._arguments(block, values, xp), xp) if block.used else block.prior
            values[block.name] = prior.value_at(own, xp) if are_positions else own
            yield prior, own, values[block.name]

    def theta_at(self, position: Any, xp: ModuleType = np) -> Any:
        return xp.concatenate([position[..., :0], *(value for *_, value in self.in_turn(position, xp, True))], axis=-1)

    def position_of(self, theta: Any, xp: ModuleType = np) -> Any:
        columns = (prior.position_of(value, xp) for prior, value, _ in self.in_turn(theta, xp, False))
        return xp.concatenate([theta[..., :0], *columns], axis=-1)

    def log_density_at(self, position: Any, xp: ModuleType = np) -> Any:
        """Of a position, Jacobian included."""
        return sum(prior.log_density_at(own, xp).sum(axis=-1) for prior, own, _ in self.in_turn(position, xp, True))

    def log_densities(self, theta: Any, xp: ModuleType = np) -> Any:
        """Of each unknown, given those before it."""
        terms = (prior.log_density(value, xp) for prior, value, _ in self.in_turn(theta, xp, False))
        return xp.concatenate([theta[..., :0], *terms], axis=-1)

    def rough_moments(self, position: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """About the mean and the sd of each position, given all that its prior uses. 0 and 1 where that is nothing."""
        parts = [
            [
                xp.broadcast_to(x, own.shape)
                for x in (prior.rough_moments(xp) if isinstance(prior, Conditional) else (0.0, 1.0))
            ]
            for prior, own, _ in self.in_turn(position, xp, True)
        ]
        mean, sd = (xp.concatenate(field, axis=-1) for field in zip(*parts))
        return mean, sd

    def uses(self) -> np.ndarray:
        """[unknown, unknown]: the prior of the first uses the second."""
        places = {block.name: np.arange(block.first, block.places.stop) for block in self.blocks}
        found = np.zeros((sum(map(len, places.values())),) * 2, bool)
        for block in self.blocks:
            for name, used in self._arguments(block, places, np).items():
                if name in block.used - {IS_FIRST_LABEL, *self.constants}:
                    rows = slice(None) if name in places else slice(1, None)
                    found[places[block.name][rows], np.broadcast_to(used, block.size)[rows]] = True
        return found

    def _label_by_label(self, theta: np.ndarray) -> Iterator[tuple[int, Block, dict[str, Any]]]:
        """Each unknown's place, its block, and what its prior uses of `theta`, which the caller fills as it goes."""
        values = {block.name: theta[..., block.places] for block in self.blocks}
        for block in self.blocks:
            arguments = self._arguments(block, values, np)
            for label in range(block.size):
                own = {name: x[..., label % x.shape[-1]] if np.ndim(x) else x for name, x in arguments.items()}
                if block.walks:
                    own[previous_of(block.name)] = values[block.name][..., label - 1]
                yield block.first + label, block, own

    def quantiles(self, probabilities: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """Each unknown's, given those before it. Uniform `probabilities` give draws from the prior.

        The values that are `known`, and not NaN there, stay as they are.
        """
        theta = np.full(probabilities.shape, np.nan if known is None else known)
        for place, block, arguments in self._label_by_label(theta):
            drawn = block.prior.given(arguments).quantile(probabilities[..., place])
            theta[..., place] = np.where(np.isnan(theta[..., place]), drawn, theta[..., place])
        return theta

    def marginals(self) -> list[Distribution]:
        """For each unknown. One whose prior uses others is sketched from draws, for searches and plots."""
        if not any(block.used for block in self.blocks):
            return [block.prior for block in self.blocks for _ in range(block.size)]
        size = sum(block.size for block in self.blocks)
        theta = self.quantiles(np.random.default_rng(0).random((SKETCH_DRAWS, size)))
        return [
            block.prior.sketched(arguments) if isinstance(block.prior, DependentDistribution) else block.prior
            for _, block, arguments in self._label_by_label(theta)
        ]
