"""A stationary start on a box: its law, and whether the process has just one."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from ...errors import LimitError, ModelError
from ...limits import current_limits, resource_limits
from ...problem.channels import Channels, rows_of
from ...problem.lattice import Box
from ...problem.network import Network
from ...problem.segments import SegmentGroup
from ...solvers.host import log_sum, log_sums_by
from ...solvers.stationary import Classes, lay_band, stationary_law
from . import growth
from .box_spaces import BoxSpace, SpaceBuilder

_REMEDY = "Or drop `stationary`, and give the initial counts and a start."


def shares_of(channels: Channels, rates: Any, xp: ModuleType = np) -> Any:
    """Each channel's part in its move. So a slow reaction that leaves the set counts as much as a fast one."""
    parts = [rates[rows] for rows in rows_of(channels)]
    return xp.concatenate([part / xp.where(part.sum(axis=0) > 0, part.sum(axis=0), 1.0) for part in parts])


def balance(
    classes: Classes, channels: Channels, target: np.ndarray, rates: np.ndarray, log_start: np.ndarray
) -> tuple[Any, Any, Any]:
    """For lanes of rates: the log law, whether it is in doubt, and its mass at the edge of the set."""
    layout = lay_band(classes.order, classes.owner, target, classes.band)
    log_law, is_in_doubt = stationary_law(layout, classes.band, rates, log_start)
    return (
        log_law,
        is_in_doubt,
        (np.exp(log_law) * shares_of(channels, rates) * (target < 0)[..., None]).sum(axis=(0, 1)),
    )


def balance_work(classes: Classes) -> float:
    return len(classes.owner) * (classes.band[0] + 2.0) * (classes.band[1] + 2.0) * 4


class StationarySolve:
    """Its mass through a face is that of the states from which a jump would cross it."""

    in_logs = True

    def __init__(self, network: Network, space: BoxSpace, rates: np.ndarray, log_start: np.ndarray) -> None:
        classes, size = space.classes, len(space.states)
        require_one_law(network, space)
        log_law, is_in_doubt, _ = balance(
            classes, space.channels, space.target, rates[..., None], log_start[:size, None]
        )
        if is_in_doubt[0]:
            raise ModelError(
                f"At these parameters some rates are 0, and the process has several stationary laws. {_REMEDY}"
            )
        self.owner, (rows, sources) = classes.owner, np.nonzero(space.escape >= 0)
        with np.errstate(divide="ignore"):
            log_leaving = log_law[sources, 0] + np.log(shares_of(space.channels, rates)[rows, sources])
        log_faces = log_sums_by(log_leaving, space.escape[rows, sources], len(space.open_faces))
        if (classes.leads_to[space.entry[space.entry >= 0]] > 1).any():  # the box itself has trapped some paths
            log_faces = np.where(space.open_faces, 0.0, -np.inf)
        self.log_end = np.append(log_law[:, 0], log_faces)

    def occupancy(self) -> tuple[np.ndarray, np.ndarray]:
        return self.log_end[None], np.ones(2)

    def backward(self, log_future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.owner)
        with np.errstate(invalid="ignore"):
            means = log_sums_by((self.log_end + log_future)[:size], self.owner, size) - log_sums_by(
                self.log_end[:size], self.owner, size
            )
        return np.append(np.nan_to_num(means, nan=-np.inf, neginf=-np.inf)[self.owner], log_future[size:]), np.zeros(
            size
        )


def require_one_law(network: Network, space: BoxSpace) -> None:
    classes, entries, describe = space.classes, space.entry[space.entry >= 0], network.model.describe_state
    for entry in entries[classes.leads_to_whole[entries] > 1][:1]:
        one, other = space.states[classes.order[[0, -1]]]
        raise ModelError(
            f"stationary = true, but from {describe(space.states[entry])} the process has several stationary laws: it "
            f"can be trapped at or around {describe(one)}, or else {describe(other)}. Add a reaction that leads out of "
            f"the traps. {_REMEDY}"
        )


def probe_for_other_laws(builder: SpaceBuilder, group: SegmentGroup, space: BoxSpace) -> None:
    """Paths that leave the box on their way to the law may end in another trap, which no leak would show."""
    with resource_limits(states=min(growth.PROBED_STATES, current_limits().states)):
        while np.delete(space.escape >= 0, space.classes.order, axis=1).any():
            try:
                space = builder.interval(
                    group, 0, space.box.widened(space.open_faces, 1.0, builder.network.reach), None
                )
            except LimitError:
                return
            require_one_law(builder.network, space)


