"""Rough looks at how far the counts must go, so that a hopeless problem is refused before anything large is solved."""

import contextlib

import numpy as np

from ...errors import ModelError
from ...limits import current_limits, refusal
from ...problem.lattice import Box
from ...problem.network import Network, Reading, read_off
from ...problem.segments import Problem
from . import growth
from .host_filter import Filtered


def check_noisy_moves(problem: Problem, theta: np.ndarray) -> None:
    """Following a move of n takes n steps on at least n states, or n^1.5 if the path is free to wander sideways."""
    network, species, limits = problem.network, len(problem.model.species), current_limits()
    for segment in problem.segments:
        group = problem.groups[segment.group]
        parameters = network.parameters(theta, group.intervals[0].series)
        start = [count if isinstance(count, int) and not problem.model.stationary else np.nan for count in group.start]
        after = np.append(start, np.zeros(len(network.counters)))
        for _, reading, row, _ in segment.steps:
            before, after = after, read_off(network, reading, after)
            moves = np.nan_to_num(np.abs(after - before)) * [count is None for count in reading.known]
            axis = int(moves[:species].argmax())
            if moves[axis] < growth.LARGE_MOVE:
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
    return bool(weights[1] > weights[0] + growth.OVERWHELMING)


def along_the_drift(network: Network, filtered: Filtered, parameters: dict[str, float]) -> Box:
    """The interval's box, stretched along the mean path as far as its reading decisively prefers."""
    interval, space = filtered.interval, filtered.space
    change, path, left = (
        network.change(interval.counting),
        [np.exp(filtered.log_entries) @ space.entries],
        interval.duration,
    )
    while left > 0 and len(path) < growth.DRIFT_STEPS and path[-1].max() < growth.HOPELESS_COUNT:
        values = parameters | network.state_values(np.round(path[-1]), interval.covariates)
        drift = np.nan_to_num(network.model.rates(values), posinf=0.0) @ change
        step = min(left, growth.DRIFT_CHANGE / max((np.abs(drift) / (path[-1] + 1)).max(), 1e-300))
        path.append(np.maximum(path[-1] + step * drift, 0.0))
        left -= step
    states, box = np.round(path).astype(np.int64), space.box
    for reading, inside in filtered.log_weights.items():
        with contextlib.suppress(ModelError):  # a rounded mean need not be a state in which the law is defined
            weights = network.log_weights(states, reading, parameters)
            if weights.max() > inside.max(initial=-np.inf) + growth.DECISIVE:
                box = box.joined(Box.around(states[: weights.argmax() + 1]))
    return box
