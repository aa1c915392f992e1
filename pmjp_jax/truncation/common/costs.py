"""When a common set pays, and how its work is batched. Work is in state updates."""

MOST_GENERATORS = 64  # each has matrices of its own, so little is shared past this
MOST_STATES, MOST_DENSE = 20_000, 1600  # in the set; and in one through which mass flows
MOST_EMISSIONS = 1e7  # states times distinct readings, for one lane
MOST_WORK = 3e8  # past this, fitted sets and particles are compared instead

# What NumPy takes for a call on one small matrix, a multiply-add in a product, and a pass over one float.
MATRIX_CALL, MULTIPLY_ADD, VECTOR_MULTIPLY_ADD, PASS = 300, 0.07, 0.4, 1.5
LAW, RATE, STATE = 12, 8, 60  # for each state that a law weighs, each rate, and the setting up of each state
# The rival, a fitted set for each interval. It holds about this share of the states, and sizing it costs so much
# for each interval and reading: in a whole run, shared among its likelihoods; and for a single one.
FITTED_SHARE, FITTED_SIZING, FITTED_SIZING_ALONE, FITTED_READING = 0.5, 6e4, 3e7, 0.1
FITTED_CHECKING = 3.0  # times its plain work: it is checked against a second set, in padded batches
FITTED_START = 2e6  # what growing, checking and compiling fitted sets add to each likelihood of even a small run
PEAK_TOLERANCE, TAIL_TOLERANCE = 2.0, 8.0  # times its rival that a chosen set may cost at a peak, and in the tails
STILL_TO_GROW = 4.0  # times the next solve: a set that cannot produce the data is seldom one step from one that serves
LONG_SERIES, SMALL_SET = 100, 80  # stages, and states: NumPy's calls then cost more than their arithmetic

# A batch holds about so many floats for each stage, to repay the calls of each and yet stay near the cache.
BATCH_FLOATS, BATCH_RANGE = 2**15, (2**19, 2**24)
LARGE_SET, COARSE_HALVINGS = 48, 4  # in a smaller set squarings are cheap, and lanes with unlike rates share a batch
FEW_SOLVES, SERIES_LANES = 8, 16  # so few may each sum a sparse series, in batches of so many
NARROWING = 1e-29  # dropping smaller entries keeps a large matrix banded, and loses about what the series does
BANDED_PRODUCTS, BANDED_COST = 14, 0.25  # so many products of a large set with a narrow band cost this share
FINE_HALVINGS = 4  # of the step, where readings are so unlikely that the series' remainder shows

# Bounds on the error of the log-likelihood: alone; at a point that sizes the set; and at one that is checked.
EXACT_ERROR, SIZING_ERROR, CHECKED_ERROR = 1e-8, 1e-4, 2e-3
LESSER_FACE = 1e-2  # a face that leaks under this share of the worst one stays
LARGE_PRESSURE = 1e-3  # a face that leaks so much beside the readings takes the long step
HOPELESS_NATS = 60.0  # a row whose upper bound is so far below the best is not worth a larger set
NOISE_SHARE = 0.3  # of the noise that fitted sets may have, since one set must serve the tails too
SETTLED_SHARE = 0.8  # of a posterior, on the first set that a stationary law tries
BISECTIONS = 2  # between a set that is too small for level 0 and one that serves
SPARE_LEVELS = 2  # larger sets that a stationary law holds in reserve
