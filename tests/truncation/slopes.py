"""The filter's adjoint, as the pure functions reach it."""

import jax

from pmjp_jax.truncation.programs import log_factors_by_level, total


def with_slopes(layout, thetas):
    """The log-likelihoods on level 0, and their slopes [row, unknown]."""

    def summed(theta):
        values = total(layout.table, log_factors_by_level(layout, theta.T, 1, 0, 0)[0][0])
        return values.sum(), values

    slopes, values = jax.device_get(jax.jit(jax.grad(summed, has_aux=True))(thetas))
    return values, slopes
