"""The likelihood of the shared parameters for warm-up: Laplace's method to search on, estimates to correct it."""

import contextlib
import zlib

import numpy as np

from ..errors import LimitError, ModelError
from ..estimator import INVALID, TOO_COSTLY, UNRESOLVED, UNSETTLED, Estimates, ResolvesInTurn, Sample
from ..model.special import log_sum
from ..particles.batches import KEY_RANGE, new_keys
from ..problem.design import are_alike, spread_out
from .coverage import covering, rows_for, scanned_nodes
from .estimator import PooledEstimator, batches_of, node_keys, status_of
from .given import ByParticles, OnSets
from .laplace import Pass, newton_pass, stencil_of
from .members import Members
from .nodes import Nodes

SAMPLING_VARIANCE = 0.08  # of a log estimate
_FILTER_SHARE = 12.0  # times that for one node's particle filters, which the nodes average; and a third of it in all
_COUNTS = (6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 1024, 2048)  # of nodes
_MOST_WORK = 3e8  # in one estimate: past this, the variance is left above its target
_PASSES, _MOST_PASSES, _MOST_SIZINGS = 2, 16, 6
_SEARCHING_REACH, _SAMPLING_REACH = 2.5, 4.0  # sds from each series' centre, out to which the sets are sized
_SIZING_POINTS, _PILOTS, _SCANNED_ROWS = 4, 16, 32
_ROUGHLY, _RESOLVED = 0.1, 0.005  # nats between the inner and the outer sets, over all series
_IRRELEVANT = 0.1  # the weight, in the distance to an anchor, of an unknown that only the priors use


class LaplaceSurface(ResolvesInTurn):
    """It is approximate, so it only shows where to look. It also finds the sites."""

    def __init__(self, given: OnSets | ByParticles) -> None:
        self.given, self.problem, model = given, given.problem, given.problem.model
        self.members, self.is_complete = Members(model, self.problem.data.series), isinstance(given, ByParticles)
        self.relevance = np.array(
            [1.0 if x.partition("[")[0] in self.problem.network.used_names else _IRRELEVANT for x in model.unknowns]
        )
        self.nodes = Nodes(self.members, self.problem.scores, self.relevance, _COUNTS[0])

    @property
    def spent(self) -> float:
        return self.given.spent

    @property
    def work(self) -> float:
        each = self.given.guide_work if isinstance(self.given, ByParticles) else self.given.current.work
        return each * _PASSES * len(stencil_of(self.members.size))

    def forget(self) -> None:
        """Each series' sets lie where its data are, whatever the shared parameters, so they are kept."""

    def settled(self, theta: np.ndarray, passes: int, stops: bool = True) -> Pass:
        found = newton_pass(self.members, self.given.approximate, theta, self.nodes.gaussians(theta))
        for _ in range(passes - 1):
            if stops and found.is_settled.all():
                break
            found = newton_pass(self.members, self.given.approximate, theta, found.fitted)
        return found

    def evaluate(self, theta: np.ndarray, check: bool = True, floor: float = -np.inf) -> Estimates:
        found = self.settled(theta, _PASSES, stops=False)
        values, status = found.log_integral.sum(axis=1), np.zeros(len(theta), np.int32)
        if check and not self.is_complete:
            inner, outer, leaks_anew = self.given.checked(self.members.at(theta, found.fitted.centre)[0])
            with np.errstate(invalid="ignore"):
                is_right = (np.abs(outer - inner.values).sum(axis=1) < _ROUGHLY) & ~leaks_anew.any(axis=1)
            status = np.where((inner.status & INVALID).any(axis=1), INVALID, UNRESOLVED * ~is_right)
        return values, np.where(values > -np.inf, status, INVALID if self.is_complete else status)

    def resolve(
        self, theta: np.ndarray, allowance: float = np.inf, reach: float = _SEARCHING_REACH
    ) -> tuple[float, int]:
        rows, before = theta[None], self.nodes
        if self.given.is_empty:
            self.given.resolve(self.nodes.sizing_points(rows, 1.0), allowance)
        for sizing in range(_MOST_SIZINGS):
            found = self.settled(rows, _MOST_PASSES)
            is_possible = np.isfinite(found.log_integral).all()
            if is_possible:
                self.nodes = before.with_anchors(rows, found.fitted, keeps=True)
            points = self.nodes.sizing_points(rows, reach, found.fitted if is_possible else None)
            if not self.given.resolve(points, allowance) or (sizing and not is_possible):
                break
        return float(found.log_integral.sum()), 0


