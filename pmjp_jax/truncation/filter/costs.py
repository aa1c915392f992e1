"""The cost rules of the compiled filter: how sets are packed, batched and refused. Work is in state updates."""

from ...limits import Limits, current_limits

STEP_OVERHEAD = 32  # the fixed cost of a step over a tile, in states
# Over this range of sizes a tile of 32 lanes outgrows a typical second-level cache, and slows by these factors.
CACHED_STATES, CACHE_SLOWDOWN = (600, 2000), (1.0, 1.4)
TILE_FACTORS = (
    1,
    1.05,
    1.1,
    1.16,
    1.23,
    1.3,
    1.4,
    1.5,
    1.65,
    1.8,
    2,
    3,
)  # sizes tried, as multiples of the largest set
# A further solve size is compiled if it saves this much work over all uses, and this share of each.
WORTH_COMPILING, WORTH_A_SIZE, MOST_SIZES = 5e9, 0.05, 5

BYTES_PER_STATE = 8 * 40  # that a lane holds, with the vectors of the derivative
LANES, FEW_LANES, LARGE_TILE = 32, 8, 8000  # a tile this large is out of cache, and there fewer lanes are faster
BATCHES = 8  # in one task, at most
TASK_WORK = 1e9  # keeps a task short enough to interrupt
TASKS_PER_WORKER = 4  # so that workers finish together

# Solving interval by interval from the host compiles nothing for the model. Beyond what a compiled plan takes, it costs
# so much for each interval of a call, each state of a row, and each update. A plan is compiled once that would pay.
CALL_OVERHEAD, STATE_OVERHEAD, UPDATE_OVERHEAD, COMPILATION = 1e6, 50, 0.7, 4e9
STATE_WORK, EMISSION_WORK = 10, 80  # in a compiled plan: for each state, and each that a law weighs
READINGS_PER_CALL, BALANCED_PER_CALL = 8, 20  # readings, and states of a stationary law, that take as long as a call
JUMPS_PER_SOLVE = 6  # as many terms as so many jumps need are the price of each further solve in time
CHUNK_WORK, CHUNK_STATES = 1e8, 2**18  # rows are taken so that a chunk is worth a thread, and its arrays stay small
COSTED_SETS = 24  # the cost of a row is scaled up from the sets that take most
OUTLYING = 3  # a row that would cost so many times its due in the plan is solved stepwise

# One wild proposal holds up its whole batch, so each may take only so many times the typical work,
# or for a cheap problem this share of the limit.
_TIMES_TYPICAL, _LEAST_SHARE = 300, 0.02


def affordable_work(typical: float) -> float:
    """It rises in proportion with the user's limit on work."""
    return current_limits().work * min(max(_TIMES_TYPICAL * typical / Limits().work, _LEAST_SHARE), 1.0)
