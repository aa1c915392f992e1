"""The audit fires on runs that are broken on purpose, says where, and is quiet otherwise."""

import dataclasses
import shutil
import warnings

import jax
import numpy as np
import pytest
from problems import assert_posterior, problem, queue, queue_truth
from scipy import stats
from tight import tight_roulette

import pmjp_jax as pmjp
from pmjp_jax.cache import Store
from pmjp_jax.kernels.independence import build_auto
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.sampling import sample
from pmjp_jax.warm_up.audit import audit
from pmjp_jax.warm_up.mixture import FREEDOM
from pmjp_jax.warm_up.tuning import Tuning


def with_shrunken_sets():
    tuning = tune(*queue())
    roulette = tight_roulette(tuning.problem, np.array([1.5, 0.6]), (2.0, 1.0), chance=1e-6)
    return dataclasses.replace(tuning, estimator=roulette, built=Store())


class StartsAtThePeak(Tuning):
    def starts(self, seed, chains):
        return np.tile(self.problem.model.theta_at(self.best), (chains, 1))


def with_a_narrow_proposal():
    tuning = tune(*queue())
    mixture = tuning.proposal.mixture
    peak = tuning.problem.scores.of_position(tuning.best)
    centres, freedom = peak + 0.2 * (mixture.centres - peak), np.full_like(mixture.freedom, FREEDOM)
    narrow = mixture.widened(0.2)._replace(centres=centres, freedom=freedom)
    return StartsAtThePeak(
        tuning.new_surface,
        0,
        tuning.exploration,
        tuning.estimator,
        tuning.proposal._replace(mixture=narrow),
        tuning.efficiency,
    )


def tuned_as(tuning, monkeypatch):
    monkeypatch.setattr(sample, "tune", lambda *_: tuning)
    monkeypatch.setattr(sample, "tune_cheaper", lambda *_: (tuning, ""))


BROKEN = [
    (with_shrunken_sets, "higher values of (k|mu).*needs larger state sets"),
    (with_a_narrow_proposal, "values of (k|mu).*too seldom"),
]


def test_a_sound_run_passes_in_silence(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error", pmjp.PmjpWarning)
        result = pmjp.sample(*queue(), progress=False)
    assert result.attrs["missed_mass"] < 0.005 and 0 < result.attrs["missed_mass_error"] < 0.01
    assert result.attrs["restarts"] == 0


@pytest.mark.parametrize(("broken", "message"), BROKEN)
def test_a_broken_run_starts_again(broken, message, monkeypatch):
    tuning = broken()
    tuned_as(tuning, monkeypatch)
    result = pmjp.sample(*queue(), chains=16, draws=400, progress=False)
    assert result.attrs["restarts"] == 1 and result.attrs["missed_mass"] < 0.01
    assert_posterior(result, queue_truth())


@pytest.mark.filterwarnings("ignore:(The chains|There are|Chain)")
@pytest.mark.parametrize(("broken", "message"), BROKEN)
def test_a_users_kernel_is_only_warned_of(broken, message):
    with pytest.warns(pmjp.PmjpWarning, match=f"audit estimates.*{message}"):
        result = pmjp.sample(*queue(), build_auto(broken()), init={"k": 4.0, "mu": 1.2}, progress=False)
    assert result.attrs["restarts"] == 0 and result.attrs["missed_mass"] > 0.1


@pytest.mark.filterwarnings("ignore:(The chains|There are|Chain)")
def test_a_checkpoint_follows_a_restart_and_is_never_discarded(tmp_path, monkeypatch):
    tuning = with_shrunken_sets()
    tuned_as(tuning, monkeypatch)
    pmjp.sample(*queue(), draws=300, checkpoint=tmp_path, progress=False)
    resumed, unbroken = (pmjp.sample(*queue(), checkpoint=folder, progress=False) for folder in (tmp_path, None))
    np.testing.assert_array_equal(resumed["posterior"]["k"], unbroken["posterior"]["k"])

    shutil.rmtree(tmp_path)
    with monkeypatch.context() as patch, pytest.warns(pmjp.PmjpWarning, match="audit estimates"):
        patch.setattr("pmjp_jax.warm_up.budgets.RESTARTS", 0)
        first = pmjp.sample(*queue(), draws=300, checkpoint=tmp_path, progress=False)
    with pytest.warns(pmjp.PmjpWarning, match="audit estimates"):
        resumed = pmjp.sample(*queue(), checkpoint=tmp_path, progress=False)
    np.testing.assert_array_equal(resumed["posterior"]["k"][:, :300], first["posterior"]["k"])


def arrivals():
    """The posterior is Gamma(12, 3)."""
    table = {"time": [0, 2], "X": [0, 10]}
    return problem(table, species={"X": 0}, parameters={"k": "gamma(2, 1)"}, reactions={"a": "0 -> X @ k"})


@pytest.mark.parametrize(("kept", "direction"), [((0, 0.95), "higher"), ((0.2, 1), "lower"), ((0, 1), None)])
def test_the_estimate_is_the_mass_that_was_cut_off(kept, direction):
    draws = stats.gamma.ppf(np.random.default_rng(0).uniform(*kept, (4, 2000, 1)), 12, scale=1 / 3)
    with jax.enable_x64(True):
        verdict = audit(tune(*arrivals()), None, draws)
    assert abs(verdict.missed_mass - (1 - np.ptp(kept))) < 4 * verdict.standard_error + 0.005
    assert [f"{direction} values of k" in message for message in verdict.warnings] == [True] * bool(direction)


@pytest.mark.filterwarnings("ignore:(The chains|There are|Chain)")
@pytest.mark.slow
def test_mass_that_cannot_be_afforded_is_reported(tmp_path):
    """Every rate above about 3 explains the data alike, and half of those are past what any solver can reach."""
    pair = problem(
        {"time": [0, 1, 2], "A": [1, 0, 1]},
        species={"A": 1, "B": 0},
        parameters={"k": "loguniform(1e-3, 1e18)"},
        reactions={"flip": "A -> B @ k * A", "flop": "B -> A @ k * B"},
    )
    with pytest.warns(pmjp.PmjpWarning, match="higher values of k.*too costly.*priors"):
        result = pmjp.sample(*pair, progress=False)
    assert 0.3 < result.attrs["missed_mass"] < 0.7
