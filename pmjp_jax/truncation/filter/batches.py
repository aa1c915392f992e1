"""Evaluate a plan at many parameter sets, from the host, on every core or device."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...devices import Spread, lanes_for, worker_count
from ...model.expressions import evaluate
from . import costs
from .forward import log_factors
from .plan import Plan


def lanes_of(plan: Plan) -> int:
    preferred = costs.LANES if plan.largest_tile < costs.LARGE_TILE else costs.FEW_LANES
    return lanes_for(plan.largest_tile * costs.BYTES_PER_STATE, preferred)


def evaluate_batches(plan: Plan, task: tuple[Array, Array]) -> tuple[Array, Array]:
    """The first `count` of the batches in theta [batch, lane, unknown]."""
    theta, count = task

    def run(index: Array, results: tuple[Array, Array]) -> tuple[Array, Array]:
        values, status = log_factors(plan, theta[index])
        return results[0].at[index].set(values), results[1].at[index].set(status)

    shape = theta.shape[:2]
    return lax.fori_loop(0, count, run, (jnp.zeros((*shape, plan.outputs)), jnp.zeros(shape, jnp.int32)))


def prepare(plan: Plan, lanes: int) -> None:
    Spread(evaluate_batches).compile(
        plan,
        (
            np.zeros(
                (costs.BATCHES, lanes, len(plan.formulas.unknowns) + plan.series * len(plan.formulas.series_unknowns))
            ),
            np.int32(0),
        ),
    )


def evaluate_many(plan: Plan, theta: np.ndarray, lanes: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """`filter.log_endings` for any number of rows of theta."""
    lanes = lanes or lanes_of(plan)
    # A batch runs as long as its slowest lane, so lanes of like cost go together; the most expensive start first.
    order = np.argsort(-_relative_cost(plan, theta), kind="stable")
    batches = -(-len(theta) // lanes)
    rows = order[np.minimum(np.arange(batches * lanes), len(theta) - 1)].reshape(batches, lanes)
    rounds = 1 if worker_count() == 1 else costs.TASKS_PER_WORKER * worker_count()
    size = int(np.clip(min(batches // rounds, costs.TASK_WORK / (1 + plan.work * lanes)), 1, costs.BATCHES))
    groups = [rows[first : first + size] for first in range(0, batches, size)]
    tasks = [(theta[np.resize(group, (costs.BATCHES, lanes))], np.int32(len(group))) for group in groups]
    values, status = np.empty((len(theta), plan.outputs)), np.empty(len(theta), np.int32)
    for group, (group_values, group_status) in zip(groups, Spread(evaluate_batches)(plan, tasks)):
        values[group], status[group] = group_values[: len(group)], group_status[: len(group)]
    return values, status


def _relative_cost(plan: Plan, theta: np.ndarray) -> np.ndarray:
    """Roughly proportional to the length of the series, for each row."""
    parameters = dict(plan.formulas.constants) | dict(zip(plan.formulas.unknowns, theta.T))
    own = theta.T[len(plan.formulas.unknowns) :].reshape(len(plan.formulas.series_unknowns), plan.series, len(theta))
    parameters |= dict(zip(plan.formulas.series_unknowns, own.mean(axis=1))) if plan.series else {}
    cost = np.zeros(len(theta))
    with np.errstate(all="ignore"):
        for scale, rate_weights in zip(plan.formulas.scales, plan.rate_weights):
            cost += np.abs(evaluate(scale, parameters)) * rate_weights
    return cost
