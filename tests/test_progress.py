"""What a slow call shows."""

import time

import pmjp_jax as pmjp
from pmjp_jax import progress


@progress.shows("working")
def work(steps):
    for done in range(steps):
        progress.show("counting", done, 1000)
        time.sleep(0.01)


def test_a_quick_call_is_silent(capsys):
    work(3)
    assert not capsys.readouterr().err


def test_a_slow_call_shows_its_phase_and_the_time_left_unless_told_not_to(capsys, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0.0)
    work(3)
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == ["working ...", "counting ..."] and lines[-1].endswith(" left")
    with pmjp.no_progress():
        work(3)
    assert not capsys.readouterr().err
