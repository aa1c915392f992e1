"""Work that is done ahead on a spare core changes nothing but the wait."""

import threading

import numpy as np
import pytest
from problems import forget_all_but_programs, queue

import pmjp_jax as pmjp
from pmjp_jax.cache import Store
from pmjp_jax.devices import CORES_VARIABLE, meanwhile


def test_one_core_and_two_give_the_same_draws_and_audit(monkeypatch):
    results = []
    for cores in "12":
        monkeypatch.setenv(CORES_VARIABLE, cores)
        forget_all_but_programs()
        results.append(pmjp.sample(*queue(), seed=3, progress=False)["posterior"])
    np.testing.assert_allclose(results[0]["k"], results[1]["k"], rtol=1e-9)
    assert results[0].attrs["missed_mass_error"] == pytest.approx(results[1].attrs["missed_mass_error"], rel=1e-6)


@pytest.mark.parametrize("fails", [False, True])
def test_a_value_is_built_once_and_a_failure_is_met_by_whoever_asks(fails, monkeypatch):
    monkeypatch.setenv(CORES_VARIABLE, "2")
    store, has_begun, may_end, builders = Store(), threading.Event(), threading.Event(), []

    def build():
        builders.append(threading.current_thread().name)
        has_begun.set()
        assert may_end.wait(60)
        return 1 / (not fails)

    with meanwhile(lambda: store.get("slow", build)):
        assert has_begun.wait(60) and store.get("other", lambda: 5) == 5
        may_end.set()
        if fails:
            with pytest.raises(ZeroDivisionError):
                store.get("slow", build)
        else:
            assert store.get("slow", build) == 1
    assert builders == ["pmjp-ahead", *[threading.current_thread().name] * fails]
