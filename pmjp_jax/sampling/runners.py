"""Compiled chunks of a chain. The key of a step depends on seed, chain and iteration alone, so draws do not depend
on how a run is cut into chunks or spread over workers."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..devices import Spread, lanes_for, worker_count
from ..errors import PmjpError
from ..kernels.base import Kernel
from ..model import Model

_STEPS = 256  # the most in one compiled chunk


class Trace(NamedTuple):
    """Arrays of [chain, iteration]."""

    params: dict[str, Any]
    stats: dict[str, Any]

    @property
    def length(self) -> int:
        return next(iter(self.params.values())).shape[1]


class Span(NamedTuple):
    seed: Any  # from `seed_words`
    first: Any
    count: Any
    warmup: Any


def params_of(model: Model, state: Any) -> dict[str, Any]:
    params = getattr(state, "params", state)
    if not isinstance(params, Mapping) or not all(name in params for name in model.blocks):
        raise PmjpError(f"A kernel's state needs a dict `params` with {', '.join(model.blocks)}, or must be one.")
    return {name: params[name] for name in model.blocks}


def _scalars(info: Any) -> dict[str, Any]:
    fields = info._asdict() if hasattr(info, "_asdict") else info if isinstance(info, Mapping) else {}
    return {
        name: jnp.asarray(x) for name, x in fields.items() if isinstance(x, Array | int | float) and not jnp.ndim(x)
    }


def seed_words(seed: int) -> np.ndarray:
    return np.random.SeedSequence(seed).generate_state(2)


def step_words(seed: Any, chain: Any, iteration: Any, xp: ModuleType = jnp) -> Any:
    """Any distinct keys give independent streams, so no hashing needs to be compiled here."""
    return seed + xp.stack(xp.broadcast_arrays(chain, iteration + 1), axis=-1).astype(np.uint32)


def step_key(seed: Array, chain: Array, iteration: Any) -> Array:
    return jax.random.wrap_key_data(step_words(seed, chain, iteration), impl="threefry2x32")


def _join(parts: list[Any], chains: int) -> Any:
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:chains], *parts)


class Runner:
    """Steps the chains under `vmap`, in groups that are shared out among the workers."""

    def __init__(self, model: Model, kernel: Kernel) -> None:
        self.model, self.kernel = model, kernel
        self._start, self._advance = (
            Spread(program, programs=kernel.kept, is_long=kernel.is_long)
            for program in (self.start_program, self.chunk_program)
        )

    def room(self, chains: int) -> int:
        return _STEPS

    def grain(self, chains: int) -> int:
        """A chunk is best a multiple of this many steps."""
        return 1

    def start_program(self, seed: Array, task: tuple[Array, Array]) -> Any:
        return jax.vmap(lambda chain, theta: self.kernel.init(step_key(seed, chain, -1), self.model.by_name(theta)))(
            *task
        )

    def chunk_program(self, span: Span, task: tuple[Array, Any]) -> tuple[Any, Trace]:
        """The number of steps is data and not a shape, so this one program serves every chunk."""
        chains, state = task

        def step_chain(iteration: Array, chain: Array, state: Any) -> tuple[Any, Trace]:
            gain = jnp.where(iteration < span.warmup, (iteration + 5.0) ** -0.6, 0.0)
            state, info, further = self.kernel.traced_step(step_key(span.seed, chain, iteration), state, gain)
            return state, Trace(params_of(self.model, state), _scalars(info) | further | self.kernel.recorded(state))

        step = jax.jit(jax.vmap(step_chain, (None, 0, 0)))  # traced once, for the shapes and for the loop

        def advance(index: Array, carry: tuple[Any, Trace]) -> tuple[Any, Trace]:
            state, row = step(span.first + index, chains, carry[0])
            return state, jax.tree.map(
                lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, index, 1), carry[1], row
            )

        shapes = step.eval_shape(span.first, chains, state)[1]
        empty = jax.tree.map(lambda x: jnp.zeros((len(chains), _STEPS, *x.shape[1:]), x.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), span.count, advance, (state, empty))

    def _tasks(self, tree: Any) -> list[tuple[np.ndarray, Any]]:
        chains = len(jax.tree.leaves(tree)[0])
        size = min(-(-chains // worker_count()), lanes_for(1.0))
        groups = np.minimum(np.arange(-(-chains // size) * size, dtype=np.int32), chains - 1).reshape(-1, size)
        return [(group, jax.tree.map(lambda x, group=group: np.asarray(x)[group], tree)) for group in groups]

    def start(self, seed: int, theta: np.ndarray) -> Any:
        return _join(self._start(seed_words(seed), self._tasks(theta)), len(theta))

    def compile(self, span: Span, state: Any, steps: int) -> None:
        self._advance.compile(span, self._tasks(state)[0])

    def advance(self, span: Span, state: Any) -> tuple[Any, Trace]:
        state, trace = _join(self._advance(span, self._tasks(state)), len(jax.tree.leaves(state)[0]))
        return state, jax.tree.map(lambda x: x[:, : span.count], trace)
