"""The check of fit as a picture."""

import numpy as np
from matplotlib.figure import Figure

from ..analysis.goodness import FitCheck
from ..data import Data
from .style import BLUE, INK, ORANGE, add_legend, panels, plain
from .time_axis import time_axis

_BAND = 1.96  # holds 95% of the scores of a true model
_MOST_COLUMNS = 12


def plot_fit(data: Data, check: FitCheck) -> Figure:
    """The scores of `check`, from `check_fit`, against the times of `data`. Returns a Figure.

    Under a true model they are independent standard normals: 19 in 20 lie in the band, with no pattern.
    """
    by_column = list(check.readings.groupby("column", sort=False))[:_MOST_COLUMNS]
    figure, all_axes = panels(len(by_column), height=2.4)
    for axes, (column, own) in zip(all_axes, by_column):
        x = own["time" if np.ptp(own["time"]) > 0 else "row"]
        axes.axhspan(-_BAND, _BAND, color=BLUE, alpha=0.15, linewidth=0, label="95% of a true model's scores")
        size, is_many = 4 if len(own) < 60 else 2, len(own) > 1000
        axes.plot(x, own["score"], "o", color=INK, markersize=size, alpha=0.4 if is_many else 1, rasterized=is_many)
        for index in own.index.intersection(check.worst.index) if check.complaints else ():
            place = x[index], own["score"][index]
            axes.plot(*place, "o", color=ORANGE, markersize=6, label="fits least")
            axes.annotate(str(own["row"][index]), place, xytext=(4, 2), textcoords="offset points", fontsize=8)
        axes.set_title(plain(column), fontsize=10)
        axes.margins(y=0.15)
        if x.name == "time":
            time_axis(axes, data)
        else:
            axes.set_xlabel("row of the table")
    all_axes[0].set_ylabel("score")
    add_legend(figure)
    return figure
