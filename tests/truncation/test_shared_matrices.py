"""Stiff steps that are alike share one matrix, and its adjoint."""

import numpy as np
import pytest
from problems import QUEUE_REACTIONS, problem, queue_transition
from slopes import with_slopes

from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation.growth import EXACT, grow
from pmjp_jax.truncation.sets import first_sets

pytestmark = pytest.mark.usefixtures("x64")
TIMES, COUNTS = 0.1 * np.array([0, 1, 2, 3, 5, 6, 8, 9, 9.5]), [9, 12, 7, 10, 14, 8, 11, 6, 9]


def log_likelihood(theta):
    return sum(np.log(queue_transition(*step, *theta)) for step in zip(COUNTS, COUNTS[1:], np.diff(TIMES)))


@pytest.mark.slow
def test_values_and_slopes_in_lanes_that_square_and_lanes_that_do_not():
    priors = {"k": "gamma(1, 1)", "mu": "gamma(1, 1)"}
    pair = problem({"time": TIMES, "X": COUNTS}, species={"X": "data"}, parameters=priors, reactions=QUEUE_REACTIONS)
    thetas = np.array([[2e4, 2e3], [250.0, 22.0], [1.0, 0.1]])
    sets = grow(first_sets(Problem(*pair), thetas[0]), thetas, EXACT._replace(squaring_saving=0)).required().sets
    layout = sets.layout(25.0, np.inf)
    assert {2, 5} <= set(layout.table.tiles.uses.tolist())
    values, slopes = with_slopes(layout, thetas)
    for theta, value, slope in zip(thetas, values, slopes):
        assert value == pytest.approx(log_likelihood(theta), abs=1e-6)
        rises = [log_likelihood(theta * (1 + step)) - log_likelihood(theta * (1 - step)) for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(slope * theta, np.array(rises) / 2e-5, atol=1e-4)
