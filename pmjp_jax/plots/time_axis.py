"""The axis of time, with its unit, or with the calendar where the table has dates."""

import datetime
import warnings
from collections.abc import Sequence
from typing import Any

from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator

from ..data import Data
from .style import plain

_PER_DAY = 86_400_000


class _Calendar:
    """Times stay numbers in the table's unit, so that a user can draw more on the same axes."""

    def __init__(self, origin: datetime.datetime, unit: datetime.timedelta) -> None:
        self.origin, self.days = dates.date2num(origin.replace(tzinfo=None)), unit / datetime.timedelta(days=1)
        self.locator = dates.AutoDateLocator(datetime.UTC, minticks=3, maxticks=6)
        self.formatter = dates.ConciseDateFormatter(self.locator, datetime.UTC)


class _DateLocator(Locator):
    def __init__(self, calendar: _Calendar) -> None:
        self.calendar = calendar

    def __call__(self) -> Any:
        assert self.axis is not None
        own = self.calendar
        low, high = sorted(own.origin + own.days * limit for limit in self.axis.get_view_interval())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "AutoDateLocator was unable")  # it then takes the nearest spacing
            ticks = own.locator.tick_values(*dates.num2date([low, high], datetime.UTC))
        return [(tick - own.origin) / own.days for tick in ticks if low <= tick <= high]


class _DateFormatter(Formatter):
    def __init__(self, calendar: _Calendar) -> None:
        self.calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.calendar.formatter.format_data_short(self.calendar.origin + self.calendar.days * x)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        own = self.calendar
        # Rounded to a millisecond, or midnight could fall on the day before.
        moments = [round((own.origin + own.days * x) * _PER_DAY) / _PER_DAY for x in values]
        return own.formatter.format_ticks(moments) if moments else []

    def get_offset(self) -> str:
        return self.calendar.formatter.get_offset()


def time_axis(axes: Axes, data: Data, labelled: bool = True) -> None:
    label = data.time_column
    if data.origin is not None:
        calendar = _Calendar(data.origin, data.unit)
        axes.xaxis.set_major_locator(_DateLocator(calendar))
        axes.xaxis.set_major_formatter(_DateFormatter(calendar))
        label = "date"
    elif data.time_unit and "(" not in label and label.casefold().removesuffix("s") + "s" != data.unit_name:
        label += f" ({data.unit_name})"
    if labelled:
        axes.set_xlabel(plain(label))
