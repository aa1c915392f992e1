"""What the engine leaves out to save work changes no answer."""

import jax
import numpy as np
import pytest
from problems import QUEUE_REACTIONS, assert_mean, fixed_result, problem, queue, queue_transition
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation import growth
from pmjp_jax.truncation.feasibility import at_face_value
from pmjp_jax.truncation.programs import evaluate, log_factors_by_level, total
from pmjp_jax.truncation.sets import first_sets, nested_layout
from pmjp_jax.truncation.states import Lattice
from pmjp_jax.truncation.surface import TruncationSurface

pytestmark = pytest.mark.usefixtures("x64")


def queue_with_a_tally(**changes):
    reactions = QUEUE_REACTIONS | {"die": "X -> Gone @ mu * X"} | changes
    parts = {"species": {"X": 3, "Gone": 2}, "parameters": {"k": "gamma(6, 1.5)", "mu": "gamma(6, 5)"}}
    return problem({"time": [0, 1, 3], "X": [3, 5, 2]}, reactions=reactions, **parts)


def test_a_tally_is_left_out_of_the_sets_but_not_out_of_the_paths():
    pair, at = queue_with_a_tally(), {"k": 4.0, "mu": 1.2}
    assert Problem(*pair).without_spectators.segments == 2
    expected = queue_transition(3, 5, 1, 4.0, 1.2) * queue_transition(5, 2, 2, 4.0, 1.2)
    assert pmjp.log_likelihood(*pair, at) == pytest.approx(np.log(expected), abs=1e-7)

    paths = pmjp.sample_paths(*pair, fixed_result(pair[0], **at), [3.0], firings=True)
    np.testing.assert_array_equal(paths["Gone"], 2 + paths["firings_die"])
    # Fisher's identity: the slope in k is the expected number of arrivals over k, less the time.
    ahead, behind = (
        np.log(queue_transition(3, 5, 1, k, 1.2) * queue_transition(5, 2, 2, k, 1.2)) for k in (4.01, 3.99)
    )
    assert_mean(paths["Gone"].values.ravel(), 2 + 3 + 4.0 * ((ahead - behind) / 0.02 + 3) - 2)


@pytest.mark.slow
def test_a_tally_is_counted_once_under_rates_that_vary_smoothly():
    pair = queue_with_a_tally(arrive="0 -> X @ k * (1 + sin(time) / 2)")
    paths = pmjp.sample_paths(*pair, fixed_result(pair[0], k=4.0, mu=1.2), [0.5, 2.0, 3.0], firings=True)
    np.testing.assert_array_equal(paths["Gone"], 2 + paths["firings_die"])
    np.testing.assert_array_equal(paths["X"] + paths["Gone"], 5 + paths["firings_arrive"])


@pytest.mark.slow
def test_a_wild_proposal_is_squared_in_a_step_that_is_not_stiff_where_the_sets_were_grown():
    parts = {"species": {"X": 3}, "parameters": queue()[0].tables["parameters"], "reactions": QUEUE_REACTIONS}
    pair, thetas = problem({"time": [0, 1, 5e3], "X": [3, 4, 2]}, **parts), np.array([[4.0, 1.2], [6e3, 1.8e3]])
    layout = layout_for(pair, thetas[:1])
    found = evaluate(layout, thetas, 0)
    assert found.values[1] == pytest.approx(stats.poisson.logpmf([4, 2], 4 / 1.2).sum(), abs=1e-4)
    assert found.work[1] < 3 * found.work[0] and not layout.table.shape.in_logs


@pytest.mark.parametrize(
    "change", [{"arrive": "0 -> X @ k / Gone"}, {"back": "Gone -> X @ 1"}, {"arrive": "0 -> 0 @ k"}]
)
def test_a_species_that_is_used_or_that_the_others_settle_is_no_spectator(change):
    assert Problem(*queue_with_a_tally(**change)).network.spectators == ()


def bursty_cells(burst):
    reactions, parameters = {"burst": burst, "lose": "X -> 0 @ X"}, {"size": "gamma(2, 1)"}
    return problem({"X": [0, 2, 5]}, species={"X": 0}, reactions=reactions, parameters=parameters, stationary=True)


def layout_for(pair, thetas):
    sets = growth.grow(first_sets(Problem(*pair), thetas[0]), thetas, growth.EXACT).required().sets
    return nested_layout([sets], (25.0, 0.0), 1e10, stationary_error=1e-7)


