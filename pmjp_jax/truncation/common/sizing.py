"""Grow a common set until its bound is small at some parameters."""

import contextlib
from collections.abc import Callable

import numpy as np

from ...cache import CACHE
from ...data import Data
from ...errors import PmjpError
from ...limits import current_limits
from ...model import Model
from ...problem.lattice import Box
from ...problem.segments import Problem
from ..sets import growth
from ..sets.box_spaces import SpaceBuilder
from ..sets.equilibrium import far_reach, probe_for_other_laws
from ..sets.feasibility import initial_guess
from . import costs
from .beginnings import Settled
from .filter import Care, solve
from .schedule import Schedule, Unsuited
from .space import CommonSpace

Spend = Callable[[CommonSpace, float], None]  # told of each solve and its work beforehand, and raises to refuse it


class Sizing:
    """`spaces` are nested, and only ever added to."""

    def __init__(self, schedule: Schedule, theta: np.ndarray) -> None:
        network = schedule.network
        parameters = {name: float(value) for name, value in network.parameters(theta).items()}
        starts = np.vstack([initial_guess(network, group, parameters) for group in schedule.starts])
        counts = np.vstack([starts, schedule.counts_read(starts[0])])
        counts[0, len(network.model.species) :] = 0
        self.spaces, self.is_fine = [CommonSpace(schedule, Box.around(counts, growth.FIRST_MARGIN))], False
        self._is_probed = False
        self.explains_nothing = False  # the data were impossible on the last set that was solved

    def start_wide(self) -> None:
        """A pass over a long series costs about the same on any small set, so one that fails is all waste."""
        (space,) = self.spaces
        if len(space.schedule.stages) >= costs.LONG_SERIES and len(space.states) <= costs.SMALL_SET:
            with contextlib.suppress(Unsuited):
                wide = space.widened(space.open_faces, growth.LONG_STEP)
                self.spaces = [wide if len(wide.states) <= 2 * costs.SMALL_SET else space]

    def fit(self, theta: np.ndarray, level: int, tolerance: float, spend: Spend) -> tuple[float, int]:
        """The log-likelihood, and the first level from `level` on at which its error is within the tolerance.

        Raises ModelError where there is no stationary law.
        """
        while True:
            space = self.spaces[level]
            spend(space, space.work(theta))
            found = solve(space, theta[None], Care(True, self.is_fine, is_strict=True))
            if found.status[0]:
                raise Undefined(int(found.status[0]))
            pressure, box = np.nan_to_num(found.pressure[0], nan=np.inf), self._far_reach(space, theta)
            self.explains_nothing = found.log_likelihood[0] == -np.inf
            is_sure = found.error[0] < tolerance and not self.explains_nothing
            if is_sure and box == space.box:
                self._probe(space)
                return float(found.log_likelihood[0]), level
            if not is_sure and not pressure[:-1].max(initial=0.0) > pressure[-1]:
                if self.is_fine:
                    raise Unsuited
                self.is_fine = True
                continue
            level += 1
            if level == len(self.spaces):
                self.spaces.append(
                    CommonSpace(space.schedule, box if is_sure else box.joined(_pushed(space, pressure)))
                )

    @staticmethod
    def _far_reach(space: CommonSpace, theta: np.ndarray) -> Box:
        """A deep valley would hide a further mode of a stationary law from the leak."""
        network, box = space.schedule.network, space.box
        for one in space.beginnings:
            if isinstance(one, Settled) and one.open_faces.any():
                log_law = np.full(len(one.space.states), -np.inf)
                with np.errstate(all="ignore"):
                    law, leak, _ = one.at(theta[None], True)
                    log_law[one.order] = np.log(np.maximum(law[:, 0], 1e-300))
                values = network.parameters(theta) | dict(zip(network.context, one.covariates))
                box = box.joined(far_reach(network, one.space, log_law, values, leak[:, 0] > costs.SIZING_ERROR))
        return box

    def _probe(self, space: CommonSpace) -> None:
        for one in () if self._is_probed else space.beginnings:
            if isinstance(one, Settled):
                probe_for_other_laws(SpaceBuilder(space.schedule.network), one.group, one.space)
        self._is_probed = True


class Undefined(Unsuited):
    """The model is undefined at these parameters, or its rates are too fast to square."""

    def __init__(self, status: int) -> None:
        self.status = status


def _pushed(space: CommonSpace, pressure: np.ndarray) -> Box:
    by_face = np.zeros(len(space.open_faces))
    by_face[space.faces] = pressure[:-1]
    share = np.where(by_face > costs.LARGE_PRESSURE, growth.LONG_STEP, growth.STEP)
    is_pushed = (by_face >= min(costs.LESSER_FACE * by_face.max(), costs.LARGE_PRESSURE)) & (by_face > 0)
    return space.box.widened(is_pushed, share, space.schedule.network.reach)


def schedule_of(model: Model, data: Data) -> Schedule:
    """Remembered, since an optimiser asks for many likelihoods of one table."""

    def build() -> Schedule | None:
        try:
            return Schedule(Problem(model, data)) if Schedule.could_serve(model) else None
        except Unsuited:
            return None

    if (schedule := CACHE.schedules.get((model.fingerprint, data.fingerprint), build)) is None:
        raise Unsuited
    return schedule


def bounded_log_likelihood(model: Model, data: Data, theta: np.ndarray) -> float:
    """Raises Unsuited in any doubt, and where fitted sets would be sooner."""

    def spend(space: CommonSpace, work: float) -> None:
        ahead = work * (costs.STILL_TO_GROW if sizing.explains_nothing else 1)
        if work > current_limits().work or ahead > space.fitted_work(theta, costs.FITTED_SIZING_ALONE):
            raise Unsuited

    try:
        sizing = Sizing(schedule_of(model, data), theta)
        sizing.start_wide()
        return sizing.fit(theta, 0, costs.EXACT_ERROR, spend)[0]
    except PmjpError:
        raise Unsuited from None
