"""Mixtures of Student-t distributions."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

FREEDOM = 16  # of fitted components, and the most of any
_CACHED_FLOATS = 500_000  # many points are taken in parts, whose offsets from all the centres stay in the cache


class Mixture(NamedTuple):
    shares: np.ndarray  # [component]
    centres: np.ndarray  # [component, unknown]
    factors: np.ndarray  # [component, unknown, unknown]: Cholesky factors of the scale matrices
    freedom: np.ndarray  # [component]

    def widened(self, factor: float) -> "Mixture":
        return self._replace(factors=self.factors * factor)

    def lengthened(self, factor: float) -> "Mixture":
        """Each component stretched along its longest axis, which on a ridge is the way on."""
        axes, lengths, _ = np.linalg.svd(self.factors)
        lengths[:, 0] *= factor
        upper: Any = np.linalg.qr((axes * lengths[:, None]).swapaxes(1, 2), mode="r")
        return self._replace(factors=upper.swapaxes(1, 2) * np.sign(upper.diagonal(axis1=1, axis2=2))[:, None])

    @property
    def normals_needed(self) -> int:
        return self.centres.shape[1] + FREEDOM + 1

    def transform(self, normals: Any, xp: ModuleType = np) -> Any:
        """Draws, from `normals_needed` standard normals along the last axis."""
        size = self.centres.shape[1]
        component = (normals[..., :1] > ndtri(np.minimum(np.cumsum(self.shares)[:-1], 1.0))).sum(axis=-1)
        freedom = xp.asarray(self.freedom)[component][..., None]
        squares = xp.where(np.arange(FREEDOM) < freedom, normals[..., size + 1 :] ** 2, 0.0).sum(-1, keepdims=True)
        if xp is np:  # a factor for each draw could fill the memory
            direction = np.empty((*component.shape, size))
            for number in np.unique(component):
                direction[component == number] = normals[component == number][:, 1 : size + 1] @ self.factors[number].T
        else:
            direction = (xp.asarray(self.factors)[component] * normals[..., None, 1 : size + 1]).sum(axis=-1)
        return xp.asarray(self.centres)[component] + direction * xp.sqrt(freedom / squares)

    def draw(self, generator: np.random.Generator, count: int) -> np.ndarray:
        return self.transform(generator.standard_normal((count, self.normals_needed)))

    def distances(self, points: Any, whiten: np.ndarray | None = None) -> Any:
        """Squared, [..., component]. `whiten` holds the inverses of the factors, if they are at hand."""
        # All components in one product: about the first centre, so that rounding does not swamp a narrow one.
        whiten, size = np.linalg.inv(self.factors) if whiten is None else whiten, self.centres.shape[1]
        offsets = np.einsum("kij,kj->ki", whiten, self.centres - self.centres[0]).ravel()
        white = (points - self.centres[0]) @ whiten.reshape(-1, size).T - offsets
        return (white**2).reshape(*points.shape[:-1], len(whiten), size) @ np.ones(size)

    def log_terms(self, distances: Any, xp: ModuleType = np) -> Any:
        size, freedom = self.centres.shape[1], self.freedom
        constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)
        constant += np.log(self.shares) - np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return constant - (freedom + size) / 2 * xp.log1p(distances / freedom)

    def log_density(self, points: Any, xp: ModuleType = np) -> Any:
        if xp is np and points.ndim == 2 and len(points) > (rows := max(_CACHED_FLOATS // self.centres.size, 64)):
            whiten, parts = np.linalg.inv(self.factors), np.array_split(points, len(points) // rows)
            return np.concatenate([self._log_density(part, np, whiten) for part in parts])
        return self._log_density(points, xp)

    def slope(self, points: np.ndarray) -> np.ndarray:
        """Of the log density, at rows of points."""
        distances, size = self.distances(points), self.centres.shape[1]
        terms = self.log_terms(distances)
        belongs = np.exp(terms - terms.max(axis=1, keepdims=True))
        pulls = belongs / belongs.sum(axis=1, keepdims=True) * (self.freedom + size) / (self.freedom + distances)
        precisions = np.linalg.inv(self.factors @ self.factors.swapaxes(1, 2))
        return (pulls.T[..., None] * ((self.centres[:, None] - points) @ precisions)).sum(axis=0)

    def _log_density(self, points: Any, xp: ModuleType, whiten: np.ndarray | None = None) -> Any:
        terms = self.log_terms(self.distances(points, whiten), xp)
        peak = terms.max(axis=-1)
        return peak + xp.log(xp.exp(terms - peak[..., None]).sum(axis=-1))


def around(centres: Any, covariances: Any, freedom: int = 6) -> Mixture:
    """Equal components."""
    count = len(centres)
    return Mixture(
        np.full(count, 1 / count), np.array(centres), np.linalg.cholesky(covariances), np.full(count, freedom)
    )


def mixed(parts: Sequence[Mixture], shares: Sequence[float]) -> Mixture:
    joined = Mixture(*map(np.concatenate, zip(*parts)))
    return joined._replace(
        shares=np.concatenate([share / sum(shares) * part.shares for part, share in zip(parts, shares)])
    )
