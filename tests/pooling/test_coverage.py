"""A series' own parameter with two modes: the nodes cover both, and the audit sees it when they do not."""

import numpy as np
import pytest
from problems import assert_mean, forget_all_but_programs, problem
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.pooling import surface

READINGS = np.array([[0.93, 0.08], [-0.1, 0.9]])  # of a cosine and a sine. The first series' angle is near 0


def angles(noise=0.15):
    return problem(
        {"series": ["a", "b"], "time": 0, "c": READINGS[:, 0], "s": READINGS[:, 1]}, species={"X": 0},
        parameters={"noise": noise}, series_parameters={"angle": "uniform(0, 2 * pi)"},
        observations={"c": "normal(cos(angle), noise)", "s": "normal(sin(angle), noise)"},
    )  # fmt: skip


def share_at_the_far_end(noises, log_prior=0.0):
    angle, noise = (np.arange(4000) + 0.5) / 4000 * 2 * np.pi, np.reshape(noises, (-1, 1, 1))
    terms = stats.norm.pdf(READINGS[:, :1], np.cos(angle), noise) * stats.norm.pdf(
        READINGS[:, 1:], np.sin(angle), noise
    )
    mass = (np.exp(log_prior) * terms[:, 1].sum(axis=1)) @ terms[:, 0]
    return mass[angle > np.pi].sum() / mass.sum()


@pytest.mark.filterwarnings("error::pmjp_jax.errors.PmjpWarning")
def test_a_peak_at_both_ends_of_the_scale():
    result = pmjp.sample(*angles(), progress=False)
    assert_mean(result["posterior"]["angle"].sel(series="a").to_numpy().ravel() > np.pi, share_at_the_far_end(0.15))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::pmjp_jax.errors.PmjpWarning")
def test_the_same_beside_a_shared_unknown():
    result, noises = pmjp.sample(*angles("gamma(20, 130)"), chains=16, progress=False), np.linspace(0.02, 0.5, 200)
    expected = share_at_the_far_end(noises, stats.gamma.logpdf(noises, 20, scale=1 / 130))
    assert_mean((result["posterior"]["angle"].sel(series="a") > np.pi).mean("draw"), expected)


@pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")
@pytest.mark.parametrize("noise", [0.15, pytest.param("gamma(20, 131)", marks=pytest.mark.slow)])
def test_the_audit_sees_a_mode_that_the_nodes_lack(noise, monkeypatch):
    monkeypatch.setattr(surface, "covering", lambda nodes, *_: nodes)
    monkeypatch.setattr(surface, "_COUNTS", (6, 24))  # or it would try to make up for that with thousands
    with pytest.warns(pmjp.PmjpWarning, match=r"missing from these draws. That part, at angle\[a\] around [56]\."):
        result = pmjp.sample(*angles(noise), draws=10, progress=False)
    forget_all_but_programs()
    attrs, expected = result["posterior"].attrs, share_at_the_far_end(0.15)
    # Beside a shared unknown, the audit also reports what such poor nodes do to that.
    assert expected - 4 * attrs["missed_mass_error"] < attrs["missed_mass"] < (expected + 0.1 if noise == 0.15 else 1)
