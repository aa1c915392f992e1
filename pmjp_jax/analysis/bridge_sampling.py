"""The evidence where no proposal fits, by bridge sampling (Meng and Wong, 1996).

With w = prior * likelihood / proposal, at m draws from the posterior and n from the proposal, the evidence Z solves

    sum over the proposal's draws of m w / (m w + n Z)  =  sum over the posterior's draws of n Z / (m w + n Z).

Every term lies between 0 and 1, so no rare weight can dominate. The two sets of draws need only overlap.
"""

import numpy as np
from scipy import optimize
from scipy.special import expit

from ..results.adapter import mixing_of


def bridged(at_posterior: np.ndarray, at_proposal: np.ndarray) -> tuple[float, float]:
    """log Z and its standard error (Frühwirth-Schnatter, 2004), from log w at [chain, draw] and at [draw]."""
    ratio = np.log(at_posterior.size / len(at_proposal))

    def terms(log_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(at_proposal + ratio - log_evidence), expit(log_evidence - at_posterior - ratio)

    finite = np.concatenate([x[np.isfinite(x)] for x in (at_posterior, at_proposal)])
    value = optimize.brentq(lambda x: np.subtract(*map(np.sum, terms(x))), finite.min() - 50, finite.max() + 50)
    of_proposal, of_posterior = terms(value)
    effective = np.fmin(mixing_of(of_posterior)[0], of_posterior.size)
    variances = (
        x.var() / x.mean() ** 2 / count for x, count in ((of_proposal, len(of_proposal)), (of_posterior, effective))
    )
    return float(value), float(np.sqrt(sum(variances)))
