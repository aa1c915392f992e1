"""What a simulation of one series must do: where it stops, under which covariates, and which stops are rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..data import Data, Series, initial_counts
from ..model import Model
from ..model.laws import Law
from .forward import NO_PULSE


class Schedule(NamedTuple):
    stops: np.ndarray
    covariates: np.ndarray  # [stop, input], on the way there
    pulses: np.ndarray  # [stop]: each pulse has a stop of its own, with its row's covariates
    rows: np.ndarray  # the stops that were asked for


def schedule_of(model: Model, series: Series, times: np.ndarray, begin: float) -> Schedule:
    """It also stops wherever a covariate may change, and for the pulses from `begin` until before the last time."""
    is_within = (series.times >= begin) & (series.times < times[-1])
    changes = np.setdiff1d(series.times[is_within], times) if model.inputs else np.zeros(0)
    pulse, row = np.nonzero(series.covariates[:, len(model.inputs) - len(model.pulses) :].T * is_within)
    plain = np.concatenate([times, changes])
    stops, pulses = np.append(plain, series.times[row]), np.append(np.full(len(plain), NO_PULSE), pulse)
    covariates = np.vstack([series.in_force(model, np.searchsorted(series.times, plain)), series.covariates[row]])
    order = np.lexsort((pulses, stops))
    return Schedule(stops[order], covariates[order], pulses[order], np.flatnonzero(order < len(times)))


class Plan(NamedTuple):
    series: Series
    initial: Mapping[str, int | Law]
    schedule: Schedule
    covariates: np.ndarray  # [row, input]
    reported: Mapping[str, np.ndarray]  # [row], for the columns that may have blanks
    since_report: tuple[str, ...] = ()

    @property
    def times(self) -> np.ndarray:
        return self.schedule.stops[self.schedule.rows]


def covariates_at(model: Model, series: Series, times: np.ndarray) -> np.ndarray:
    """As rows at these times would hold them."""
    covariates, last = (
        series.in_force(model, np.searchsorted(series.times, times)),
        np.searchsorted(series.times, times, "right") - 1,
    )
    ordinary, pulses = len(model.covariates), len(model.inputs) - len(model.pulses)
    covariates[:, :ordinary] = series.covariates[np.maximum(last, 0), :ordinary]
    is_own = (series.times[last] == times) & (np.diff(times, append=np.inf) > 0)
    covariates[is_own, pulses:] = series.covariates[last[is_own], pulses:]
    return covariates


def plan_like(model: Model, data: Data, series: Series, times: np.ndarray | None = None) -> Plan:
    """The series' own rows and blanks, or else rows at `times` under its covariates."""
    initial = initial_counts(model, data, series)
    if times is None:
        reported = {column: ~np.isnan(values) for column, values in zip(data.columns, series.readings.T)}
        return Plan(
            series,
            initial,
            schedule_of(model, series, series.times, series.start),
            series.covariates,
            reported,
            data.since_report,
        )
    return Plan(
        series, initial, schedule_of(model, series, times, series.start), covariates_at(model, series, times), {}
    )
