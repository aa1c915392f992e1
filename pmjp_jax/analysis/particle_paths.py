"""Paths given the data from the particle engine, for a result's draws."""

from collections.abc import Iterator

import numpy as np

from ..data import Data
from ..errors import warn
from ..model import Model
from ..particles import costs
from ..particles.batches import Filters, new_keys
from ..particles.paths import Accepted, choose_filters
from ..particles.replay import Counts, Firings, Jumps, replay
from ..particles.stages import Effort
from ..problem.problem import Problem
from ..results import EFFORT_ATTRIBUTE, KEY_STATS, group_of
from ..results.adapter import InferenceData, groups_of

_NOTABLE_ERROR = 0.01
_TOGETHER = 4 * costs.LANES  # draws whose guides are held at once


class ParticlePaths:
    """`draws` picks from each chain, and `thetas` are the parameters there. The filters run on the whole table."""

    def __init__(
        self,
        model: Model,
        data: Data,
        idata: InferenceData,
        draws: np.ndarray,
        thetas: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.filters, self.labels = Filters(Problem(model, data)), [series.label for series in data.series]
        scores = self.filters.problem.scores
        self.thetas, self._path_keys, accepted = thetas, new_keys(generator, len(thetas)), None
        if not model.series_unknowns:
            self.thetas = scores.evaluable(thetas)
            accepted = _accepted(idata, draws, model.log_prior_at(model.position_of(scores.inside(thetas))))
        self.effort, self.keys, self.error = choose_filters(self.filters, self.thetas, accepted, generator)
        if self.error > _NOTABLE_ERROR:
            warn(
                f"Up to {self.error:.0%} of these paths are not exact draws: the result does not hold its filters, and "
                "more fresh ones would cost too much. Ask for fewer draws, or use a result of `sample`."
            )

    def records(
        self, label: dict[str, int], times: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, int, Counts | Firings | Jumps]]:
        """For the series in `label`, which numbers them: the draws in the lanes, that number, and the record."""
        owners = [label.get(self.labels[series]) for series in self.filters.places.series]
        stages = [stage for stage, owner in enumerate(owners) if owner is not None]
        for first in range(0, len(self.thetas), _TOGETHER):
            rows = np.arange(first, min(first + _TOGETHER, len(self.thetas)))
            lanes = self.thetas[rows], self.keys[rows], self._path_keys[rows]
            for record in replay(self.filters, self.effort, *lanes, stages, times):
                yield rows, owners[record.stage] or 0, record


def _accepted(idata: InferenceData, draws: np.ndarray, log_prior: np.ndarray) -> Accepted | None:
    posterior, stats = group_of(idata, "posterior"), groups_of(idata).get("sample_stats")
    names = (*KEY_STATS, "lp")
    if EFFORT_ATTRIBUTE not in posterior.attrs or stats is None or any(name not in stats for name in names):
        return None
    columns = [stats[name].transpose("chain", "draw").to_numpy() for name in names]
    if columns[0].shape != (posterior.sizes["chain"], posterior.sizes["draw"]):
        return None
    *words, lp = (column[:, draws].ravel() for column in columns)
    return Accepted(Effort.of_text(posterior.attrs[EFFORT_ATTRIBUTE]), np.column_stack(words), lp - log_prior)
