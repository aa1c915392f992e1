"""The forward filter and its adjoint, against closed forms, SciPy's matrix exponential and enumeration."""

import numpy as np
import pytest
from brute_force import PARAMS, Case
from problems import QUEUE_REACTIONS, problem, queue, queue_likelihood, queue_transition
from scipy import linalg, stats
from slopes import with_slopes

import pmjp_jax as pmjp
from pmjp_jax.cache import CACHE
from pmjp_jax.estimator import INVALID, TOO_COSTLY
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation.growth import EXACT, grow
from pmjp_jax.truncation.programs import evaluate
from pmjp_jax.truncation.sets import Sets, exit_rates, first_sets, sized
from pmjp_jax.truncation.states import States
from pmjp_jax.truncation.surface import TruncationSurface

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")]
QUEUE = {"parameters": {"k": "gamma(2, 0.1)", "mu": "gamma(2, 1)"}, "reactions": QUEUE_REACTIONS, "start": 0}
DEPTH = 30.0


def changed(sets, **workload):
    return Sets(sets.graph, sets.workload._replace(**workload))


def grown_for(built, thetas):
    return grow(first_sets(built, thetas[0]), thetas, EXACT).required().sets


def on_box(pair, high, thetas):
    """Every count from 0 to `high`, in every step."""
    built = Problem(*pair)
    step, counts = np.divmod(np.arange(built.steps.count * (high + 1)), high + 1)
    sets = first_sets(built, thetas[0]).on(States.of(step, counts[:, None]))
    return sized(sets, exit_rates(sets.graph, thetas), np.inf)


def noisy_queue():
    times, seen = [0.3, 1.1, 1.2, 4.0], [2, 5, 3, 1]
    laws = {"species": {"X": "poisson(4)"}, "observations": {"y": "poisson(X / 2)"}}

    def on_counts(high, theta):
        """The log-likelihood of the paths that stay at or below `high`, and what each interval loses."""
        counts, leaks = np.arange(high + 1), []
        rates = np.diag(np.full(high, theta[0]), 1) + np.diag(theta[1] * counts[1:], -1)
        rates, mass = rates - np.diag(theta[0] + theta[1] * counts), stats.poisson.pmf(counts, 4)
        for gap, y in zip(np.diff(times, prepend=0), seen):
            after = mass @ linalg.expm(rates * gap)
            leaks.append(1 - after.sum() / mass.sum())
            mass = after * stats.poisson.pmf(y, counts / 2)
        return np.log(mass.sum()), leaks

    return problem({"time": times, "y": seen}, **laws, **QUEUE), on_counts


@pytest.mark.parametrize("solver", ["series", "logarithms", "squaring"])
def test_values_and_slopes_on_a_box_that_leaks(solver):
    (pair, truth), high = noisy_queue(), 9
    thetas = np.array([[6.0, 1.0], [0.5, 0.1], [40.0, 9.0], [300.0, 300.0]])
    sets = on_box(pair, high, thetas)
    sets = changed(sets, is_stiff=sets.workload.is_stiff | (solver == "squaring"), in_logs=solver == "logarithms")
    layout, expected = sets.layout(DEPTH, np.inf), [truth(high, theta)[0] for theta in thetas]
    assert expected[0] < truth(60, thetas[0])[0] - 0.1
    found = evaluate(layout, thetas, 0)
    np.testing.assert_allclose(found.values, expected, atol=1e-8, rtol=0)
    # A series takes an update for each state and each uniformised step.
    assert (found.work[-1] < (high + 1) * 4.0 * 300 * high) == (solver == "squaring")

    values, slopes = with_slopes(layout, thetas)
    np.testing.assert_allclose(values, expected, atol=1e-8, rtol=0)
    for theta, slope in zip(thetas, slopes):
        for along, change in zip(slope * theta, np.exp(1e-4 * np.eye(2))):
            difference = (truth(high, theta * change)[0] - truth(high, theta / change)[0]) / 2e-4
            assert along == pytest.approx(difference, abs=1e-6, rel=1e-6)


def test_the_leak_is_the_mass_that_leaves():
    (pair, truth), thetas = noisy_queue(), np.array([[6.0, 1.0], [20.0, 2.0]])
    layout = on_box(pair, 9, thetas).layout(DEPTH, np.inf, with_rim=True)
    leaks = evaluate(layout, thetas, 0).leak[:, layout.tile[1:]]
    np.testing.assert_allclose(leaks, [truth(9, theta)[1] for theta in thetas], atol=1e-10)


