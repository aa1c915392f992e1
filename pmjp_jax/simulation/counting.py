"""Long runs whose jumps are only counted, from the host."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..devices import batch_rows, in_threads, run_here
from ..model import Model
from . import jump_loop

_LANES, _MOST_JUMPS = 128, 8192.0  # in one call, after which the caller can enforce its limits


@dataclass(frozen=True)
class _Program:
    """Equal models share its compiled form."""

    identity: tuple
    model: Model = field(compare=False)

    def __call__(self, theta: Any, covariates: Any, counts: Any, duration: Any, stream: Any) -> Any:
        values = self.model.values(theta, dict(zip(self.model.inputs, covariates.T)), jnp)
        ones: Any = np.ones((len(self.model.reactions), 1))
        stretch = jump_loop.Stretch(counts.T, values, ones, 0 * ones, stream)
        return jump_loop.run(self.model, stretch, jump_loop.start(self.model, duration), _MOST_JUMPS)[:2]


def count_firings(model: Model, *runs: np.ndarray) -> jump_loop.Progress:
    """Some way through each run's duration. `runs` are theta, covariates, counts, durations and streams, by run."""
    count, program = len(runs[0]), _Program(model.identity, model)
    batches = list(batch_rows(count, _LANES))
    # On this process's device alone: under several hosts, only the first may be simulating.
    parts = in_threads(lambda batch: list(map(np.asarray, run_here(program, (), *(x[batch] for x in runs)))), batches)
    fields: list[Any] = [np.concatenate(field, axis=-1)[..., :count] for field in zip(*parts)]
    return jump_loop.Progress(*fields)
