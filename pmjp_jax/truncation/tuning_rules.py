"""The thresholds by which state sets are fitted to a posterior. They change an estimate's variance, not its mean."""

from ..solvers.uniformisation import Series

# While exploring.
# Both are smooth enough for finite differences, and the first shows small leaks too.
SERIES, QUICK_SERIES = Series(1e-7, lower_bound=True), Series(2e-4, lower_bound=True)
INNER_LOSS, FILLED_LOSS = 2e-3, 1e-4  # expected visits to the states that the inner sets drop; less where cheap
RESOLVED = 0.02  # nats between the inner and the outer sets; the outer value is far closer than that
# Trimming leaves holes between the solved points, so it must save this factor, of at least this much work.
TRIMMING_GAIN, TRIMMING_WORK = 3.0, 1e5
# A point gets a region of its own if sharing sets would multiply a cost by so much, to more than this work.
REGION_GROWTH, REGION_WORK, MOST_REGIONS = 4.0, 3e5, 6
# A row is evaluated up to REACH times the highest cost that was solved, and is resolved if rates SURE times as
# fast would be too. So the edge of what has been paid for always shows as unresolved points that have a value.
REACH, SURE, LEAST_COST = 8.0, 3.0, 5e4
VOUCHING_NATS = 25.0  # a solved point further below the best says nothing of the leaks that matter
UNDERFLOW_NATS = 100.0  # logarithms are slow, and a point so far below the best may be left to underflow
LEAST_WORK = 6e5  # an allowance is a multiple of at least this, so that a tiny problem may grow freely
PROBING_LOG_WORK = 5e6  # in logarithms, which are slow, for a first solve that is only meant to show the cost
WORK_PER_STATE = 100  # listing a state is slow, so an allowance of work limits the states too

# The estimator.
LOSSES = (0.03, 1e-4)  # expected visits to the states that each trimmed level drops
TINY_WORK, TINY_SET = 3e4, 30  # such sets gain nothing from trimming
BULK, TAIL_WEIGHT = 0.05, 0.01  # a point with less than this mass below its density shapes level 1, and hardly level 0
OVERLAP = 2.0  # a region takes in a neighbour's anchor that is within so many times the distance of its own
LEAST_REGION = 1e-4  # of the posterior mass
CHEAP_WORK = 1e6
ALWAYS_TRIMMED = 5e5  # past this work even a slight trim pays, since it drops the states with the fastest rates
CHECKING_WORK, CHECKED_POINTS = 1e9, (48, 1500)
# Each pair is for a cheap and an expensive problem.
MOST_NOISE = (0.15, 0.4)  # the relative variance of an estimate, averaged over the posterior
STICKY_LOSS, MOST_STICKY = (0.35, 0.6), (1e-3, 1e-2)  # where level 0 loses so much, a chain sticks; the mass there
REPAIRS, POINTS_PER_REPAIR = (10, 3), 4
TRIMMED_REPAIRS = 5  # after so many, trimmed sets are filled to boxes
REPAIR_ALLOWANCE = 300
SKEWED_RATES = 5  # a region whose mean rate is so many times its median chooses its solver for its fast end
