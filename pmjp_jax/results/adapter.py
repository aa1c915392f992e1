"""All that differs between ArviZ 0.x (`InferenceData`) and 1.x (`xarray.DataTree`). Nothing else imports ArviZ."""

import functools
import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module, metadata
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr

from ..errors import PmjpError

InferenceData = Any


_SHOWS_RESULTS = ContextVar("shows_results", default=True)


@contextmanager
def as_plain_trees() -> Iterator[None]:
    """For a caller that hands no result to the user. ArviZ 0.x takes seconds to import, and trees do not need it."""
    token = _SHOWS_RESULTS.set(False)
    try:
        yield
    finally:
        _SHOWS_RESULTS.reset(token)


def _uses_trees() -> bool:
    return not (_SHOWS_RESULTS.get() and _has_old_arviz())


@functools.cache
def _has_old_arviz() -> bool:
    return metadata.version("arviz").startswith("0.")


@functools.cache
def _old_arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            return import_module("arviz")
        except OSError:  # it leaves a daily stamp in the user's cache, which may be read-only
            with _temporary_home():
                return import_module("arviz")


def _statistics() -> Any:
    """ArviZ's diagnostics on plain arrays. They are a package of their own, which serves both lines."""
    return import_module("arviz_stats.base").array_stats


@contextmanager
def _temporary_home() -> Iterator[None]:
    before = {name: os.environ.get(name) for name in ("HOME", "XDG_CACHE_HOME")}
    with tempfile.TemporaryDirectory(prefix="pmjp-") as folder:
        os.environ.update(dict.fromkeys(before, folder))
        try:
            yield
        finally:
            for name, value in before.items():
                os.environ.pop(name) if value is None else os.environ.update({name: value})


def require_arviz() -> None:
    """So that a broken installation shows before a run, and not after it."""
    try:
        _statistics()
        if not _uses_trees():
            _old_arviz()
    except (ImportError, OSError) as error:
        raise PmjpError(f"ArviZ, which holds the result, cannot be imported: {error}. Install it again.") from None


def from_groups(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> InferenceData:
    if _uses_trees():
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=dict(attrs)), **groups})
    return _old_arviz().InferenceData(attrs=dict(attrs), **groups)


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataTree):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    if hasattr(idata, "add_groups"):
        return {name: idata[name] for name in idata.groups()}
    raise PmjpError(f"Expected the result of pmjp.sample or pmjp.load_result, not a {type(idata).__name__}.")


def group_of(idata: InferenceData, name: str) -> xr.Dataset:
    """One group, as a plain Dataset under either line."""
    groups = groups_of(idata)
    if name not in groups:
        raise PmjpError(f"The result has no group '{name}'. It has: {', '.join(groups) or 'none'}.")
    return groups[name]


def add_group(idata: InferenceData, name: str, dataset: xr.Dataset) -> None:
    """Add a group in place, replacing any of the same name."""
    if isinstance(idata, xr.DataTree):
        idata[name] = xr.DataTree(dataset)
        return
    if name in groups_of(idata):
        delattr(idata, name)
    idata.add_groups({name: dataset})


def set_attributes(idata: InferenceData, attrs: Mapping[str, Any]) -> None:
    """On the result and on its posterior."""
    idata.attrs = dict(idata.attrs) | dict(attrs)
    idata["posterior"].attrs.update(attrs)


def mixing_of(draws: np.ndarray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and R-hat of [chain, draw] values. NaN where they are too few, or all the same."""
    chains, length = draws.shape
    if length < 4 or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return np.nan, np.nan, np.nan

    def measure(name: str, values: np.ndarray, **options: Any) -> float:
        with np.errstate(all="ignore"):
            return float(getattr(_statistics(), name)(values, chain_axis=0, draw_axis=1, **options))

    # ArviZ wants two chains for R-hat; the halves of a lone chain still show a drift.
    compared = draws if chains > 1 else draws[0, length % 2 :].reshape(2, -1)
    return (
        measure("ess", draws, method="bulk"),
        measure("ess", draws, method="tail", prob=(0.05, 0.95)),
        measure("rhat", compared) if compared.shape[1] >= 4 else np.nan,
    )
