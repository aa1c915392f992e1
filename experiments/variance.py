"""Table 1 of the paper: the coefficient of variation of the log-likelihood estimate, on Lotka-Volterra."""

from collections.abc import Sequence

import numpy as np

from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation.roulette import telescope
from pmjp_jax.truncation.sets.growth import TUNING
from pmjp_jax.truncation.sets.nested import PaperTruncations
from pmjp_jax.truncation.sets.projection import Projection
from pmjp_jax.truncation.stopping import Paper

from . import paper
from .tables import print_header, print_row

ESTIMATES = 1000


def main(arguments: Sequence[str] | None = None) -> None:
    options = paper.parse(__doc__, arguments)
    model, data = paper.load("lotka_volterra", options.data)
    problem, generator = Problem(model, data), np.random.default_rng(0)
    truncations, projection = PaperTruncations(problem), Projection(problem, TUNING)
    laws = [Paper(a) for a in (0.95, 0.75, 0.2)]
    shape = (20 if options.quick else ESTIMATES, len(problem.segments))
    levels = [law.level_at(generator.standard_exponential(shape)) for law in laws]

    print_header("rates × 10⁴", *(f"a = {law.a} ({drawn.mean():.1f} levels)" for law, drawn in zip(laws, levels)))
    for params in [paper.true_rates("lotka_volterra"), *paper.prior_draws(model, 0 if options.quick else 9)]:
        theta = model.bind(params)[1]
        # Each level is solved once; the estimates differ only in the levels that they draw.
        solved = [projection.log_factors_in(truncations.spaces(level), theta) for level in range(np.max(levels) + 1)]
        by_segment = np.array(solved).T[problem.segment_factors]
        estimates = [telescope(by_segment, drawn, law).sum(axis=1) for law, drawn in zip(laws, levels)]
        print_row(", ".join(f"{1e4 * rate:.1f}" for rate in theta), *(f"{x.std() / -x.mean():.1e}" for x in estimates))


if __name__ == "__main__":
    main()
