"""Model files."""

import tomllib
from os import PathLike
from pathlib import Path

from .model import Model


def load_model(path: str | PathLike[str]) -> Model:
    """Read a model from a TOML file."""
    return Model(**tomllib.loads(Path(path).read_text()))
