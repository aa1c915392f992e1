"""Kernels made of kernels: in turn, or at random."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import PmjpError, require_count
from .base import Info, Kernel, Params, as_kernel


class _Composition(Kernel):
    def __init__(self, kernels: Sequence[Any]) -> None:
        if not kernels:
            raise PmjpError("Give at least one kernel to combine.")
        self.parts = [as_kernel(kernel) for kernel in kernels]
        ours = [part for part in self.parts if part.state_space is not None]
        if strangers := [part for part in ours if part.state_space is not ours[0].state_space]:
            raise PmjpError(
                f"'{ours[0].name}' and '{strangers[0].name}' keep different states, so together they would not be "
                "exact. The marginal kernels (auto, independence_mh, roulette_mh, nuts) combine when built for the "
                "same model, data and stopping law. A Gibbs kernel's path goes stale when they move the parameters."
            )
        self.leader = self.parts.index(ours[0]) if ours else 0
        self.state_space, self.estimator = self.parts[self.leader].state_space, self.parts[self.leader].estimator
        self.name = f"{type(self).__name__.lower()}({', '.join(part.name for part in self.parts)})"
        self.exact = all(part.exact for part in self.parts)
        self.is_long = any(part.is_long for part in self.parts)
        self.warmup = max(part.warmup for part in self.parts)

    def init(self, key: Array, params: Params) -> Any:
        return self.parts[self.leader].init(key, params)

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        return self.adaptive_step(key, state, jnp.zeros(()))

    def refresh(self, state: Any) -> Any:
        return self.parts[self.leader].refresh(state)

    def enlarged(self, overflow: int) -> Self:
        larger = copy.copy(self)
        larger.parts = [part if part.state_space is None else part.enlarged(overflow) for part in self.parts]
        return larger

    def adopt(self, state: Any) -> Any:
        return self.parts[self.leader].adopt(state)

    def recorded(self, state: Any) -> dict[str, Any]:
        return self.parts[self.leader].recorded(state)

    def check(self, state: Any) -> None:
        self.parts[self.leader].check(state)

    def _run(self, part: Kernel, key: Array, state: Any, gain: Array) -> tuple[Any, Info, dict[str, Array]]:
        state, info, further = part.traced_step(key, state, gain)
        if part.state_space is None:
            # Going through `init` would redraw the levels, which biases the chain.
            state = self.refresh(state)
        if not isinstance(info, Info):
            info = Info.of(getattr(state, "log_density", jnp.zeros(())), 1.0, True, 0)
        return state, info, further


class Cycle(_Composition):
    def __init__(self, kernels: Sequence[Any], repeats: int) -> None:
        super().__init__(kernels)
        self.repeats = repeats

    def adaptive_step(self, key: Array, state: Any, gain: Array) -> tuple[Any, Info]:
        return self.traced_step(key, state, gain)[:2]

    def traced_step(self, key: Array, state: Any, gain: Array) -> tuple[Any, Info, dict[str, Array]]:
        """The further numbers are those of the last round."""

        def one_round(state: Any, keys: Array) -> tuple[Any, tuple[Info, dict[str, Array]]]:
            infos, further = list[Info](), dict[str, Array]()
            for part, part_key in zip(self.parts, keys):
                state, info, own = self._run(part, part_key, state, gain)
                infos, further = [*infos, info], further | own
            return state, (_in_a_row(infos), further)

        state, reports = lax.scan(one_round, state, jax.random.split(key, (self.repeats, len(self.parts))))
        infos, further = reports
        info = _in_a_row([Info(*(field[index] for field in infos)) for index in range(self.repeats)])
        return state, info, {name: values[-1] for name, values in further.items()}


class Mixture(_Composition):
    def __init__(self, kernels: Sequence[Any], weights: Sequence[float] | None) -> None:
        super().__init__(kernels)
        chances = np.ones(len(self.parts)) if weights is None else np.asarray(weights, float)
        if chances.shape != (len(self.parts),) or not ((chances >= 0).all() and 0 < chances.sum() < np.inf):
            raise PmjpError("Give one weight per kernel. None may be negative, and not all may be 0.")
        self.thresholds = np.cumsum(chances / chances.sum())[:-1]

    def adaptive_step(self, key: Array, state: Any, gain: Array) -> tuple[Any, Info]:
        choice_key, step_key = jax.random.split(key)
        choice = (jax.random.uniform(choice_key) >= self.thresholds).sum()
        branches = [lambda *arguments, part=part: self._run(part, *arguments)[:2] for part in self.parts]
        return lax.switch(choice, branches, step_key, state, gain)


def _in_a_row(infos: Sequence[Info]) -> Info:
    merged = infos[0]
    for count, info in enumerate(infos[1:], 2):
        merged = merged.then(info, 1 / count)
    return merged


def cycle(*kernels: Any, repeats: int = 1) -> Kernel:
    """A kernel that takes a step of each of the `kernels` in turn, `repeats` times over."""
    return Cycle(kernels, require_count("repeats", repeats))


def mixture(*kernels: Any, weights: Sequence[float] | None = None) -> Kernel:
    """A kernel that takes a step of one of the `kernels`, chosen at random by the `weights`: equal by default.

    Under `vmap` every choice is computed, so `cycle` is usually faster.
    """
    return Mixture(kernels, weights)
