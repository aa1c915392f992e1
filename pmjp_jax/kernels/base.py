"""What every kernel is, and what it reports."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..cache import Store
from ..errors import PmjpError
from ..estimator import INVALID, OVERFLOW, TOO_COSTLY, Estimator

Params = Mapping[str, Any]
Tree = TypeVar("Tree")


class Info(NamedTuple):
    """One step's report. After an `overflow` the step is void: repeat it with `kernel.enlarged(info.overflow)`."""

    lp: Array  # the log density that the kernel works with, at the new state
    acceptance_rate: Array
    accepted: Array
    level: Array  # the highest roulette level that was drawn
    overflow: Array  # bits that say which buffers were too small; 0 if none
    invalid: Array  # proposals rejected because a rate or a law was undefined there
    too_costly: Array  # proposals rejected because they were past the limit on work
    diverging: Array
    at_limit: Array  # the path touches a user's `limits`

    @staticmethod
    def of(lp: Array, acceptance_rate: Any, accepted: Any, level: Any, status: Any = 0, **others: Any) -> Info:
        """Fill in the defaults, with fixed types. `status` may hold one entry per proposal."""
        status = jnp.asarray(status)
        fields = {
            "overflow": (status & OVERFLOW != 0).any(),
            "invalid": (status & INVALID != 0).sum(),
            "too_costly": (status & TOO_COSTLY != 0).sum(),
            "diverging": False,
            "at_limit": False,
            "lp": lp,
            "acceptance_rate": acceptance_rate,
            "accepted": accepted,
            "level": level,
        } | others
        return Info(*(jnp.asarray(fields[name]).astype(kind) for name, kind in zip(Info._fields, _INFO_TYPES)))

    def then(self, later: Info, share: float) -> Info:
        """The report on two steps in a row. `share` is the later one's part in the acceptance rate."""
        return Info(
            later.lp,
            (1 - share) * self.acceptance_rate + share * later.acceptance_rate,
            self.accepted | later.accepted,
            jnp.maximum(self.level, later.level),
            self.overflow | later.overflow,
            self.invalid + later.invalid,
            self.too_costly + later.too_costly,
            self.diverging | later.diverging,
            self.at_limit | later.at_limit,
        )


_INFO_TYPES = (float, float, bool, jnp.int32, jnp.int32, jnp.int32, jnp.int32, bool, bool)


class Kernel:
    """A Markov kernel. Subclasses give `init` and `step`; a state is a tree of arrays with a dict `params`."""

    name = "custom"
    exact = True
    warmup = 500  # the driver's default
    is_long = False  # its step is a long program, which is best compiled with less care
    state_space: object = None  # kernels compose only if they agree on this; None makes no claim
    estimator: Estimator | None = None  # whose state sets or particles the audit should check
    independent: Any = None  # itself, if its proposals never depend on the chain, so that a driver may weigh them ahead

    def init(self, key: Array, params: Params) -> Any:
        raise NotImplementedError

    def step(self, key: Array, state: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def adaptive_step(self, key: Array, state: Any, gain: Array) -> tuple[Any, Any]:
        """A step that also tunes the state's step sizes. With gain 0 it is `step`; only then is it invariant."""
        return self.step(key, state)

    def traced_step(self, key: Array, state: Any, gain: Array) -> tuple[Any, Any, dict[str, Array]]:
        """`adaptive_step`, with any further numbers for a result's `sample_stats`."""
        return *self.adaptive_step(key, state, gain), {}

    def refresh(self, state: Any) -> Any:
        """Recompute what the state caches, after other code has changed its `params`."""
        return state

    def enlarged(self, overflow: int) -> Kernel:
        """A kernel with larger buffers that otherwise takes the very same steps."""
        raise PmjpError(f"The kernel '{self.name}' reported an overflow, but has no method enlarged().")

    def adopt(self, state: Any) -> Any:
        """Pad a state, or a batch of them, from before `enlarged`."""
        return state

    def recorded(self, state: Any) -> dict[str, Any]:
        """What of a state, or of a batch of them, goes into a result's `sample_stats`."""
        return {}

    def check(self, state: Any) -> None:
        """On the host, between chunks: raise if the chains in this batch of states cannot go on."""

    @functools.cached_property
    def kept(self) -> Store:
        """What the driver builds for this kernel, so that compiled programs last as long as the kernel does."""
        return Store()

    def __getstate__(self) -> dict[str, Any]:
        # A copy is made to be changed, and must not inherit the programs.
        return {name: value for name, value in vars(self).items() if name != "kept"}


class _Foreign(Kernel):
    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel

    def init(self, key: Array, params: Params) -> Any:
        return self.kernel.init(key, params)

    def step(self, key: Array, state: Any) -> tuple[Any, Any]:
        return self.kernel.step(key, state)


def as_kernel(kernel: Any) -> Kernel:
    """Any object with `init` and `step` will do."""
    if isinstance(kernel, Kernel):
        return kernel
    if not (callable(getattr(kernel, "init", None)) and callable(getattr(kernel, "step", None))):
        raise PmjpError(f"A kernel needs init(key, params) and step(key, state), which {kernel!r} lacks.")
    return _Foreign(kernel)


def choose(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
