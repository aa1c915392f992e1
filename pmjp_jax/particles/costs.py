"""What particles cost, and the thresholds by which their effort is fitted. These change a variance, never a mean.

Work is counted in the state updates that take as long.
"""

from typing import Any

import numpy as np

from ..problem.network import Network
from ..simulation.jump_loop import BLOCK
from .stages import Effort

LANES = 128  # filters in a batch: the jump loop's overhead is then a third of its time
SORTED_BATCHES = 8  # that a run fills at once, so that the few costly proposals share one and do not hold up them all
CAPACITIES = (512, 4096, 32768, 262144)  # particles in a stage; each takes a compilation
MEAN_FILLING = 0.5  # of a capacity, over all the stages

# Steps of the guide.
FIRST_STEPS, MOST_EVEN_STEPS = 12, 10  # in a stage: before its jumps are known, and for many jumps
EVEN_STEPS = 0.7  # times the root of a stage's jumps: a step costs as much as about ten jumps
STEP_ROOM = (6, 28, 512)  # for each stage at least and at most, and in all for a short table
SHRINKAGE = 0.29  # the logarithm of the factor by which each step cuts the variance that is left before a reading

# Particles.
SAMPLING_VARIANCE = 0.4  # of a log estimate. Independence samplers stick long before the random walk's optimum of 1
HEAVY_TAILED, SLIGHT_VARIANCE = 0.6, 0.1  # of that is wanted where h is wrong, which makes rare, large estimates
FIRST_PARTICLES, PILOT_WORK = (2, 32), 2e9  # in each stage of a first pilot: as many as that work allows
MOST_PILOTS, MOST_GROWTH, SETTLED_GROWTH = 10, 5.0, 1.6
HOPELESS_PARTICLES = 2000  # if every filter of a pilot loses so many in one stage, no affordable number would do
TRIMMED = 0.1  # of a pilot's lanes, in each stage: those at the least suitable parameters
INHERITED = 0.4  # of the next stage's variance is put down to this one's particles, since h is not exact
MOST_WORK = 3e8  # in one estimate: past this, the variance is left above its target
FIRST_WORK = 2e7  # and the same at first, for parameters that may turn out to be far from the posterior
ROUGH_VARIANCE = 1.3  # of a pilot that is enough to choose the engine
STRENGTHS, GOOD_GUIDE = (1.0, 0.5, 0.2), 1.5  # weaker guides are tried if any stage is more uneven than that
FLAWLESS_GUIDE = 0.4  # if none is more uneven than this, a measured excess is only that of very few particles
FAR_BEHIND, RACING_WORK = 1.6, 5e9  # they drop out at so many times the best one's cost, or once a pilot costs so much

# The roulette on jumps.
LEAST_ALLOWANCE, ALLOWANCE_MARGIN = 50, 1.6
LUCKIEST = 12  # times the allowance: about how long the last particle of a batch survives, if all explode
RARE_LANES = 0.05  # of a pilot's filters may need more than the allowance is fitted to
MOSTLY_CUT = 0.3  # of a stage's particles: the allowance does not suit these parameters
MANY_CUT, ALLOWANCE_GROWTH, FOLLOWING_WORK = 0.01, 8.0, 1e10  # while that share is cut, a pilot follows them further


_THINNING = 6  # times the cost of a plain jump


def particle_work(network: Network, jumps: Any, steps: Any) -> Any:
    """Of one particle in each stage. A batch waits for its busiest lane in every step."""
    per_jump = (6 + 2 * len(network.reactants)) * (
        _THINNING if network.model.varies_in_time or network.model.has_bursts else 1
    )
    in_a_step = jumps / np.maximum(steps, 1)
    return 200 + steps * (60 + per_jump * (1.1 * in_a_step + 3 * np.sqrt(in_a_step) + BLOCK))


def guide_work(network: Network, effort: Effort) -> float:
    size, steps = len(network.names), len(effort.steps) + len(effort.particles)  # a reading costs about a step
    return steps * (200.0 + 8 * size**2 * (size + len(network.reactants)))
