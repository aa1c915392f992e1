"""Rough looks at how far the counts must go, so that a hopeless problem is refused before anything large is solved."""

import contextlib

import numpy as np

from ..errors import ModelError
from ..limits import current_limits, refusal
from ..model.expressions import Name
from .lattice import Box
from .network import Network, Reading
from .segments import Problem
from .sweep import Filtered

_LARGE = 1000  # smaller moves are left to the survey
_DECISIVE = 20.0  # nats by which a reading must prefer a far state


def read_off(network: Network, reading: Reading, otherwise: np.ndarray) -> np.ndarray:
    """The state that a reading suggests, taking noisy counts at face value."""
    state = np.array([guess if count is None else count for guess, count in zip(otherwise, reading.known)], float)
    for y, law, coordinates in zip(reading.values, network.laws, network.coordinates_of):
        centre = law.arguments[0]
        if y is not None and isinstance(centre, Name) and centre.name in coordinates:
            axis = coordinates[centre.name]
            state[axis] = max(round(y), 0) if reading.known[axis] is None else state[axis]
    return state


def check_noisy_moves(problem: Problem, parameters: dict[str, float]) -> None:
    """Following a move of n takes n steps on at least n states, or n^1.5 if the path is free to wander sideways."""
    network, species, limits = problem.network, len(problem.model.species), current_limits()
    for segment in problem.segments:
        track = problem.tracks[segment.track]
        start = [count if isinstance(count, int) else np.nan for count in track.start]
        after = np.append(start, np.zeros(len(network.counters)))
        for stage, row in zip(track.stages, segment.rows):
            reading = stage.onward or segment.last
            before, after = after, read_off(network, reading, after)
            moves = np.nan_to_num(np.abs(after - before)) * [count is None for count in reading.known]
            axis = int(moves[:species].argmax())
            if moves[axis] < _LARGE:
                continue
            wanders = np.linalg.matrix_rank(network.species_change[network.species_change[:, axis] != 0]) > 1
            jumps = moves[axis] / network.reach[axis]
            needed = {"states": jumps ** (1.5 if wanders else 1), "work": jumps ** (2.5 if wanders else 2)}
            for limit, amount in needed.items():
                if amount > getattr(limits, limit) and _prefers(network, reading, before, after, parameters):
                    where = problem.data.locate(problem.data.series[segment.series], row)
                    unit = "states" if limit == "states" else "state updates"
                    raise refusal(
                        limit,
                        f"{where}: {network.names[axis]} moves from about {before[axis]:.0f} to {after[axis]:.0f}, "
                        f"and following that takes at least {amount:.3g} {unit}.",
                    )


def _prefers(
    network: Network, reading: Reading, near: np.ndarray, far: np.ndarray, parameters: dict[str, float]
) -> bool:
    weights = network.log_weights(np.nan_to_num(np.array([near, far])), reading, parameters)
    return bool(weights[1] > weights[0] + 50 * _DECISIVE)


def along_the_drift(network: Network, stage: Filtered, parameters: dict[str, float]) -> Box:
    """The stage's box, stretched along the mean path as far as its reading decisively prefers."""
    interval, region = stage.stage.interval, stage.region
    change, path, left = (
        network.change(interval.counting),
        [np.exp(stage.log_entries) @ region.entries],
        interval.duration,
    )
    while left > 0 and len(path) < 200 and path[-1].max() < 1e12:
        values = parameters | network.state_values(np.round(path[-1]), interval.covariates)
        drift = np.nan_to_num(network.model.rates(values), posinf=0.0) @ change
        step = min(left, 0.2 / max((np.abs(drift) / (path[-1] + 1)).max(), 1e-300))
        path.append(np.maximum(path[-1] + step * drift, 0.0))
        left -= step
    states, box = np.round(path).astype(np.int64), region.box
    for reading, inside in stage.log_weights.items():
        with contextlib.suppress(ModelError):  # a rounded mean need not be a state in which the law is defined
            weights = network.log_weights(states, reading, parameters)
            if weights.max() > inside.max(initial=-np.inf) + _DECISIVE:
                box = box.joined(Box.around(states[: weights.argmax() + 1]))
    return box
