"""The weight that each distinct reading gives each state of a common set, and the most that it gives any beyond."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...problem.lattice import Box
from . import costs
from .schedule import Schedule, Unsuited

_PROBES = 2 ** np.arange(21)  # how far past a face the laws are looked at


class Weights(NamedTuple):
    """Each reading's are relative to its largest in the set. The first axis has a row for each lane, or one for all."""

    inside: np.ndarray  # [lane, state and face, reading]: 0 at the faces
    outside: np.ndarray  # [lane, reading]
    log_peak: np.ndarray  # [lane, reading]
    is_invalid: np.ndarray  # [lane]
    is_partly_invalid: np.ndarray  # [lane]: in some states only, so that it depends on the set


def _beyond(states: np.ndarray, box: Box, faces: np.ndarray) -> np.ndarray:
    size, found = states.shape[1], [states[:0]]
    for face in faces.tolist():
        axis, sign = face % size, 1 if face >= size else -1
        edge = states[states[:, axis] == (np.max if sign > 0 else np.min)(states[:, axis])]
        counts = np.unique(np.maximum((box.high if sign > 0 else box.low)[axis] + sign * _PROBES, 0))
        found.append(np.repeat(edge, len(counts), axis=0))
        found[-1][:, axis] = np.tile(counts, len(edge))
    return np.vstack(found)


class Emissions:
    """Laws are evaluated once for all states that agree in the counts which they use."""

    def __init__(self, schedule: Schedule, states: np.ndarray, box: Box, faces: np.ndarray) -> None:
        self.schedule, network = schedule, schedule.network
        is_used = np.isin(np.arange(states.shape[1]), [x for own in network.coordinates_of for x in own.values()])
        inside, self.row_of = np.unique(states * is_used, axis=0, return_inverse=True)
        self.points = np.vstack([inside, np.unique(_beyond(states, box, faces) * is_used, axis=0)])
        self.inside, self.faces = len(inside), len(faces)
        if max(len(self.points), len(states)) * len(schedule.readings) > costs.MOST_EMISSIONS:
            raise Unsuited
        unknowns = set(network.model.unknowns)
        self.varying = [column for column, law in enumerate(network.laws) if law.names & unknowns]
        settled = [column for column in range(len(network.laws)) if column not in self.varying]
        self.log_settled = self._log_weights(settled, network.model.constants)
        self.states_weighed = len(states) * float((self.log_settled[:, : self.inside] > -np.inf).mean())  # by a reading
        self.constant = None if self.varying else self._weights(self.log_settled)
        self.floats = len(schedule.readings) * (2 * len(self.points) + len(states)) * bool(self.varying)
        self.work = len(schedule.readings) * len(self.points) * costs.LAW * len(self.varying) + costs.PASS * self.floats

    def _log_weights(self, columns: list[int], parameters: Mapping[str, Any]) -> np.ndarray:
        """[lane or 1, point, reading]"""
        schedule, network = self.schedule, self.schedule.network
        total = np.zeros((1, 1, 1))
        for column in columns:
            y = schedule.values[:, column]
            if (is_seen := ~np.isnan(y)).any():
                values = {**parameters, **network.law_values(column, self.points[:, None], schedule.covariates.T)}
                own = network.laws[column].log_density(np.where(is_seen, y, y[is_seen][0]), values)
                own = own if is_seen.all() else np.where(is_seen, own, 0.0)
                total = total + own if total.size > 1 or own.ndim < total.ndim else own
        return np.broadcast_to(total, (len(total), len(self.points), len(schedule.readings)))

    def _weights(self, log_weights: np.ndarray) -> Weights:
        inside, beyond = log_weights[:, : self.inside], log_weights[:, self.inside :]
        peak = inside.max(axis=1)
        is_invalid = np.isnan(peak).any(axis=1)
        is_partly = (np.isnan(peak) & ~np.isnan(inside).all(axis=1)).any(axis=1) if is_invalid.any() else is_invalid
        peak = np.where(np.isfinite(peak), peak, 0.0)
        weights = np.zeros((len(peak), self.inside + 1, peak.shape[1]))
        np.exp(np.subtract(inside, peak[:, None], out=weights[:, :-1]), out=weights[:, :-1])
        # Past a face a law may be undefined, since those states need not be reachable.
        outside = np.exp(np.fmax.reduce(beyond, axis=1, initial=-np.inf) - peak)
        rows = np.append(self.row_of, np.full(self.faces, self.inside))
        return Weights(weights.take(rows, axis=1), outside, peak, is_invalid, is_partly)

    def at(self, theta: np.ndarray) -> Weights:
        if self.constant:
            return self.constant
        log_weights = self._log_weights(self.varying, self.schedule.network.parameters(theta[:, None, None]))
        return self._weights(
            log_weights if len(self.varying) == len(self.schedule.network.laws) else log_weights + self.log_settled
        )