def test_a_lane_that_is_undefined_or_too_costly_leaves_the_others_alone():
    (pair, truth), thetas = noisy_queue(), np.array([[6.0, 1.0], [-1.0, 1.0], [1e12, 1.0], [np.nan, 1.0], [2.0, 3.0]])
    found = evaluate(on_box(pair, 9, thetas[:1]).layout(DEPTH, 1e7), thetas, 0)
    assert found.joint_status.tolist() == [0, INVALID, TOO_COSTLY, INVALID, 0]
    expected = [truth(9, thetas[0])[0], *[-np.inf] * 3, truth(9, thetas[-1])[0]]
    np.testing.assert_allclose(found.values, expected, atol=1e-8, rtol=0)


def assert_queue_likelihood(times, counts):
    pair = problem({"time": times, "X": counts}, species={"X": 3}, **QUEUE)
    steps = zip([3, *counts], counts, np.diff(times, prepend=0))
    expected = sum(np.log(queue_transition(*step, 5.0, 1.2)) for step in steps)
    assert pmjp.log_likelihood(*pair, {"k": 5.0, "mu": 1.2}) == pytest.approx(expected, abs=1e-7)


def test_missed_rows_of_a_regular_table():
    assert_queue_likelihood(0.25 * np.array([1, 2, 5, 6, 8, 9.3, 400]), [4, 2, 5, 3, 3, 6, 4])


def test_irregular_gaps():
    generator = np.random.default_rng(0)
    assert_queue_likelihood(generator.exponential(0.5, 400).cumsum(), generator.poisson(4, 400))


def test_new_data_compile_nothing():
    assert_queue_likelihood(np.arange(16) + 1, [4, 2, 5, 3, 3, 6, 4, 2] * 2)
    programs = set(map(id, CACHE.programs))
    assert_queue_likelihood(np.arange(21) + 1, [3, 5, 1, 4, 4, 7, 2] * 3)
    assert programs and set(map(id, CACHE.programs)) == programs


def test_cells_that_differ_in_a_laws_covariate():
    generator = np.random.default_rng(1)
    share = generator.uniform(0.1, 0.9, 40)
    table = {"series": range(40), "time": 3.0, "share": share, "y": generator.poisson(80 * share)}
    laws = {"covariates": ["share"], "observations": {"y": "binomial(X, share)"}}
    pair, theta = problem(table, species={"X": 0}, **laws, **QUEUE), generator.uniform([70, 0.8], [90, 1.2], (48, 2))
    means = theta[:, :1] / theta[:, 1:] * -np.expm1(-3 * theta[:, 1:])
    expected, sets = stats.poisson.logpmf(table["y"], means * share).sum(axis=1), on_box(pair, 250, theta)
    assert sets.graph.lattice.steps.chains == 1
    np.testing.assert_allclose(evaluate(sets.layout(DEPTH, np.inf), theta, 0).values, expected, atol=1e-8, rtol=0)
    assert pmjp.log_likelihood(*pair, dict(zip(("k", "mu"), theta[0]))) == pytest.approx(expected[0], abs=1e-7)


@pytest.mark.parametrize("seed", [30, 31, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(32, 38))])
def test_a_batch_against_enumeration(seed):
    """Odd seeds are summed in logarithms."""
    case, scales = Case(seed), np.linspace(1.0, 0.8, 70)
    built = Problem(*case.build())
    thetas = built.model.bind(PARAMS)[1] * scales[:, None]
    sets = changed(grown_for(built, thetas[[0, -1]]), in_logs=bool(seed % 2))
    values = evaluate(sets.layout(DEPTH, np.inf), thetas, 0).values
    for row in (0, -1):
        truth = case.log_likelihood({name: value * scales[row] for name, value in PARAMS.items()})
        assert values[row] == pytest.approx(truth, abs=1e-7)


@pytest.mark.slow
def test_a_surface_keeps_its_values_after_a_far_point():
    surface, near, far = TruncationSurface(Problem(*queue())), np.array([4.0, 1.2]), np.array([1e4, 3e3])
    for theta in (near, far):
        assert surface.resolve(theta)[0] == pytest.approx(np.log(queue_likelihood(*theta)), abs=1e-3)
    assert surface.evaluate(near[None])[0][0] == pytest.approx(np.log(queue_likelihood(*near)), abs=0.01)
