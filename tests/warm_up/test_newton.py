"""The climber, on objectives whose peak and curvature are known."""

import numpy as np
import pytest

from pmjp_jax.warm_up.newton import climb


def poisson_regression(size):
    """Its counts are their own means at the `truth`, which is therefore the maximum."""
    generator = np.random.default_rng(size)
    design = generator.normal(size=(200, size)) + generator.normal(size=(200, 1))
    truth = generator.normal(size=size) / size
    counts, asked = 20 * np.exp(design @ truth), []

    def objective(points):
        asked.append(len(points))
        return points @ design.T @ counts - 20 * np.exp(points @ design.T).sum(axis=1)

    return objective, truth, np.linalg.inv(design.T * counts @ design), asked


@pytest.mark.parametrize("size", [1, 3, 25])
def test_it_finds_the_peak_and_its_curvature(size):
    objective, truth, covariance, asked = poisson_regression(size)
    (peak,) = climb(objective, np.full((1, size), 0.5 / size), np.ones(size), np.ones_like)
    assert objective(truth[None]) - peak.height < 0.01
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(covariance, peak.covariance)).real, 1.0, atol=0.03)
    if size > 10:
        assert sum(count > size**2 for count in asked) <= 3 < len(asked) / 4


def test_a_held_coordinate_stays_and_the_others_follow_it():
    objective, truth, covariance, _ = poisson_regression(3)
    shift = 2 * covariance[1] / covariance[1, 1] ** 0.5
    start = truth + shift * [0, 1, 0]
    (peak,) = climb(objective, start[None], np.ones(3), np.ones_like, held=np.array([1]))
    assert peak.point[1] == start[1]
    np.testing.assert_allclose((peak.point - truth - shift) / covariance.diagonal() ** 0.5, 0.0, atol=0.1)
