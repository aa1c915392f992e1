"""The cost rules of drawing paths: chunks, tapes, batches, and when matrices beat steps. Sizes are in floats."""

# States that the filter takes at a time, by the largest size for each. Small sets go whole. Larger chunks spread the
# fixed cost of a loop, and waste more on padding.
WHOLE_SET, CHUNKS = 96, ((512, 64), (2048, 128), (16384, 256), (float("inf"), 1024))

SHORT_HISTORY = 1e5  # a lane, up to which all of the filter's history is kept
SHARED_HISTORY = 2e6  # the same, where many intervals would each rebuild it
ONE_HISTORY = 2.5e7  # the same, for one interval at a time
LEAST_WINDOW = 8  # steps between checkpoints; fewer save too little to repay rebuilding

# Small sets need many lanes to outweigh the fixed cost of a step. Fewer than 8 lanes do not vectorise.
SMALL_SET, SMALL_BATCH, LANES, MOST_LANES, VECTOR_LANES = 256, 1.2e7, 16, 64, 8
PENDING_UNIFORMS = 2**22  # that one worker's waiting batches may hold
RATE_HEADROOM = 1.1  # room over the fastest rate seen; a draw that passes it only moves on to other sets

STEP_OVERHEAD = 100  # the fixed cost of drawing a step, in states
STEP_PASSES = 4  # a draw by steps filters about this often, counting its check
LARGEST_MATRICES = 2e7  # a lane
MATRIX_LANES, MATRIX_BATCHES = 4, 16  # a product is vectorised already, so few lanes and many batches to a worker
