"""The cost of the likelihood itself: its gradient, its inner loop, and how it grows."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import pmjp_jax as pmjp
from pmjp_jax.problem.problem import Problem
from pmjp_jax.solvers.uniformisation import Series
from pmjp_jax.truncation.filter.batches import evaluate_many, lanes_of, prepare
from pmjp_jax.truncation.filter.plan import Plan, build_plan
from pmjp_jax.truncation.sets.growth import TUNING
from pmjp_jax.truncation.sets.nested import TrimmedTruncations, count_states
from pmjp_jax.truncation.sets.projection import Projection
from pmjp_jax.truncation.tuning_rules import LOSSES

from ..tables import print_row
from .cases import CASES, case
from .harness import (
    interleaved,
    peak_gigabytes,
    seconds_per_call,
    timed,
)


def _milliseconds(function: Callable[..., object], *arguments: object) -> Callable[[], float]:
    return lambda: 1e3 * seconds_per_call(lambda: jax.block_until_ready(function(*arguments)))


def gradient() -> None:
    with jax.enable_x64(True):
        for name in ("eyam", "lotka_volterra"):
            params = CASES[name].truth
            loglik = pmjp.build_likelihood(*case(name), at=[params])
            both = (_milliseconds(jax.jit(function), params) for function in (jax.value_and_grad(loglik), loglik))
            print_row(f"ms for a gradient in {len(params)} parameters, against a likelihood", name, *interleaved(*both))


def _queues(species: int, count: float, times: np.ndarray, series: int = 1) -> tuple[Plan, np.ndarray, int]:
    """The base plan for hidden queues in a row, of which the last is read with noise."""
    names = [f"X{index}" for index in range(species)]
    reactions = {f"move{i}": f"{a} -> {b} @ mu * {a}" for i, (a, b) in enumerate(zip(names, [*names[1:], "0"]))}
    model = pmjp.Model(
        dict.fromkeys(names, int(count)),
        {"k": "gamma(1, 1)", "mu": "gamma(1, 1)"},
        reactions | {"arrive": "0 -> X0 @ k"},
        {"y": f"normal({names[-1]}, {count**0.5})"},
        start=0,
    )
    table = pmjp.simulate(model, {"k": count, "mu": 1.0}, times, n=series, seed=0)[["y"]]
    problem, theta = Problem(model, pmjp.load_data(table, model)), np.array([count, 1.0])
    projection = Projection(problem, TUNING)
    state_sets = TrimmedTruncations(projection, [projection.solve(theta)], LOSSES).state_sets(0)
    return build_plan(problem, [state_sets], theta, Series(5e-3, lower_bound=True)), theta, count_states(state_sets)


def _likelihood_time(plan: Plan, theta: np.ndarray) -> Callable[[], float]:
    count = lanes_of(plan) * (8 if plan.work < 1e6 else 1)
    return lambda: _milliseconds(evaluate_many, plan, np.tile(theta, (count, 1)))() / count


def rows_and_series() -> None:
    rows = np.arange(1.0, 21)
    for label, small, large in (
        ("rows", (rows, 1), (np.arange(1.0, 201), 1)),
        ("series", (rows[:5], 20), (rows[:5], 200)),
    ):
        plans = [_queues(1, 20, *size)[:2] for size in (large, small)]
        compiling = [timed(partial(prepare, plan, lanes_of(plan)))[0] for plan, _ in plans]
        name = f"200 {label} against 20"
        print_row("ms for a likelihood", name, *interleaved(*(_likelihood_time(*plan) for plan in plans)))
        print_row("seconds to compile it", name, *compiling, compiling[0] / compiling[1])


def growth() -> None:
    reference = None
    for species, count in ((1, 10), (1, 100), (1, 1000), (2, 10), (2, 100), (3, 10)):
        plan, theta, states = _queues(species, count, np.arange(1.0, 6))
        milliseconds = _likelihood_time(plan, theta)()
        reference = reference or milliseconds
        label = f"ms for a likelihood of 5 rows ({states // 5:,} states a row, peak so far {peak_gigabytes()})"
        print_row(label, f"{species} hidden near {count}", milliseconds, reference, milliseconds / reference)


def inner_loop() -> None:
    """A step reads four vectors and writes one; NumPy's addition, the simplest streaming loop, reads two."""
    model = pmjp.Model({"X": 400}, {"k": "gamma(1, 1)"}, {"up": "0 -> X @ k", "down": "X -> 0 @ k"})
    problem, theta = Problem(model, pmjp.load_data({"time": [0, 1], "X": [400, 400]}, model)), np.array([2000.0])
    projection = Projection(problem, TUNING)
    state_sets = TrimmedTruncations(projection, [projection.solve(theta)], ()).state_sets(0)
    plan = build_plan(problem, [state_sets], theta, Series(), log_space=None)
    vectors = np.ones((3, count_states(state_sets) * lanes_of(plan)))

    def add() -> None:
        for _ in range(100):
            np.add(vectors[0], vectors[1], out=vectors[2])

    ours = _likelihood_time(plan, theta)
    measures = lambda: 1e6 * ours() / float(plan.work), lambda: 1e7 * seconds_per_call(add) / vectors.shape[1]
    print_row(
        "ns for a state update, against NumPy adding two numbers",
        f"{count_states(state_sets)} states",
        *interleaved(*measures),
    )
