"""What an SBML document says beyond the tables of a model. It is no part of a model's fingerprint."""

from collections.abc import Mapping
from typing import NamedTuple


class Imported(NamedTuple):
    has_amounts: bool = False  # some initial counts are the document's, which hold at time 0
    formulas: Mapping[str, tuple[str, frozenset[str]]] = {}  # by species: its initial count's formula, and its names
    built_in: Mapping[str, str] = {}  # by parameter: what its value went into, so that it cannot be overridden
