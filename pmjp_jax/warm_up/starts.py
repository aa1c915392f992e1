"""Starting points on the scale of the data. A draw from a vague prior could be e^100 away."""

import itertools

import numpy as np

from ..errors import ModelError
from ..model import Model
from ..problem.network import read_off
from ..problem.segments import Problem
from .newton import climb

_MOST_SEGMENTS = 200


def require_unknowns(problem: Problem) -> None:
    if not problem.model.unknowns:
        raise ModelError("The model has no unknown parameter. Give at least one a prior, such as gamma(1, 1).")
    if not problem.segments:
        raise ModelError("The table says nothing beyond the initial counts, so there is nothing to infer from.")


def prior_shape(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The median position under the prior, and about its sd, both kept to a usable range."""
    quantiles = np.array([prior.quantile([0.16, 0.5, 0.84]) for prior in model.priors.values()])
    low, middle, high = model.position_of(quantiles.T)
    is_linear = np.array([np.isinf(prior.low) and np.isinf(prior.high) for prior in model.priors.values()])
    middle = np.where(is_linear, middle, np.clip(middle, -40.0, 40.0))
    with np.errstate(invalid="ignore"):
        spread = np.nan_to_num((high - low) / 2, nan=np.inf)
    return middle, np.clip(spread, 1e-6, np.where(is_linear, 1e12, 5.0))


def starting_points(problem: Problem) -> np.ndarray:
    """A position at which each reaction fires about as often as the counts change, then scattered ones."""
    model = problem.model
    middle, spread = prior_shape(model)
    values, durations, changes = _rough_history(problem)

    def plausibility(positions: np.ndarray) -> np.ndarray:
        rates = model.rates(values | model.values(model.theta_at(positions)[:, None]))
        with np.errstate(all="ignore"):
            firings = np.maximum(rates, 0.0) @ durations
            misfit = np.log(np.maximum(firings, 1e-30) / changes[:, None]) ** 2 / 2
        return np.nan_to_num(model.log_prior_at(positions) - misfit.sum(axis=0), nan=-np.inf, neginf=-np.inf)

    peaks = climb(plausibility, np.array([middle, np.zeros_like(middle)]), 2 * spread, iterations=60)
    guess = peaks[0].position
    # The prior's centre, as far as it is on the data's scale; then opposite pairs around both.
    centre = np.clip(middle, guess - 2, guess + 2)
    scatter = np.random.default_rng(0).standard_normal((12, len(middle))) * np.minimum(spread, 1.0)
    scattered = [at + sign * step for step, at in zip(scatter, itertools.cycle([centre, guess])) for sign in (1, -1)]
    return np.array([guess, centre, *scattered, middle])


def _rough_history(problem: Problem) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
    """A guess at the state during each interval, the durations, and at the firings of each reaction."""
    network, species = problem.network, len(problem.model.species)
    states, covariates, durations, moves = [], [], [], []
    for segment in problem.segments[:: max(1, len(problem.segments) // _MOST_SEGMENTS)]:
        group = problem.groups[segment.group]
        before = np.array([count if isinstance(count, int) else 1 for count in group.start], float)
        for interval in group.intervals:
            after = read_off(network, interval.onward or segment.last, np.resize(before, len(network.names)))[:species]
            states.append(np.maximum((before + after) / 2, network.reactants.max(axis=0)))
            covariates.append(interval.covariates)
            durations.append(interval.duration)
            moves.append(np.abs(after - before))
            before = after
    touched = np.abs(network.species_change)
    changes = (np.sum(moves, axis=0) * (touched > 0) / np.maximum(touched, 1)).max(axis=1)
    values = network.state_values(np.array(states), np.array(covariates).T)
    return values, np.array(durations), np.maximum(changes, len(durations) / 2)
