"""How much effort warm-up and the audit spend, and what they take for negligible.

Work is counted in state updates, of which a core does about 2e9 in a second. Nothing here depends on a clock.
"""

NEGLIGIBLE_NATS = 15.0  # a peak this far below the best has no mass, unless it is a million times as wide
# In scores the prior density is at most about 1. So a round may give up a point whose log-likelihood is this far below
# the log posterior density at the peak.
HOPELESS_NATS = 100.0
# Of the posterior: well under what the audit reports. The second holds once checking or resolving is costly.
NEGLIGIBLE_MASS, COSTLY_NEGLIGIBLE_MASS = 3e-4, 3e-3
COSTLY_RESOLVING_WORK = 4e9

CHECKING = 3.5  # a checked evaluation costs about so many unchecked ones
ADJOINT = 8.0  # and one with its slope

# With so many unknowns, skews multiply, a covariance is hard to estimate, and only the peak's curvature is a guide.
SEVERAL_UNKNOWNS = 10
CURVATURE_WORK, POINT_WORK = 2e9, 2e5  # by differences, past which the adjoint repays compiling; and the host's share
POOR_FIT = 0.1  # the importance efficiency of a proposal, below which Hamiltonian moves are needed

# Allowances for making the likelihood right at one point, as multiples of the usual work.
PRIOR_ALLOWANCE, PEAK_ALLOWANCE, POSTERIOR_ALLOWANCE = 10.0, 50.0, 300.0

# The first start. A region of this many prior draws' share is all but sure to be hit.
FULL_STARTS, SCREENED_STARTS, SCREENING_WORK = 3, (64, 4096), 2e9

# Tempering from the prior.
POPULATIONS = 4  # as many as there are chains by default
PARTICLES = (8, 128)  # in each; a problem too expensive for the fewest is not tempered
TEMPERING_WORK, OVERRUN, MOST_TEMPERING_WORK = 2e8, 1.5, 3e9
EXPECTED_MOVES = 24  # evaluations of each particle, for dividing up the budget
MOVES, MOST_STAGES = 2, 60
LEAST_BATCH = 128  # a move of fewer particles takes about as long as one of so many
KEPT_SHARE = 0.4  # of the effective size, at each rise in temperature
# For sets at far-flung prior draws, where another mode may lie.
PRIOR_RESOLVING_WORK, PRIOR_POINTS = 2e8, 8

# Climbing.
CLIMBING_WORK, MOST_CLIMBERS, STEPS_PER_CLIMB = 1.5e8, 24, 8
CLIMBING_ROUNDS = 12  # of climbing on fixed sets, and then fitting the sets to where that led
STEPS_ON_FIXED_SETS, STEPS_ON_COMPLETE_SETS = 15, 60
PEAK_WORK, RIVAL_WORK = 4e9, 1.5e8  # for sets at the lesser peaks, and at starts that may lead to more
TWIN_WORK = 1e9  # more than for other starts: a twin holds as much mass as its peak
MOST_PEAKS = 24  # all the orders of four interchangeable parameters
PROFILE_WORK, LONE_PROFILE = 3e8, 50  # the widest parameter's profile is walked at up to so many times the budget