def drifts(network: Network, states: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
    """[..., species]: the mean rate of change. `values` lacks the counts."""
    model = network.model
    values = {**values, **{name: states[..., axis] for axis, name in enumerate(model.species)}}
    with np.errstate(all="ignore"):
        rates = list(model.rates(values))
        rates += [rate * move.size.moments(values)[0] for rate, move in zip(rates, model.reactions) if move.size]
        return np.nan_to_num(np.stack(rates, axis=-1)) @ model.effects[: len(rates)]


def drifts_away(network: Network, states: np.ndarray, covariates: Any, theta: np.ndarray) -> np.ndarray:
    """The rows of theta at which some count still drifts outwards far beyond the states, so that there is no law."""
    found = np.zeros(len(theta), bool)
    values = network.parameters(theta[:, None]) | dict(zip(network.context, covariates))
    for axis in range(len(network.model.species) * bool(len(theta))):
        far = states[states[:, axis] == states[:, axis].max()].astype(float)
        far[:, axis] *= growth.FAR_SCALES[1]
        found |= (drifts(network, far, values)[..., axis] > 0).all(axis=-1) & (far[0, axis] > 0)
    return found


def _only_decays(network: Network, space: BoxSpace, axis: int, drift: np.ndarray) -> bool:
    """Whether a count that other species drive up has no feedback, on them or on itself, that could hold it there.

    Then its law has no valley, and the leak shows all that lies beyond. A gene with short bursts is the usual case: it
    drifts towards a huge count while it is on, and never gets near. `drift` is [rising count, state].
    """
    model = network.model
    for move in model.reactions:
        changes_others = np.delete(move.change, axis).any() or (move.size and np.delete(move.unit, axis).any())
        if changes_others and (move.reactants[axis] or network.names[axis] in move.names):
            return False
    is_driven = np.ptp(np.delete(space.states, axis, axis=1), axis=0).any()
    return bool(is_driven and (np.diff(drift, axis=0) < 0).all())


def far_reach(
    network: Network, space: BoxSpace, log_law: np.ndarray, values: Mapping[str, Any], leaks: np.ndarray
) -> Box:
    """The box, stretched over any further stable state that the drift shows. A deep valley would hide it from the leak.

    `leaks` marks the faces that lose too much. One that does so with no end to the outward drift is an error.
    """
    box, size = space.box, len(network.names)
    scales = growth.FAR_SCALES[0] ** np.arange(1, np.log(growth.FAR_SCALES[1]) / np.log(growth.FAR_SCALES[0]))
    low, high = list(box.low), list(box.high)
    for face in np.unique(space.escape[:, space.classes.order]).tolist():
        at_face = np.flatnonzero((space.escape == face).any(axis=0) & (log_law > -np.inf))
        if face < 0 or not len(at_face):
            continue
        axis, is_upper = face % size, face >= size
        at_face = at_face[space.states[at_face, axis] == (np.max if is_upper else np.min)(space.states[at_face, axis])]
        counts = np.ceil((box.high[axis] + 1) * scales) if is_upper else np.floor((box.low[axis] - 1) / scales)
        states = np.repeat(space.states[None, at_face].astype(float), len(counts), axis=0)
        states[..., axis] = counts[:, None]
        by_state = drifts(network, states, values)[..., axis]
        drift = by_state @ np.exp(log_law[at_face] - log_sum(log_law[at_face]))
        is_outward = drift >= 0 if is_upper else drift < 0
        if is_upper and is_outward[-1]:
            if leaks[face] and box.high[axis] - box.low[axis] > growth.RUNAWAY_WIDTH:
                raise ModelError(
                    "stationary = true, but at these parameters the process has no stationary law: "
                    f"{network.names[axis]} grows without end. Add a reaction that removes it faster than it is made. "
                    f"{_REMEDY}"
                )
        elif is_outward.any() and not (is_upper and _only_decays(network, space, axis, by_state)):
            last = int(counts[min(np.flatnonzero(is_outward)[-1] + 1, len(counts) - 1)])
            low[axis], high[axis] = min(low[axis], last), max(high[axis], last)
    return Box(tuple(low), tuple(high))
