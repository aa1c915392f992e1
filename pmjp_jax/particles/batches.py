"""The filter from the host: any number of parameter sets, in batches over the cores or devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ..devices import Spread, batch_rows, lanes_for, worker_count
from ..errors import LimitError, ModelError
from ..estimator import INVALID, Estimates
from ..limits import current_limits, refusal
from ..model.laws import FUNCTION
from ..problem.problem import Problem
from ..simulation.plans import plan_like
from ..simulation.tables import simulate_tables
from . import costs
from .filter import Outcome, Shape, filter_program
from .stages import Effort, lay_out, room_for

Kept = TypeVar("Kept")
KEY_RANGE = 2**31
_DIAGNOSED = 8  # series, and runs of each, in which a fault is looked for


def new_keys(generator: np.random.Generator, count: int) -> np.ndarray:
    return generator.integers(KEY_RANGE, size=(count, 2), dtype=np.int32)


def estimates_of(log_estimate: Any, is_invalid: Any, xp: Any = np) -> Estimates:
    return xp.where(is_invalid, -xp.inf, log_estimate), (INVALID * is_invalid).astype(np.int32)


class Filters:
    """Arrays by stage that it takes and gives have no padding."""

    def __init__(self, problem: Problem) -> None:
        if problem.model.stationary:
            raise ModelError(
                "The particle engine cannot draw a stationary start exactly. Use state sets, through method 'auto' or "
                "log_likelihood; or drop `stationary`, and give the initial counts and a start."
            )
        self.problem, self.network = problem, problem.network
        self.stages, self.places = lay_out(problem)
        self.probes = problem.rough_history[0]
        self.count = int(self.stages.count)
        self.durations = self.stages.duration[: self.count]
        least, most, short = costs.STEP_ROOM
        padded = len(self.stages.opens)
        self.step_room = room_for(min(most * padded, max(short, least * padded)))
        steps = min(costs.FIRST_STEPS, self.step_room // self.count)
        self.guide_only = self.effort_on([np.linspace(1, 0, steps + 1) ** 1.5] * self.count)

    def effort_on(self, grids: list[np.ndarray]) -> Effort:
        """With no particles yet. Each stage's grid falls from 1 to 0, as the share of it that is left."""
        steps = [
            -np.diff(grid) * duration if duration else np.zeros(int(kicks.any()))
            for grid, duration, kicks in zip(grids, self.durations, self.stages.kicks)
        ]
        first, zeros = np.cumsum([0, *map(len, steps)]), np.zeros(self.count)
        return Effort(zeros.astype(np.int64), zeros + 1, first, np.concatenate(steps), np.float64(1), np.True_)

    def padded(self, effort: Effort) -> Effort:
        more = (0, len(self.stages.opens) - self.count)
        return effort._replace(
            particles=np.pad(effort.particles, more),
            allowance=np.pad(effort.allowance, more),
            first_step=np.pad(effort.first_step, more, "edge"),
            steps=np.pad(effort.steps, (0, self.step_room - len(effort.steps))),
        )

    def shape(self, effort: Effort) -> tuple[Shape, int]:
        """And the lanes of a batch."""
        padded, needed = len(self.stages.opens), effort.particles.sum() + costs.LANES
        least = max(effort.particles.max(), needed / (costs.MEAN_FILLING * padded))
        capacity = next((size for size in costs.CAPACITIES if size >= least), costs.CAPACITIES[-1])
        ancestry = room_for(needed, int(costs.MEAN_FILLING * padded * capacity))
        size, reactions = len(self.network.names), len(self.network.can_fire)
        floats = 2 * capacity * (size + 4) + 2 * self.step_room * (size + reactions + 2) * (size + 1) + ancestry / 2
        lanes = lanes_for(16.0 * floats, costs.LANES)
        return Shape(capacity, max(1, costs.LANES // lanes), ancestry), lanes

    def _each(
        self, keep: Callable[[Outcome], Kept], effort: Effort, theta: np.ndarray, *keys: np.ndarray | None
    ) -> Kept:
        """A few batches at a time, since for a long table the whole outcome of one takes much memory."""
        shape, lanes = self.shape(effort)
        program, shared = Spread(filter_program, self.network, shape), (self.stages, self.padded(effort))
        words = np.hstack([np.zeros((len(theta), 2)) if x is None else x for x in keys]).astype(np.int32)
        order = self.probes.cheapest_first(self.network, theta) if len(theta) > lanes else np.arange(len(theta))
        rows, kept = order[batch_rows(len(theta), lanes)], list[Kept]()
        for first in range(0, len(rows), together := 2 * worker_count()):
            kept += map(
                keep, program(shared, [(theta[batch], words[batch]) for batch in rows[first : first + together]])
            )
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1)[..., np.argsort(order)], *kept)

    def run(
        self, effort: Effort, theta: np.ndarray, keys: np.ndarray | None = None, path_keys: np.ndarray | None = None
    ) -> Outcome:
        """For rows of theta, which end up on the last axis. Lineages and guidance are kept only with `path_keys`."""

        def keep(outcome: Outcome) -> Outcome:
            guidance, filtered = outcome.guidance, outcome.filtered
            if path_keys is None:
                guidance, filtered = None, filtered._replace(lineage=None)
            by_stage = outcome._replace(filtered=filtered, guidance=None)
            return jax.tree.map(lambda x: x[: self.count] if x.ndim > 1 else x, by_stage)._replace(guidance=guidance)

        return self._each(keep, effort, theta, keys, path_keys)

    def estimate(self, effort: Effort, theta: np.ndarray, keys: np.ndarray) -> Estimates:
        return self._each(lambda outcome: estimates_of(*outcome.filtered[:2]), effort, theta, keys, None)

    def approximate(self, theta: np.ndarray) -> Any:
        return self._each(lambda outcome: outcome.approximation.sum(axis=0), self.guide_only, theta, None, None)

    def locate(self, stage: int) -> str:
        data = self.problem.data
        return data.locate(data.series[self.places.series[stage]], self.places.row[stage])

    def too_many_jumps(self, stage: int, jumps: str, reaction: int | None = None) -> LimitError:
        cause = (
            "" if reaction is None else f", most of them by reaction '{self.problem.model.reactions[reaction].name}'"
        )
        return refusal(
            "jumps",
            f"{self.locate(stage)}: a path would have made {jumps} jumps by then{cause}, and each must be "
            "simulated. If the population is not meant to be so large or so fast, check the rates and their priors.",
        )

    def require_few_jumps(self, firings: np.ndarray) -> None:
        """`firings` [stage, reaction] are expected ones. The limit is on the path of one series."""
        firings = np.nan_to_num(firings, posinf=1e300)
        totals = np.bincount(self.places.series, firings.sum(axis=1))
        if totals.max() > current_limits().jumps:
            own = np.flatnonzero(self.places.series == totals.argmax())
            raise self.too_many_jumps(own[-1], f"about {totals.max():.2g}", int(firings[own].sum(axis=0).argmax()))

    def lost(self, stage: int, effort: Effort) -> LimitError:
        return LimitError(
            f"{self.locate(stage)}: this row was too unlikely for the particle filter, which lost all of "
            f"{effort.particles[stage]:,} particles there. That does not prove it impossible. Check the row and the "
            "parameters; an observation law with more noise, such as negative_binomial, is easier to reach."
        )

    def undefined(self, theta: np.ndarray) -> ModelError:
        """For a run that met an undefined rate or law. Plain simulations name the entry, if they meet it too."""
        model, data = self.problem.model, self.problem.data
        plans = [
            plan_like(model, data, series) for series in data.series[: None if model.series_unknowns else _DIAGNOSED]
        ]
        columns = [column for column in data.columns if model.law_of(column).family != FUNCTION]
        try:
            simulate_tables(model, plans, np.tile(theta, (_DIAGNOSED, 1)), columns, np.random.default_rng(0))
        except ModelError as error:
            return error
        except LimitError:
            pass
        return ModelError(
            "On some of the paths that were simulated a rate is negative or not finite, or an argument of a law is "
            "out of range. Check the parameter values, or wrap the rate in max(0, ...)."
        )
