"""Users' names and labels, made safe to show, and numbers made fit to read."""

import math
from collections.abc import Mapping
from typing import Any


def printable(text: object, keep: str = "") -> str:
    """Control characters spelled out, so that a label cannot steer a terminal or break a picture."""
    return "".join(
        character if character.isprintable() or character in keep else ascii(character)[1:-1] for character in str(text)
    )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 or noun.endswith('s') else 's'}"


def summary_cells(row: Mapping[Any, float]) -> list[str]:
    """One row of the posterior table, with enough digits to tell its quantiles apart."""
    ratio = abs(row["mean"]) / row["sd"] if row["sd"] > 0 else 1.0
    digits = min(max(4, 2 + math.ceil(math.log10(ratio))), 12) if 0 < ratio < math.inf else 4
    formats = {"sd": ".3g", "ess_bulk": ".0f", "ess_tail": ".0f", "r_hat": ".3f"}
    return [
        "-" if math.isnan(value) else format(value, formats.get(name, f".{digits}g")) for name, value in row.items()
    ]


def duration(seconds: float) -> str:
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 1.5 * length:
            return counted(round(seconds / length), unit)
    return counted(max(1, round(seconds)), "second")
