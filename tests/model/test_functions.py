"""Two models share remembered work only if they are the same."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import problem
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.model.description import described, digest_of

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")


def arrivals(rate):
    table = {"time": [0, 2], "X": [0, 10]}
    return problem(table, species={"X": 0}, parameters={"k": "gamma(2, 1)"}, reactions={"a": ("0 -> X", rate)})


def through_a_helper(factors):
    helper = jax.jit(lambda count: jnp.asarray(factors)[jnp.minimum(count, 1).astype(int)])
    return arrivals(lambda v: v["k"] * helper(v["X"]))


@pytest.mark.slow
def test_helpers_that_close_over_different_arrays():
    for factor in (1.0, 5.0):
        draws = pmjp.sample(*through_a_helper(np.full(2, factor)), progress=False)["posterior"]["k"]
        assert float(draws.mean()) == pytest.approx(12 / (1 + 2 * factor), rel=0.03)
    assert through_a_helper(np.ones(2))[0].fingerprint == through_a_helper(np.ones(2))[0].fingerprint


def test_a_rate_that_is_itself_jitted():
    model, data = arrivals(jax.jit(lambda v: 2 * v["k"]))
    assert model.reactions[0].rate.names == ("k",)
    assert pmjp.log_likelihood(model, data, {"k": 3.0}) == pytest.approx(stats.poisson.logpmf(10, 12), abs=1e-9)


def test_a_model_keeps_what_its_function_meant_when_it_was_built():
    scale = [1.0]
    pair = arrivals(lambda v: scale[0] * v["k"])
    scale[0] = 7.0
    assert pmjp.log_likelihood(*pair, {"k": 3.0}) == pytest.approx(stats.poisson.logpmf(10, 6), abs=1e-9)


def test_results_and_checkpoints_with_the_first_releases_fingerprint_are_accepted(tmp_path):
    model, data = through_a_helper(np.ones(2))
    old = digest_of(described(model, lambda function: function.format_1_fingerprint, ()))
    assert old != model.fingerprint and through_a_helper(np.full(2, 3.0))[0].has_fingerprint(old)
    first = pmjp.sample(model, data, draws=50, checkpoint=tmp_path, progress=False)
    with pytest.raises(pmjp.PmjpError, match="another model"):
        pmjp.add_log_likelihood(*through_a_helper(np.full(2, 3.0)), first)
    first["posterior"].attrs["model_fingerprint"] = old
    assert np.isfinite(pmjp.add_log_likelihood(model, data, first)["log_likelihood"]["readings"]).all()

    with np.load(tmp_path / "checkpoint.npz") as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays["header"]))
    header["identity"]["model"] = old
    np.savez(tmp_path / "checkpoint.npz", **arrays | {"header": json.dumps(header)})
    resumed = pmjp.sample(model, data, draws=60, checkpoint=tmp_path, progress=False)
    np.testing.assert_array_equal(resumed["posterior"]["k"][:, :50], first["posterior"]["k"])
