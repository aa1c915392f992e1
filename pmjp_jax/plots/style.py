"""What the plots share: colours, panels, bands, and labels that stay plain text."""

import contextlib
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..display import printable
from ..errors import PmjpError, suggest
from .fonts import legible

BLUE, ORANGE, TEAL, GREY, INK = "#1f6fb2", "#d9730d", "#128a7d", "#8a8f98", "#1b1f24"
LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_LEGEND_INCHES = 1.3  # of one entry
_LONGEST_LABEL = 48


class _ShownFigure(Figure):
    """A notebook displays a bare Figure only after pyplot has been used, unless it can draw itself."""

    def draw(self, renderer: Any) -> None:
        # Text that stays text in an SVG is drawn by the browser, with its own fonts.
        is_text = rcParams["svg.fonttype"] == "none" and "svg" in type(self.canvas).__name__.lower()
        with contextlib.nullcontext() if is_text else legible(self):
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plain(text: object) -> str:
    """A user's words as a label: `$` would otherwise open mathematics."""
    shown = printable(text)
    return (shown if len(shown) <= _LONGEST_LABEL else shown[: _LONGEST_LABEL - 1] + "…").replace("$", r"\$")


def new_figure(width: float, height: float) -> Figure:
    figure = _ShownFigure(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def tidy(axes: Axes, ticks: int = 5) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.ticklabel_format(scilimits=(-3, 5))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
        axis.get_offset_text().set_fontsize(8)
        axis.label.set_fontsize(9)
    return axes


def columns_for(count: int) -> int:
    return 3 if count in (5, 6, 9) else min(count, 4)


def panels(count: int, columns: int | None = None, height: float = 2.4) -> tuple[Figure, list[Axes]]:
    columns = columns or columns_for(count)
    rows = math.ceil(count / columns)
    figure = new_figure(min(10.0, 1.5 + 4.25 * columns), rows * height + 0.4)
    return figure, [tidy(figure.add_subplot(rows, columns, place + 1)) for place in range(count)]


def add_legend(figure: Figure) -> None:
    """One legend under all the panels."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles))
    columns = len(entries) if len(entries) * _LEGEND_INCHES <= figure.get_figwidth() else math.ceil(len(entries) / 2)
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=columns, frameon=False, fontsize=9
    )


def draw_bands(axes: Axes, x: np.ndarray, draws: np.ndarray, colour: str = BLUE, labelled: bool = True) -> None:
    """The median with 50% and 95% intervals of `draws` [draw, x]."""
    lowest, low, median, high, highest = np.quantile(draws, LEVELS, axis=0)
    if np.ptp(x) > 0:
        shapes: list[Any] = [
            *axes.plot(x, median, color=colour, linewidth=1.4),
            axes.fill_between(x, low, high, color=colour, alpha=0.35, linewidth=0),
            axes.fill_between(x, lowest, highest, color=colour, alpha=0.18, linewidth=0),
        ]
    else:
        shapes = [
            *axes.plot(x, median, "_", color=colour, markersize=12),
            axes.vlines(x, low, high, color=colour, alpha=0.35, linewidth=12),
            axes.vlines(x, lowest, highest, color=colour, alpha=0.18, linewidth=12),
        ]
    if labelled:
        for shape, label in zip(shapes, ("median", "50% interval", "95% interval")):
            shape.set_label(label)


def draw_readings(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    axes.plot(
        x, y, "o", color=INK, markersize=4 if len(x) < 60 else 2, label="observed", zorder=3, rasterized=len(x) > 1000
    )


def chosen(asked: Iterable[Any] | None, known: Sequence[str], what: str) -> list[str]:
    """The names that a caller asked for, or else all."""
    names = list(known) if asked is None else [asked] if isinstance(asked, str) else [str(name) for name in asked]
    for name in names:
        if name not in known:
            raise PmjpError(f"There is no {what} '{name}'.{suggest(name, known)}")
    if not names:
        raise PmjpError(f"There is no {what} to plot.")
    return names


def thinned(draws: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced entries along the first axis."""
    return draws[np.linspace(0, len(draws) - 1, min(most, len(draws))).astype(int)]
