"""How chains begin on a common set: at known counts, by the initial laws, or in a stationary law."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...devices import batch_rows
from ...model.expressions import Expression, evaluate, names_in, split_factors
from ...model.laws import Law
from ...problem.channels import Kind, channel_rates
from ...problem.lattice import Box
from ...problem.network import Network
from ...problem.segments import SegmentGroup
from ...solvers import balance
from ...solvers.stationary import lay_band
from ..sets.box_spaces import SpaceBuilder, initial_entries
from ..sets.equilibrium import shares_of
from . import costs
from .schedule import Unsuited

_ROUNDING = 1e-12  # a smaller tail cannot be told from the rounding of a sum of chances


class Begun(NamedTuple):
    law: np.ndarray  # [state, lane or 1]
    leak: np.ndarray  # [face, lane or 1]
    is_invalid: Any


class Initial:
    def __init__(self, network: Network, group: SegmentGroup, box: Box) -> None:
        self.network, self.start, self.covariates, self.box = network, group.start, group.intervals[0].covariates, box
        self.states, self.open_faces = initial_entries(network, group.start, self.covariates, box)
        if not len(self.states) or (box.face_passed(self.states) >= 0).any():
            raise Unsuited
        self.is_certain = not any(isinstance(count, Law) for count in self.start)
        self.work = costs.LAW * len(self.states) * (not self.is_certain)

    def at(self, theta: np.ndarray, with_leak: bool) -> Begun:
        network, size = self.network, len(self.network.names)
        if self.is_certain:
            return Begun(np.ones((1, 1)), np.zeros((2 * size, 1)), False)
        parameters, states = network.parameters(theta), self.states[:, None]
        law = np.exp(network.log_initial(self.start, states, self.covariates, parameters, strict=False))
        leak, values = np.zeros((2 * size, len(theta))), parameters | network.state_values(states, self.covariates)
        for face in np.flatnonzero(self.open_faces).tolist() if with_leak else ():
            own = self.start[axis := face % size]
            assert isinstance(own, Law)
            end, side = (self.box.high[axis], ">") if face >= size else (self.box.low[axis], "<")
            leak[face] = np.exp(np.atleast_2d(own.log_beyond(float(end), values, side=side)).max(axis=0))
        return Begun(np.nan_to_num(law), np.nan_to_num(leak, nan=1.0), np.isnan(law).any(axis=0))


class Settled:
    """Its leak through a face is the mass from which a jump would cross, times the width of the set."""

    def __init__(self, network: Network, group: SegmentGroup, box: Box) -> None:
        self.network, self.group, self.covariates = network, group, group.intervals[0].covariates
        space = self.space = SpaceBuilder(network).interval(group, 0, box, None)
        if len(space.states) > costs.MOST_STATES or not len(space.states) or space.classes.owner.any():
            raise Unsuited
        order = self.order = space.classes.order
        if space.classes.leads_to.max() > 1:
            raise Unsuited
        self.states, self.width = space.states[order], float(np.ptp(space.states, axis=0).max() + 1)
        self.escape = space.escape[:, order]
        self.open_faces = np.isin(np.arange(len(space.open_faces)), self.escape)
        self.rises = self._rises()
        if self.rises is None:
            self._lay_band()
        else:
            self.work = len(order) * (costs.VECTOR_MULTIPLY_ADD * len(order) * len(self.rises) + 6 * costs.LAW)

    def _rises(self) -> np.ndarray | None:
        """Each reaction's fixed jump, if the law is of one count with bursts whose sizes do not depend on it."""
        model, steps = self.network.model, np.diff(self.states, axis=0)
        if not model.has_bursts or not len(steps) or (steps != steps[0]).any() or np.abs(steps[0]).sum() != 1:
            return None
        axis, effects = int(steps[0].argmax()), model.effects
        jumps = effects[: len(model.reactions), axis]
        for index, move in enumerate(model.reactions):
            if move.size and (
                jumps[index] or effects[model.unit_effect(index), axis] != 1 or move.size.names & set(model.species)
            ):
                return None
        return jumps if jumps.min() == -1 and not np.delete(effects, axis, axis=1).any() else None

    def _lay_band(self) -> None:
        space, classes = self.space, self.space.classes
        self.band = balance.padded_band(classes.band)
        cell = lay_band(classes.order, classes.owner, space.target, self.band).cell[:, self.order].ravel()
        is_real = cell < len(space.states) * sum(self.band)
        shape = balance.rows_needed(len(self.order)) * sum(self.band), len(cell)
        self.scatter = csr_array((np.ones(is_real.sum()), (cell[is_real], np.flatnonzero(is_real))), shape)
        self._separate_rates()
        self.work = costs.RATE * len(cell) * (self.scales is None) + len(self.order) * (
            2 * (self.band[0] + 2) * (self.band[1] + 2) + 150
        )

    def _separate_rates(self) -> None:
        """Where each rate is a function of the parameters times one of the state, one product fills the band."""
        model = self.network.model
        scales, formulas = zip(
            *(split_factors(one.rate, {*model.unknowns, *model.constants}) for one in model.reactions)
        )
        self.scales: tuple[Expression, ...] | None = None
        if model.has_bursts or any(names_in(rest) & set(model.unknowns) for rest in formulas):
            return
        values = model.constants | self.network.state_values(self.states, self.covariates)
        with np.errstate(all="ignore"):
            pairs = zip(formulas, self.space.enabled[:, self.order])
            rests = np.array([np.where(is_on, evaluate(rest, values), 0.0) for rest, is_on in pairs])
        if rests.shape == self.escape.shape and ((rests >= 0) & (rests < np.inf)).all() and rests.any(axis=1).all():
            self.scales, self.rests = scales, rests
            self.by_scale = self.scatter @ (rests[..., None] * np.eye(len(rests))[:, None]).reshape(-1, len(rests))

    def at(self, theta: np.ndarray, with_leak: bool) -> Begun:
        if self.rises is not None:
            return self._by_cuts(theta, self.rises)
        parts = [self._by_band(theta[rows]) for rows in batch_rows(len(theta), balance.LANES)]
        if len(theta) == balance.LANES:
            return parts[0]
        return Begun(*(np.concatenate(column, axis=-1)[..., : len(theta)] for column in zip(*parts)))

    def _values(self, theta: np.ndarray) -> dict[str, Any]:
        return self.network.parameters(theta) | self.network.state_values(self.states[:, None], self.covariates)

    def _by_band(self, theta: np.ndarray) -> Begun:
        channels, edge = self.space.channels, np.flatnonzero((self.escape >= 0).any(axis=0))
        if self.scales is None:
            rates = channel_rates(
                self.network.model, channels, self._values(theta), self.space.enabled[:, self.order, None]
            )
            rates = np.broadcast_to(rates, (*self.escape.shape, len(theta)))
            cells, at_edge = self.scatter @ rates.reshape(-1, len(theta)), rates[:, edge]
        else:
            parameters = self.network.parameters(theta)
            scales = np.array(
                [np.broadcast_to(evaluate(scale, parameters), len(theta)) for scale in self.scales], float
            )
            scales[~((scales >= 0) & (scales < np.inf))] = np.nan
            cells, at_edge = self.by_scale @ scales, self.rests[:, edge, None] * scales[:, None]
        law, is_in_doubt = balance.banded_law(
            cells.reshape(-1, sum(self.band), len(theta)), self.band[0], len(self.order)
        )
        leaving, leak = shares_of(channels, at_edge) * law[edge], np.zeros((len(self.open_faces), len(theta)))
        for face in np.flatnonzero(self.open_faces):
            leak[face] = leaving[self.escape[:, edge] == face].sum(axis=0)
        return self._begun(law, leak, is_in_doubt)

    def _by_cuts(self, theta: np.ndarray, jumps: np.ndarray) -> Begun:
        model, values, shape = self.network.model, self._values(theta), (len(self.states), len(theta))
        rates = np.array([
            np.broadcast_to(np.where(is_on[:, None], evaluate(move.rate, values), 0.0), shape)
            for move, is_on in zip(model.reactions, self.space.enabled[:, self.order])
        ])  # fmt: skip
        rates = np.where((rates >= 0) & (rates < np.inf), rates, np.nan)
        rising = [index for index, move in enumerate(model.reactions) if move.size or jumps[index] > 0]
        reaches = np.array([self._reach(model.reactions[i].size, jumps[i], values, shape) for i in rising])
        law = balance.skip_free_law(rates[jumps < 0].sum(axis=0), rates[rising], reaches)
        leak, size = np.zeros((len(self.open_faces), len(theta))), len(self.network.names)
        leak[:size][self.open_faces[:size]] = law[0]
        leak[size:][self.open_faces[size:]] = (law * (rates[rising] > 0) * reaches[:, ::-1]).sum(axis=(0, 1))
        return self._begun(law, leak, False)

    @staticmethod
    def _reach(size: Law | None, jump: int, values: dict[str, Any], shape: tuple[int, int]) -> np.ndarray:
        """The chance of rising by more than 0, 1, ..."""
        if size is None:
            return np.broadcast_to(np.arange(shape[0])[:, None] < jump, shape) * 1.0
        chances = np.exp(size.log_density(np.arange(2.0 * shape[0])[:, None], values))
        rest = 1 - chances.sum(axis=0)
        return np.broadcast_to(np.cumsum(chances[::-1], axis=0)[-2::-1][: shape[0]] + rest * (rest > _ROUNDING), shape)

    def _begun(self, law: np.ndarray, leak: np.ndarray, is_in_doubt: Any) -> Begun:
        is_invalid = is_in_doubt | np.isnan(law[0] + leak.sum(axis=0))
        law[:, is_invalid], leak[:, is_invalid] = 0.0, 0.0
        return Begun(law, leak * self.width, is_invalid)


def begin(network: Network, group: SegmentGroup, box: Box) -> Initial | Settled:
    """Even in a stationary model, a segment that follows an exact reading starts at known counts."""
    return (Settled if group.intervals[0].kind == Kind.STATIONARY else Initial)(network, group, box)
