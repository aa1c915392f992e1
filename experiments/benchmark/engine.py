"""The cost of the likelihood itself: its gradient, its inner loop, and how it grows."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import pmjp_jax as pmjp
from pmjp_jax.limits import current_limits
from pmjp_jax.precision import in_float64
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation.growth import TUNING, grow
from pmjp_jax.truncation.programs import evaluate, lanes_of
from pmjp_jax.truncation.sets import first_sets
from pmjp_jax.truncation.table import Layout

from ..tables import print_row
from .cases import CASES, case
from .harness import (
    interleaved,
    peak_gigabytes,
    seconds_per_call,
    timed,
)

_LOSS = 0.03  # of the likelihood, to trimming and to the series: about what the base level of the roulette loses


def _milliseconds(function: Callable[..., object], *arguments: object) -> Callable[[], float]:
    return lambda: 1e3 * seconds_per_call(lambda: jax.block_until_ready(function(*arguments)))


def gradient() -> None:
    with jax.enable_x64(True):
        for name in ("eyam", "lotka_volterra"):
            params = CASES[name].truth
            loglik = pmjp.build_likelihood(*case(name), at=[params])
            both = (_milliseconds(jax.jit(function), params) for function in (jax.value_and_grad(loglik), loglik))
            print_row(f"ms for a gradient in {len(params)} parameters, against a likelihood", name, *interleaved(*both))


def _layout(problem: Problem, theta: np.ndarray, loss: float) -> Layout:
    grown = grow(first_sets(problem, theta), theta[None], TUNING).required()
    visits = grown.solutions[0].visits
    assert visits is not None
    sets = grown.sets.for_tuning().trimmed(visits, loss)
    return sets.layout(sets.depth_for(loss), current_limits().work)


def _states(layout: Layout) -> int:
    """In the steps in which time passes."""
    return int((layout.graph.lattice.steps.duration[layout.graph.inside.step] > 0).sum())


def _work(layout: Layout, theta: np.ndarray) -> float:
    return float(evaluate(layout, theta[None], 0).work[0])


def _queues(species: int, count: float, times: np.ndarray, series: int = 1) -> tuple[Layout, np.ndarray]:
    """The sets for hidden queues in a row, of which the last is read with noise."""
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
    return _layout(problem, theta, _LOSS), theta


def _likelihood_time(layout: Layout, theta: np.ndarray) -> Callable[[], float]:
    count = lanes_of(layout.table) * (8 if _work(layout, theta) < 1e6 else 1)
    return lambda: _milliseconds(evaluate, layout, np.tile(theta, (count, 1)), 0)() / count


@in_float64
def rows_and_series() -> None:
    rows = np.arange(1.0, 21)
    for label, small, large in (
        ("rows", (rows, 1), (np.arange(1.0, 201), 1)),
        ("series", (rows[:5], 20), (rows[:5], 200)),
    ):
        both = [_queues(1, 20, *size) for size in (large, small)]
        first = [timed(partial(_work, *one))[0] for one in both]
        name = f"200 {label} against 20"
        print_row("ms for a likelihood", name, *interleaved(*(_likelihood_time(*one) for one in both)))
        print_row("seconds for the first, which compiles", name, *first, first[0] / first[1])


@in_float64
def growth() -> None:
    reference = None
    for species, count in ((1, 10), (1, 100), (1, 1000), (2, 10), (2, 100), (3, 10)):
        layout, theta = _queues(species, count, np.arange(1.0, 6))
        states, milliseconds = _states(layout), _likelihood_time(layout, theta)()
        reference = reference or milliseconds
        label = f"ms for a likelihood of 5 rows ({states // 5:,} states a row, peak so far {peak_gigabytes()})"
        print_row(label, f"{species} hidden near {count}", milliseconds, reference, milliseconds / reference)


@in_float64
def inner_loop() -> None:
    """A step reads four vectors and writes one; NumPy's addition, the simplest streaming loop, reads two."""
    model = pmjp.Model({"X": 400}, {"k": "gamma(1, 1)"}, {"up": "0 -> X @ k", "down": "X -> 0 @ k"})
    problem, theta = Problem(model, pmjp.load_data({"time": [0, 1], "X": [400, 400]}, model)), np.array([2000.0])
    layout = _layout(problem, theta, 1e-6)
    work, vectors = _work(layout, theta), np.ones((3, _states(layout) * lanes_of(layout.table)))

    def add() -> None:
        for _ in range(100):
            np.add(vectors[0], vectors[1], out=vectors[2])

    ours = _likelihood_time(layout, theta)
    measures = lambda: 1e6 * ours() / work, lambda: 1e7 * seconds_per_call(add) / vectors.shape[1]
    print_row(
        "ns for a state update, against NumPy adding two numbers",
        f"{_states(layout)} states",
        *interleaved(*measures),
    )
