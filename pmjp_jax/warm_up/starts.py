"""Starting points on the scale of the data. A draw from a vague prior could be e^100 away."""

import itertools

import numpy as np
from scipy.special import ndtr

from ..cache import CACHE
from ..errors import ImpossibleDataError, LimitError, ModelError, PmjpError
from ..model import Model
from ..model.scores import NormalScores
from ..problem.problem import Problem
from . import budgets
from .newton import climb
from .target import Target
from .tempering import prior_scores

_FARTHEST_LOG, _WIDEST_LOG = 40.0, 5.0  # no usable unit puts a rate further from 1, and a search needs no wider view


def require_unknowns(problem: Problem) -> None:
    if not problem.model.unknowns:
        raise ModelError("The model has no unknown parameter. Give at least one a prior, such as gamma(1, 1).")
    if not problem.segments:
        raise ModelError("The table says nothing beyond the initial counts, so there is nothing to infer from.")


def prior_shape(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The median position under the prior, and about its sd, both kept to a usable range."""
    low, middle, high = NormalScores(model).position(np.array([[-1.0], [0.0], [1.0]]) * np.ones(len(model.unknowns)))
    is_linear = np.array([prior.is_linear for prior in model.priors.values()])
    middle = np.where(is_linear, middle, np.clip(middle, -_FARTHEST_LOG, _FARTHEST_LOG))
    return middle, np.clip((high - low) / 2, 1e-6, np.where(is_linear, 1e12, _WIDEST_LOG))


def starting_points(problem: Problem) -> np.ndarray:
    """Scores at which each reaction fires about as often as the counts change, then scattered ones."""
    return CACHE.starts.get((problem.model.fingerprint, problem.data.fingerprint), lambda: _guessed(problem)).copy()


def _guessed(problem: Problem) -> np.ndarray:
    model = problem.model
    blocks = list(model.blocks.values())
    firsts, sizes = [block.first for block in blocks], [block.size for block in blocks]
    # One number for each block: the position of all its labels or, if its prior uses others, their score given those.
    is_dependent = np.array([bool(block.used) for block in blocks])
    middle, spread = (np.where(is_dependent, other, x[firsts]) for x, other in zip(prior_shape(model), (0.0, 1.0)))
    is_linear = np.array([block.prior.is_linear for block in blocks]) | is_dependent
    probes, changes = problem.rough_history
    values, durations = problem.network.named(probes.counts, probes.context), probes.duration

    def placed(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions, and the log prior."""
        positions = np.repeat(points, sizes, axis=1)
        if not is_dependent.any():
            return positions, model.log_prior_at(positions)
        log_prior, is_scored = np.zeros(len(points)), np.repeat(is_dependent, sizes)
        for block, column in zip(blocks, points.T):
            log_prior += block.size * (-(column**2) / 2 if block.used else block.prior.log_density_at(column))
        theta = model.prior.quantiles(ndtr(positions), np.where(is_scored, np.nan, model.theta_at(positions)))
        return np.where(is_scored, model.position_of(problem.scores.inside(theta)), positions), log_prior

    def plausibility(points: np.ndarray) -> np.ndarray:
        positions, log_prior = placed(points)
        if model.stationary:  # its cells say nothing of how often reactions fire
            misfit = (np.maximum(np.abs(points) - 5, 0) ** 2 * ~is_linear).T
        else:
            own = model.values(model.theta_at(positions)[:, None], values)
            for name, prior in model.series_priors.items():
                own[name] = (given := prior.given(own)).value_at(given.rough_moments()[0])
            with np.errstate(all="ignore"):
                firings = np.maximum(model.rates(own), 0.0) @ durations
                misfit = np.log(np.maximum(firings, 1e-30) / changes[:, None]) ** 2 / 2
        return np.nan_to_num(log_prior - misfit.sum(axis=0), nan=-np.inf, neginf=-np.inf)

    def longest(points: np.ndarray) -> np.ndarray:
        return np.broadcast_to(1.5 * np.where(is_linear, spread, 1.0), points.shape)

    starts = np.array([middle, np.where(is_linear, middle, 0.0)])
    guess = max(climb(plausibility, starts, 2 * spread, longest, iterations=60), key=lambda peak: peak.height).point
    # The prior's centre, as far as it is on the data's scale; then opposite pairs around both.
    centre = np.clip(middle, guess - 2, guess + 2)
    scatter = np.random.default_rng(0).standard_normal((12, len(middle))) * np.minimum(spread, 1.0)
    scatter /= np.where(is_dependent, sizes, 1)  # a walk's steps add up
    scattered = [at + sign * step for step, at in zip(scatter, itertools.cycle([centre, guess])) for sign in (1, -1)]
    return problem.scores.of_position(placed(np.array([guess, centre, *scattered, middle]))[0])


def first_possible(target: Target, candidates: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """A point at which the data can occur. The target is left resolved there alone."""
    faults: list[PmjpError] = []
    tried = 0

    def suits(point: np.ndarray) -> bool:
        try:
            return target.restart_at(point) > -np.inf
        except (ImpossibleDataError, LimitError):
            raise
        except PmjpError as error:
            faults.append(error)
            return False

    waiting = [*candidates, *prior_scores(budgets.SCREENED_STARTS[0], target.size, generator)]
    for tried, point in enumerate(waiting, 1):
        known = len(faults)
        if suits(point):
            return point
        if len(faults) == known and tried - known <= budgets.FULL_STARTS:
            # These sets hold a path to the data, so they can screen many draws for one that gives it a chance.
            count = int(np.clip(budgets.SCREENING_WORK / target.surface.work, *budgets.SCREENED_STARTS))
            draws = prior_scores(count, target.size, generator)
            heights = target.height(draws)
            if heights.max() > -np.inf and suits(draws[heights.argmax()]):
                return draws[heights.argmax()]
    if faults:
        raise faults[0]
    raise ModelError(
        f"The data have probability 0 at all {tried} parameter sets that were tried as a start. Look for a "
        "prior that keeps a rate at 0 where the data need it, such as a capacity below an observed count."
    )
