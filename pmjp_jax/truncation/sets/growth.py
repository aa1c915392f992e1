"""The thresholds by which boxes grow and state sets are trimmed. Work is counted in state updates."""

from typing import NamedTuple


class Accuracy(NamedTuple):
    tolerance: float  # on the mass at, or through, any one face
    bounding_work: float  # up to this work for an interval, leaks decide
    deep_work: float  # and up to this, they are set against the likelihood of all later rows too
    depth: float  # entries this far below the largest need no relative accuracy
    in_time: float  # on the change in the log-likelihood when the grid in time is halved


# Thousands of faces at this tolerance still leave the log-likelihood within 1e-6.
EXACT = Accuracy(tolerance=1e-10, bounding_work=6e7, deep_work=3e5, depth=0.0, in_time=4e-7)
# For sets that only lower the roulette's variance, or that are checked again where they are used.
TUNING = Accuracy(tolerance=1e-6, bounding_work=2e5, deep_work=0.0, depth=1e-20, in_time=1e-3)
SEGMENTS_PER_TOLERANCE = 30  # errors add up over segments, so more than these each get a smaller share
SERIES_SHARE = 1e-2  # of the tolerance: the series' own error must not hide a leak
SMALL_WORK = 3e6  # about a millisecond: below it, a closed problem is solved on all its states

# A box starts a few jumps around what is known, or closed if that takes so few states.
FIRST_MARGIN, CLOSING_STATES = 3, 1e4
# Shares of its width by which a face moves. Geometric growth makes the last solve most of the cost.
STEP, LONG_STEP = 0.3, 0.6
LARGE_LEAK = 0.02  # a face that loses more is far from where it must be, and takes the long step
SEARCH_STEP = 0.7  # while the box holds no path at all
LEVEL_STEP = 0.25  # from one level of the roulette to the next: cost must grow slower than the chance falls

# An interval this expensive that loses most of its mass jumps ahead along the mean path, to save many solves.
DRIFT_WORK, DRIFT_LEAK = 1e6, 0.5
DRIFT_STEPS, DRIFT_CHANGE = 200, 0.2  # Euler steps of this relative change span any counts that could be enumerated
HOPELESS_COUNT = 1e12
DECISIVE = 20.0  # nats by which a reading must prefer a far state for the box to jump there
OVERWHELMING = 1000.0  # and for the problem to be refused on that ground alone
LARGE_MOVE = 1000  # smaller moves of a noisy count are cheap to follow

# Leaks are cleared by a bound of so many tolerances, or else followed. A route worth so many more is then taken in.
BOUND_SLACK, ROUTE_SLACK = 1e3, 1e2
PARTICLES = 256  # a route that 2% of the leak takes is missed less than once in a hundred times
ROUTE_NATS = 3.0  # particles this far below the best still show where the route lies
LEAPS, WORK_PER_LEAP = (500, 20_000), 1e4  # following a leak may take about as long as the solve did
UNFOLLOWED = 0.5  # the share of particles, out of steps, past which a look has shown nothing
MOST_LOOKS = 12  # each multiplies the box, so more would not be affordable anyway
UNFOLLOWED_WORK = 1e8  # up to this work, a leak that cannot be followed is bounded by growing instead
SMALL_DENSE = 150  # states that the host squares in milliseconds, however much work that counts as

# What a solve on the host costs, as compiled state updates: for each interval, state, update and leap.
HOST_INTERVAL, HOST_STATE, HOST_UPDATE, HOST_LEAP = 3e6, 3e3, 10, 3e5
KICK_WORK = 30  # for each channel of each state
LOG_SPACE_SLOWDOWN = 100  # of a small solve on the host

# Rates that vary in time.
SIZING_SUBSTEPS = 2  # in a piece, while boxes grow: a coarse grid shows well enough where paths go
MOST_SUBSTEPS = 20_000  # in an interval
ORDER, LONGEST_REFINEMENT = 4, 8  # of the method, and the most by which one look multiplies the substeps

# A stationary start. Its set does not grow with the level, so it is sized with room for other parameters.
STATIONARY_SHARE = 1e-4  # of the tolerance
STATIONARY_ERROR = 1e-3  # in the log-likelihood, as the mass at the edge suggests it: past that a value is not used
RUNAWAY_WIDTH = 3000  # a law that still presses on so wide a box, and drifts on outwards, does not exist
FAR_SCALES = (1.25, 1e6)  # the drift is looked at on counts that grow by the first factor, up to the second
PROBED_STATES = 2e4  # of the states that the process only passes through, in search of a second law

# Fixed sets are not trusted where they lose this much, plus so many times what they lost where they were grown.
NEW_LEAK, LEAK_GROWTH = 0.01, 10
OUTER_COST = 30  # times the inner sets' allowance of work, since rates may grow fast with the counts

CUT_RELAXATIONS = (1.0, 1e-3, 1e-8, 0.0)  # tried in turn on a trimmed set that holds no path
FILLED_MARGIN = 0.1  # of its width, around a filled set, so that it serves parameters a little further on
WORTH_TRIMMING = 0.6  # a trimmed level that keeps more than this share of the states saves too little
OUTER_LOSS = 1e-3  # of the inner set's: the outer one is then as good as the truth for checking it
BOUNDARY_JUMPS = (3, 200)  # the least and most width of the boundary layer, which is two of the longest jump
