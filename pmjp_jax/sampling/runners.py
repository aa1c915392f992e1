"""Compiled chunks of a chain. The key of a step depends on seed, chain and iteration alone, so draws do not depend
on how a run is cut into chunks or spread over workers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..devices import Spread, lanes_for, worker_count
from ..errors import PmjpError
from ..kernels.base import Kernel
from ..kernels.independence import Independence, Offer
from ..likelihood.arguments import as_params
from ..model import Model

_STEPS = 256  # the most in one compiled chunk
_PROPOSALS = 8192  # and the most that are weighed ahead


class Trace(NamedTuple):
    """Arrays of [chain, iteration]."""

    params: dict[str, Any]
    stats: dict[str, Any]


class Span(NamedTuple):
    seed: Any
    first: Any
    count: Any
    warmup: Any


def params_of(model: Model, state: Any) -> dict[str, Any]:
    params = getattr(state, "params", state)
    if not isinstance(params, Mapping) or not all(name in params for name in model.unknowns):
        raise PmjpError(f"A kernel's state needs a dict `params` with {', '.join(model.unknowns)}, or must be one.")
    return {name: params[name] for name in model.unknowns}


def _scalars(info: Any) -> dict[str, Any]:
    fields = info._asdict() if hasattr(info, "_asdict") else info if isinstance(info, Mapping) else {}
    return {
        name: jnp.asarray(x) for name, x in fields.items() if isinstance(x, Array | int | float) and not jnp.ndim(x)
    }


def _key(seed: Array, chain: Array, iteration: Any) -> Array:
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), chain), iteration + 1)


def _record(model: Model, step: Callable[[Array, Any], tuple[Any, Any]], state: Any, count: Array, room: int) -> tuple:
    """Take `count` steps of all chains. The length is not a shape, so one program serves every chunk."""

    def traced_step(index: Array, state: Any) -> tuple[Any, Trace]:
        state, info = step(index, state)
        return state, Trace(params_of(model, state), info)

    jitted = jax.jit(traced_step)  # traced once, for the shapes and the loop

    def advance(index: Array, carry: tuple[Any, Trace]) -> tuple[Any, Trace]:
        state, row = jitted(index.astype(jnp.int32), carry[0])
        return state, jax.tree.map(lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, index, 0), carry[1], row)

    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), jitted.eval_shape(jnp.int32(0), state)[1])
    state, trace = lax.fori_loop(0, count, advance, (state, empty))
    return state, jax.tree.map(lambda x: x.T, trace)


def _join(parts: list[Any], chains: int) -> Any:
    return jax.tree.map(lambda *xs: np.concatenate(xs)[:chains], *parts)


class Runner:
    """Steps the chains under `vmap`, in groups that are shared out among the workers."""

    def __init__(self, model: Model, kernel: Kernel) -> None:
        self.model, self.kernel = model, kernel
        self._start, self._advance = Spread(self.start_program), Spread(self.chunk_program)

    def room(self, chains: int) -> int:
        return _STEPS

    def start_program(self, seed: Array, task: tuple[Array, Array]) -> Any:
        return jax.vmap(lambda chain, theta: self.kernel.init(_key(seed, chain, -1), as_params(self.model, theta)))(
            *task
        )

    def chunk_program(self, span: Span, task: tuple[Array, Any]) -> tuple[Any, Trace]:
        chains, state = task

        def step(index: Array, state: Any) -> tuple[Any, Any]:
            iteration = span.first + index
            gain = jnp.where(iteration < span.warmup, (iteration + 5.0) ** -0.6, 0.0)

            def one_chain(chain: Array, state: Any) -> tuple[Any, Any]:
                state, info = self.kernel.adaptive_step(_key(span.seed, chain, iteration), state, gain)
                return state, _scalars(info)

            return jax.vmap(one_chain)(chains, state)

        return _record(self.model, step, state, span.count, _STEPS)

    def _tasks(self, tree: Any) -> list[tuple[np.ndarray, Any]]:
        chains = len(jax.tree.leaves(tree)[0])
        size = min(-(-chains // worker_count()), lanes_for(1.0))
        groups = np.minimum(np.arange(-(-chains // size) * size, dtype=np.int32), chains - 1).reshape(-1, size)
        return [(group, jax.tree.map(lambda x, group=group: np.asarray(x)[group], tree)) for group in groups]

    def start(self, seed: int, theta: np.ndarray) -> Any:
        return _join(self._start(np.int64(seed), self._tasks(theta)), len(theta))

    def compile(self, span: Span, state: Any) -> None:
        self._advance.compile(span, self._tasks(state)[0])

    def advance(self, span: Span, state: Any) -> tuple[Any, Trace]:
        state, trace = _join(self._advance(span, self._tasks(state)), len(jax.tree.leaves(state)[0]))
        return state, jax.tree.map(lambda x: x[:, : span.count], trace)


class LookAhead(Runner):
    """Gives the draws that `Runner` would, but weighs a whole chunk's proposals first, as one sharded batch."""

    kernel: Independence

    def __init__(self, model: Model, kernel: Independence) -> None:
        super().__init__(model, kernel)
        self._offer, self._advance = Spread(self.offer_program), Spread(self.accept_program)

    def room(self, chains: int) -> int:
        return max(1, _PROPOSALS // (chains * self.kernel.proposals))

    def offer_program(self, span: Span, chains: Array) -> Offer:
        iterations = span.first + jnp.arange(self.room(len(chains)))
        return jax.vmap(lambda i: jax.vmap(lambda chain: self.kernel.offer(_key(span.seed, chain, i)))(chains))(
            iterations
        )

    def accept_program(self, count: Array, task: tuple[Any, tuple[Offer, Array, Array]]) -> tuple[Any, Trace]:
        state, weighed = task

        def step(index: Array, state: Any) -> tuple[Any, Any]:
            state, info = jax.vmap(self.kernel.accept)(state, *jax.tree.map(lambda x: x[index], weighed))
            return state, info._asdict()

        return _record(self.model, step, state, count, len(weighed[1]))

    def start(self, seed: int, theta: np.ndarray) -> Any:
        return self.kernel.start_on_host(theta)

    def compile(self, span: Span, state: Any) -> None:
        self.kernel.roulette.compile()
        self.advance(span._replace(count=np.int32(0)), state)

    def advance(self, span: Span, state: Any) -> tuple[Any, Trace]:
        (offer,) = self._offer(span, [np.arange(len(state.position), dtype=np.int32)])
        log_density, status = np.zeros(offer.level.shape), np.zeros(offer.level.shape, np.int32)
        if span.count:
            position, level = offer.position[: span.count], offer.level[: span.count]
            weighed = self.kernel.roulette.log_posterior_many(position.reshape(level.size, -1), level.ravel())
            log_density[: span.count], status[: span.count] = (x.reshape(level.shape) for x in weighed)
        ((state, trace),) = self._advance(span.count, [(state, (offer, log_density, status))])
        return state, jax.tree.map(lambda x: x[:, : span.count], trace)


def runner_for(model: Model, kernel: Kernel) -> Runner:
    """The runner lives on its kernel, so its compiled programs last as long as the kernel does."""
    if "_runner" not in vars(kernel) or vars(kernel)["_runner"].kernel is not kernel:
        vars(kernel)["_runner"] = LookAhead(model, kernel) if type(kernel) is Independence else Runner(model, kernel)
    return vars(kernel)["_runner"]
