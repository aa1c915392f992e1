"""Users' names and labels, made safe to show, and numbers made fit to read."""

import math
from collections.abc import Mapping
from typing import Any

_MOST_DIGITS = 14
_ASSUMED_ESS = 400  # where it could not be measured


def printable(text: object, keep: str = "") -> str:
    """Control characters spelled out, so that a label cannot steer a terminal or break a picture."""
    return "".join(
        character if character.isprintable() or character in keep else ascii(character)[1:-1] for character in str(text)
    )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 or noun.endswith('s') else 's'}"


def rounded(value: float, error: float) -> str:
    """Up to the first digit that the error leaves in doubt, and with two digits at the least."""
    if math.isnan(value):
        return "-"
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.4g}"
    size = math.floor(math.log10(abs(value)))
    last = max(min(math.floor(math.log10(error)), size - 1), size - _MOST_DIGITS)
    return f"{round(value, -last):.{max(-last, 0)}f}" if -5 < size < 7 else f"{value:.{size - last}e}"


def summary_cells(row: Mapping[Any, float]) -> list[str]:
    """One row of the posterior table, with the digits that its Monte Carlo errors support."""
    bulk, tail = (row[name] if row.get(name, math.nan) > 0 else _ASSUMED_ESS for name in ("ess_bulk", "ess_tail"))
    # A quantile's error is as for a normal law with the spread on its own side, so that one long tail blurs no other.
    below, above = (row["50%"] - row["2.5%"]) / 1.96, (row["97.5%"] - row["50%"]) / 1.96
    errors = {
        "mean": row["sd"] / bulk**0.5,
        "sd": row["sd"] / (2 * min(bulk, tail)) ** 0.5,
        "2.5%": 2.67 * below / tail**0.5,
        "50%": 1.25 * math.sqrt(below) * math.sqrt(above) / bulk**0.5 if min(below, above) >= 0 else math.nan,
        "97.5%": 2.67 * above / tail**0.5,
    }
    return [
        rounded(value, errors.get(name, 0.0))
        if name in errors or math.isnan(value)
        else format(value, ".3f" if name == "r_hat" else ".0f")
        for name, value in row.items()
    ]


_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60))


def duration_range(low: float, high: float) -> str:
    unit, length = next((pair for pair in _UNITS if low >= pair[1]), ("second", 1))
    return " to ".join(f"{float(f'{seconds / length:.2g}'):,g}" for seconds in (low, high)) + f" {unit}s"


def duration(seconds: float) -> str:
    for unit, length in _UNITS:
        if seconds >= 1.5 * length:
            return counted(round(seconds / length), unit)
    return counted(max(1, round(seconds)), "second")
