"""A posterior whose ends need very different state sets."""

import pytest
from problems import assert_below, problem
from scipy import integrate, stats

import pmjp_jax as pmjp

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")


@pytest.mark.slow
def test_the_sets_follow_a_ridge_to_its_end():
    """About 50 were seen at each site: nearly all that were there, or a few of thousands."""
    pair = problem(
        {"series": range(6), "time": 0, "y": [50, 61, 44, 58, 47, 52]},
        species={"N": "poisson(lam)"},
        parameters={"lam": "loguniform(10, 6000)", "p": "beta(0.3, 1)"},
        reactions={"none": "N -> 0 @ 0"},
        observations={"y": "binomial(N, p)"},
    )

    def mass_below(cut):
        return integrate.quad(lambda lam: lam**-1.3 * stats.gamma.cdf(6 * lam, 312.3), 10, cut, points=[52])[0]

    cuts = [100, 500, 2000, 5000]
    result = pmjp.sample(*pair, chains=16, draws=300, progress=False)
    assert_below(result, "lam", cuts, [mass_below(cut) / mass_below(6000) for cut in cuts])
    assert result.attrs["engine"] == "truncation" and result.attrs["notes"] == ""