# Pilot rounds of importance sampling.
CHEAP_WORK = 1e5  # a likelihood this cheap gets more defensive draws
ROUND_WORK, POINTS_PER_UNKNOWN, MOST_POINTS = 2e8, (64, 768), 3072
POINTS_PER_PEAK = 64
LEAST_ROUNDS, ROUNDS, ROUNDS_WORK = 6, 12, 1e10  # unless they settle sooner. Past the least they stop at this work
ROUNDS_POINTS = 12_000  # with several unknowns: more would cost about as much as the tries that they save
INTRICATE_SHARE = 0.15  # of effective points, below which the rounds grow
CHECKED_POINTS = 32  # in the first and last rounds, where checking all would cost too much
# Shares of a round that are near the fit, far from it, far along its ridges, partly from the prior, and wholly from it.
CHEAP_LAYERS, LAYERS = (0.35, 0.2, 0.25, 0.15, 0.05), (0.7, 0.1, 0.13, 0.05, 0.02)
RIDGE_STRETCH = 3.0
# A round has found something new if this much mass lies where the posterior is so many times the fit before it.
SURPRISING_MASS, SURPRISING_RATIO = (0.004, 0.03), 4.0  # the first for a cheap problem
ENOUGH_SHARE, ENOUGH_PER_COVARIANCE = 0.5, 12  # effective points: of one round's, and for each entry to be fitted
ENOUGH_PER_UNKNOWN = 100  # is enough in any case, where the peak's curvature helps the fit
ENOUGH_PER_COMPONENT = 35  # guards included
INTRICATE_FIT = 0.85  # of its measured efficiency is credited to a mixture of many components, which has thin spots
RIDGE_GUARD = 0.08  # the share of the proposal that follows the profiles, where they found a ridge
HEAVIEST_POINT = 12.0  # times an even share of one round: a point with more weight marks a region still unexplored
RING_SHARE = 0.98  # of the first fit, at whose edge the likelihood is resolved before anything else
RESOLVING_WORK, RESOLVINGS_AFFORDED = 4e10, 8  # for following the posterior: this much, or so many times the first
STALLS = 3  # points resolved in a row that clear under a tenth of the unresolved mass

# Annealing, where the rounds fail for the number of unknowns.
HOPELESS_SHARE, HOPELESS_POINTS = 0.012, 5000  # of effective points, once the rounds have drawn so many
ANNEALED_POINTS, MOST_ANNEALING_STAGES = 96, 25
SETTLING_MOVES, KEPT_MOVES = 3, 4  # at the posterior: the first are discarded

# On a noisy surface.
NOISY_ROUND_WORK, NOISY_POINTS, NOISY_ROUNDS = 3e9, (256, 2048), 8
NOISY_ENOUGH = (100, 500)  # effective points: to confirm the approximation's mixture, and to fit one without it
FITTED_POINTS = 64  # to which the noise is fitted
TRUSTED_EFFICIENCY = 0.15  # of a first round that is drawn from the approximation's posterior, under the usual noise
EXCUSED_NOISE = (0.4, 1.7)  # the usual variance of a log estimate, and one past which such a round says too little
NOISY_POPULATION = 32
NOISY_TEMPERING_WORK = (8e9, 1e11)  # where the approximation is trusted, and where it is not
LEAST_STAGES = 12  # fewer would not get from the prior to the posterior
UNTRUSTED_FIT = 0.5  # of the measured efficiency is credited without the approximation: the worst weights are rare
OWN_FIT = 0.8  # of its measured efficiency is credited to a mixture that was fitted to those same noisy weights

# The audit.
MOST_MISSED = 0.01  # of the posterior mass
AUDIT_SHARE = 0.5  # of warm-up's points in a round
ATTAINED_WORK, ATTAINED_POINTS = 1e8, (32, 1000)
CHANCE_DRAWS = 7.0  # a region with so many effective draws' worth of mass is missed by chance once in 1,000 runs
SIGNIFICANT = 4.5  # standard errors: a hundred comparisons raise a false alarm once in 3,000 runs
ANNEALED_DEPENDENCE = 1.5  # times the error of independent points, for the successive states of one population
SIGNIFICANT_LOSS = 4.0  # standard errors, for the one comparison of two noisy estimators
LEAST_EFFECTIVE = 12  # points, below which the audit has shown nothing
WALL_WEIGHT = 0.05  # of an effective point: one with more lies in the bulk of the posterior
MOST_EXTRAPOLATION = 30.0  # times the mass seen at the edge of what could be afforded
JUDGED_DRAWS, JUDGED_LENGTH = 4000, 1000  # in all and in a chain: with so many, poor mixing is put down to noise
STICKY_WORK = 1e8  # an estimate that costs more is near the most that an engine spends, so a restart gains nothing
RESTARTS, RESTART_EFFORT = 2, 3.0  # each restart spends so many times the effort