class PooledSurface(ResolvesInTurn):
    """A `NoisySurface`."""

    is_complete = True

    def __init__(self, given: OnSets | ByParticles, variance: float = SAMPLING_VARIANCE) -> None:
        self.given, self.problem, self.variance, self._salt = given, given.problem, variance, 0
        self.approximation = LaplaceSurface(given)
        self._fitted_to: np.ndarray | None = None
        self._noise = variance

    @property
    def spent(self) -> float:
        return self.given.spent

    @property
    def work(self) -> float:
        return self.given.current.work * self.approximation.nodes.number

    def noise(self) -> float:
        return self._noise

    def is_doubted(self) -> bool:
        return self.given.is_doubted

    def forget(self) -> None:
        """Nothing is kept for one place alone."""

    def fit_to(self, theta: np.ndarray, generator: np.random.Generator, effort: float = 1.0) -> None:
        laplace, variance, scores = self.approximation, self.variance / effort, self.problem.coordinates(theta)
        if self._fitted_to is not None and are_alike(scores, self._fitted_to):
            return
        self._fitted_to, self._salt = scores, int(generator.integers(KEY_RANGE))
        for order, row in enumerate(spread_out(scores, _SIZING_POINTS) if theta.size else [0]):
            with contextlib.suppress(*(ModelError, LimitError) * bool(order)):
                laplace.resolve(theta[row], reach=_SAMPLING_REACH)
        found = laplace.settled(theta, _MOST_PASSES // 3)
        if (is_possible := np.isfinite(found.log_integral).all(axis=1)).any():
            fitted = type(found.fitted)(*(field[is_possible] for field in found.fitted))
            laplace.nodes = laplace.nodes.with_anchors(theta[is_possible], fitted, keeps=False)
        laplace.nodes = laplace.nodes._replace(relevance=laplace.relevance / np.maximum(scores.std(axis=0), 1e-9))
        self._cover(theta, generator, effort)
        pilots = np.repeat(np.resize(theta, (_PILOTS, theta.shape[1])), 2, axis=0)
        self.given.fit_noise(laplace.nodes.sizing_points(pilots[::2], 1.0), generator, _FILTER_SHARE * variance)
        variance *= _FILTER_SHARE / 3 if self.given.current.is_noisy else 1.0
        least = min(_COUNTS[0] * 2 ** (laplace.members.size - 1) * len(laplace.nodes.component_shares), _COUNTS[-1])
        for count in (count for count in _COUNTS if count >= least):
            laplace.nodes = laplace.nodes._replace(number=count)
            values = self.estimator().by_series(pilots, new_keys(generator, len(pilots)))[0]
            with np.errstate(invalid="ignore"):
                gaps = np.where(values[::2] == values[1::2], 0.0, np.minimum(np.abs(values[::2] - values[1::2]), 2.0))
            self._noise = float((gaps**2).sum(axis=1).mean() / 2)
            if self._noise < variance or self.work > _MOST_WORK / 2:
                break

    def _cover(self, theta: np.ndarray, generator: np.random.Generator, effort: float) -> None:
        """Add the sites that nodes from the prior show to be lacking, and size the sets for them."""
        laplace, count = self.approximation, int(scanned_nodes(self.approximation.members.size) * max(effort, 1.0))
        theta = np.resize(theta, (min(_SCANNED_ROWS, rows_for(laplace.nodes, count)), theta.shape[1]))
        for _ in range(_MOST_SIZINGS):
            laplace.nodes = covering(laplace.nodes, self.given.approximate, theta, count, generator)
            points = laplace.nodes.sizing_points(theta[:1], _SAMPLING_REACH)
            if not (laplace.nodes.further and self.given.resolve(points, np.inf)):
                break

    def evaluate(self, theta: np.ndarray, check: bool = True, floor: float = -np.inf) -> Estimates:
        """Unresolved where wider sets, or nodes that were out of reach, could add to the estimate."""
        nodes, parts = self.approximation.nodes, []
        # A point keeps its key, so that a second look at it is no second chance.
        keys = np.array([(zlib.crc32(row.tobytes()) % KEY_RANGE, self._salt) for row in theta], np.int32)
        for rows in batches_of(self.problem, nodes, len(theta)):
            expanded, log_weights, *_ = nodes.drawn(theta[rows], keys[rows])
            found, outer, leaks_anew = self.given.checked(np.concatenate(expanded), node_keys(keys[rows], nodes.number))
            inner, outer, leaks_anew = (x.reshape(log_weights.shape) for x in (found.values, outer, leaks_anew))
            totals, wider = (log_sum(log_weights + x, axis=1) for x in (inner, outer))
            # A node that is out of reach may be as likely as the least likely of those that are not.
            is_unknown = (found.status.reshape(inner.shape) & (TOO_COSTLY | UNSETTLED) != 0) & (outer == -np.inf)
            guessed = np.where(inner > -np.inf, inner, np.inf).min(axis=1, keepdims=True)
            with np.errstate(invalid="ignore", over="ignore"):
                doubted = np.exp(
                    log_weights + np.where(is_unknown, guessed, np.where(leaks_anew, outer, -np.inf)) - wider[:, None]
                )
                is_right = (np.abs(wider - totals).sum(axis=1) < _RESOLVED) & (
                    np.nansum(doubted, axis=1).max(axis=1) < _RESOLVED
                )
            is_invalid = status_of(log_weights + inner, found) == INVALID
            parts.append(
                (
                    wider.sum(axis=1),
                    np.where(is_invalid, INVALID, UNRESOLVED * ~(is_right | self.given.current.is_noisy)),
                )
            )
        values, status = map(np.concatenate, zip(*parts))
        return values, status.astype(np.int32)

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        for reach in (_SAMPLING_REACH, 1.5 * _SAMPLING_REACH):
            self.approximation.resolve(theta, allowance, reach)
            values, status = self.evaluate(theta[None])
            if status[0] != UNRESOLVED:
                return float(values[0]), 0
        raise LimitError(
            "The parameters of some series reach values at which its state sets cost too much. Give the series "
            "parameters a narrower prior, or use method 'particles'."
        )

    def estimator(self, sample: Sample | None = None) -> PooledEstimator:
        return PooledEstimator(self.problem, self.given.current, self.approximation.nodes)
