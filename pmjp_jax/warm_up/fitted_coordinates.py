"""Fit the site and the skew of the `Coordinates` at a peak of the posterior."""

import numpy as np

from . import budgets
from .coordinates import Coordinates, Site, Skew
from .modes import nearest_peak
from .newton import Peak, differences
from .target import Target

_MOST_SITES = 3  # each moves the peak towards that of the spreads' marginal posterior
_SETTLED_SDS = 0.5  # by which the last may have moved it
_SPACING = 0.25  # of a posterior sd
_SKEW_REACH, _MOST_SKEW = 2.0, 0.8  # the sds at which the two tails are compared, which is also the hyperbola's width


def can_be_fitted(target: Target) -> bool:
    return bool(target.coordinates.latent) or target.size >= budgets.SEVERAL_UNKNOWNS


def fit_coordinates(target: Target, start: np.ndarray) -> np.ndarray:
    """Changes the target's coordinates, and returns the peak in the new ones."""
    peak = nearest_peak(target, start)
    for _ in range(_MOST_SITES if target.coordinates.latent else 0):
        old = target.coordinates
        start = target.move_to(Coordinates(old.scores, old.latent, _site_at(target, peak)), peak.point)
        peak = nearest_peak(target, start)
        if (np.abs(peak.point - start) < _SETTLED_SDS * np.sqrt(peak.covariance.diagonal()))[~old.is_latent].all():
            break
    if target.size < budgets.SEVERAL_UNKNOWNS:
        return peak.point
    old = target.coordinates
    return target.move_to(Coordinates(old.scores, old.latent, old.site, _skew_at(target, peak)), peak.point)


def _site_at(target: Target, peak: Peak) -> Site:
    coordinates, surface = target.coordinates, target.surface
    assert coordinates.latent
    model, places, centre = coordinates.model, coordinates.latent.places, coordinates.position(peak.point)
    nudged = coordinates.position(peak.point + 1e-3 * np.linalg.cholesky(peak.covariance).T)
    spacing = _SPACING * 1e3 * np.linalg.norm(nudged - centre, axis=0) + 1e-12 * np.abs(centre)

    def theta_at(positions: np.ndarray) -> np.ndarray:
        return coordinates.scores.evaluable(model.theta_at(positions))

    def values(positions: np.ndarray) -> np.ndarray:
        return surface.evaluate(theta_at(positions), check=False)[0]

    def slopes(positions: np.ndarray) -> np.ndarray:
        """Each value is taken to follow its own position alone, which only a bound that is itself unknown belies."""
        rates = (theta_at(positions + 1e-3 * spacing) - theta_at(positions - 1e-3 * spacing)) / (2e-3 * spacing)
        return np.nan_to_num(surface.slopes(theta_at(positions))[1] * rates)  # type: ignore[attr-defined]

    row, is_crossed = centre[None], np.ones(1, bool)
    (slope,), (curvature,) = differences(values, row, values(row), spacing[None], is_crossed, target.slopes and slopes)
    # Where the likelihood bends upwards, the prior alone must hold the effect.
    units = np.outer(spacing[places], spacing[places])
    bends, axes = np.linalg.eigh(curvature[np.ix_(places, places)] * units)
    curvature[np.ix_(places, places)] = (axes * np.maximum(bends, 0.0)) @ axes.T / units
    return Site(centre, slope[places], curvature[places], model.prior.rough_moments(centre)[1][places])


def _skew_at(target: Target, peak: Peak) -> Skew:
    """Such that along each unknown, with the others following it, the density falls alike on both sides."""
    sd = np.sqrt(peak.covariance.diagonal())
    steps = _SKEW_REACH * peak.covariance / sd[:, None]
    falls = peak.height - target.height(peak.point + np.vstack([steps, -steps])).reshape(2, -1)
    ahead, behind = np.sqrt(np.clip(falls, 1e-3, 1e3))
    amount = (ahead - behind) / (ahead + behind) / (np.sqrt(2) - 1)
    return Skew(peak.point, _SKEW_REACH * sd, np.clip(amount, -_MOST_SKEW, _MOST_SKEW))
