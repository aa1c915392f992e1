"""Which engine runs."""

import json

import numpy as np
import pytest
from problems import problem, queue

import pmjp_jax as pmjp
from pmjp_jax.cache import CACHE
from pmjp_jax.likelihood import choice, engine
from pmjp_jax.sampling import sample

pytestmark = pytest.mark.filterwarnings("ignore:(The chains|There are|Chain)")


class Compared(Exception):
    pass


def comparing(*_):
    raise Compared


def test_a_small_problem_compiles_no_filter(monkeypatch):
    monkeypatch.setattr(choice, "ParticleSurface", comparing)
    CACHE.engines.clear()
    attrs = pmjp.sample(*queue(), draws=50, progress=False).attrs
    assert (attrs["engine"], attrs["engine_reason"]) == ("truncation", "its state sets are small")


def test_a_first_guess_that_is_far_too_cheap_is_caught_at_the_peak(monkeypatch):
    """The guess comes from the net changes, but a prior that insists on a fast turnover makes them cost far more."""
    model, data = problem(
        {"time": [0, 1], "X": [40, 41]},
        species={"X": 40},
        parameters={"k": "lognormal(3, 0.3)"},
        reactions={"birth": "X -> 2 X @ k * X", "death": "X -> 0 @ k * X"},
    )
    monkeypatch.setattr(choice, "starting_points", lambda _: np.array([[-20.0]]))
    monkeypatch.setattr(engine, "on_either_engine", lambda *both: choice.on_either_engine(*both, small_work=1e5))
    monkeypatch.setattr(choice, "compare_engines", comparing)
    with pytest.raises(Compared):
        pmjp.sample(model, data, progress=False)


def test_a_checkpoint_that_names_no_engine_stays_on_state_sets(tmp_path, monkeypatch):
    pmjp.sample(*queue(), draws=50, checkpoint=tmp_path, progress=False)
    with np.load(tmp_path / "checkpoint.npz") as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays.pop("header")))
    assert header.pop("engine") == "truncation"
    np.savez(tmp_path / "checkpoint.npz", header=json.dumps(header), **arrays)
    monkeypatch.setattr(sample, "tune_cheaper", comparing)
    assert pmjp.sample(*queue(), draws=80, checkpoint=tmp_path, progress=False).attrs["engine"] == "truncation"
