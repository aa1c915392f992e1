"""Table 1 of the paper: the coefficient of variation of the log-likelihood estimate, on Lotka-Volterra."""

from collections.abc import Sequence

import numpy as np

from pmjp_jax.limits import current_limits
from pmjp_jax.precision import in_float64
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation.growth import TUNING, grow
from pmjp_jax.truncation.roulette import PaperLevels, Roulette, telescope
from pmjp_jax.truncation.sets import first_sets
from pmjp_jax.truncation.stopping import Paper

from . import paper
from .tables import print_header, print_row

ESTIMATES = 1000


@in_float64
def main(arguments: Sequence[str] | None = None) -> None:
    options = paper.parse(__doc__, arguments)
    model, data = paper.load("lotka_volterra", options.data)
    problem, generator = Problem(model, data), np.random.default_rng(0)
    laws = [Paper(a) for a in (0.95, 0.75, 0.2)]
    shape = (20 if options.quick else ESTIMATES, problem.segments)
    levels = [law.level_at(generator.standard_exponential(shape)) for law in laws]
    rates = [paper.true_rates("lotka_volterra"), *paper.prior_draws(model, 0 if options.quick else 9)]
    thetas = np.array([model.bind(params)[1] for params in rates])
    sets = grow(first_sets(problem, thetas[0]), thetas[:1], TUNING).required().sets
    roulette = Roulette(problem, PaperLevels(sets), laws[0], thetas[0], current_limits().work)
    # Each level is solved once; the estimates differ only in the levels that they draw.
    solved = np.stack([roulette.at_level(level, thetas)[0] for level in range(np.max(levels) + 1)], axis=-1)

    print_header("rates × 10⁴", *(f"a = {law.a} ({drawn.mean():.1f} levels)" for law, drawn in zip(laws, levels)))
    for theta, by_segment in zip(thetas, solved):
        estimates = [telescope(by_segment, drawn, law).sum(axis=1) for law, drawn in zip(laws, levels)]
        print_row(", ".join(f"{1e4 * rate:.1f}" for rate in theta), *(f"{x.std() / -x.mean():.1e}" for x in estimates))


if __name__ == "__main__":
    main()