@pytest.mark.slow
def test_a_long_stationary_set_is_tried_shorter_first():
    thetas = np.array([[8.0], [0.5], [2.0], [5.0]])
    layout = layout_for(bursty_cells("0 -> geometric(size) X @ 0.7"), thetas)
    found, expected = evaluate(layout, thetas, 0), stats.nbinom.logpmf([0, 2, 5], 0.7, 1 / (1 + thetas)).sum(axis=1)
    np.testing.assert_allclose(found.values, expected, atol=1e-6, rtol=0)
    assert len(layout.by_width) > 1 and not found.status.any() and found.work[1] < found.work[0] / 4
    pure = jax.jit(lambda theta: total(layout.table, log_factors_by_level(layout, theta, 1, 0, 0)[0][0]))(thetas.T)
    np.testing.assert_allclose(pure, found.values, atol=1e-10, rtol=0)


@pytest.mark.slow
def test_a_law_with_feedback_keeps_its_whole_set_and_sizes_may_use_the_counts():
    thetas, counts = np.array([[9.0]]), np.arange(700)
    layout = layout_for(bursty_cells("0 -> geometric(size + X / (5 + X)) X @ 0.7"), thetas)
    assert len(layout.by_width) == 1
    rates = 0.7 * stats.nbinom.pmf(counts - counts[:, None], 1, 1 / (10 + counts / (5 + counts))[:, None])
    law = np.ones(len(counts))
    for count in counts[1:]:  # as much flows up across each cut as down
        law[count] = law[:count] @ rates[:count, count:].sum(axis=1) / count
    assert evaluate(layout, thetas, 0).values == pytest.approx(np.log(law / law.sum())[[0, 2, 5]].sum(), abs=1e-6)


def test_only_what_lies_below_the_floor_is_given_up():
    times, counts = np.arange(9.0), [3, 3, 2, 4, 3, 5, 2, 3, 4]
    parts = {"species": {"X": 3}, "parameters": queue()[0].tables["parameters"], "reactions": QUEUE_REACTIONS}
    surface = TruncationSurface(
        Problem(*problem({"time": times, "y": counts}, observations={"y": "poisson(X)"}, **parts))
    )
    thetas = np.array([[4.0, 1.2], [3.0, 1.5], [0.3, 4.0]])
    surface.resolve(thetas[0])
    values = surface.evaluate(thetas)[0]
    floor = values[1] - 1
    assert values[0] > floor > values[2] > -np.inf
    np.testing.assert_array_equal(surface.evaluate(thetas, floor=floor)[0], [*values[:2], -np.inf])


def test_a_route_at_face_value_fires_as_often_as_the_readings_suggest():
    reactions = {"infect": "S + I -> 2 I @ 0.002 * S * I", "recover": "I -> R @ 0.5 * I"}
    parts = {"species": {"S": 990, "I": 10, "R": 0}, "observations": {"y": "poisson(I)"}, "start": 0}
    pair = problem({"time": [2.0, 3.0], "y": [110, 290]}, reactions=reactions, **parts)
    states = at_face_value(Lattice(Problem(*pair).steps), np.zeros(0))
    recovered = int(0.9 * 0.5 * 60 * 2) + int(0.9 * 0.5 * 200)
    assert (states.counts.sum(axis=1) == 1000).all()
    assert [1000 - 290 - recovered, 290, recovered] in states.counts[states.step == 2].tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At these parameters a probability")
def test_sets_that_take_that_route_give_the_likelihood(monkeypatch):
    parts = {"species": {"X": 0}, "reactions": QUEUE_REACTIONS, "observations": {"y": "poisson(X)"}, "start": 0}
    pair, taken = problem({"time": [1.0], "y": [900]}, parameters=queue()[0].tables["parameters"], **parts), []
    monkeypatch.setattr(growth, "at_face_value", lambda *given: taken.append(1) or at_face_value(*given))
    counts = np.arange(3000)
    expected = np.log(stats.poisson.pmf(counts, 1000 * -np.expm1(-0.2) / 0.2) @ stats.poisson.pmf(900, counts))
    assert pmjp.log_likelihood(*pair, {"k": 1000.0, "mu": 0.2}) == pytest.approx(expected, abs=1e-6) and taken
