"""JAX functions given in place of a rate, a prior or an observation law."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import ModelError, suggest
from ..precision import in_float64
from .traces import hidden_constants, used_inputs

ARGUMENT = "(argument)"  # where `values` holds the y of a law or the x of a prior


class _ReadsTime(Exception):
    pass


class _Recorder(Mapping[str, Any]):
    """Notes which names a function reads."""

    def __init__(self, derived: Mapping[str, Any]) -> None:
        self.contents: dict[str, Any] = {}
        self.derived = derived
        self.read: set[str] = set()
        self.was_passed_whole = False

    def __getitem__(self, name: str) -> Any:
        if name in self.derived:
            import jax.numpy as jnp

            from .expressions import evaluate

            return evaluate(self.derived[name], self, jnp)
        value = self.contents[name]
        self.read.add(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self.contents)

    def __len__(self) -> int:
        return len(self.contents)


@functools.cache
def _let_jit_take_recorders() -> None:
    import jax

    def flatten(recorder: _Recorder) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        recorder.was_passed_whole = True
        return tuple(recorder.contents.values()), tuple(recorder.contents)

    jax.tree_util.register_pytree_node(_Recorder, flatten, lambda names, values: dict(zip(names, values)))  # type: ignore[arg-type, return-value]


class UserFunction:
    """A function of a mapping of scalars, which broadcasts like an expression.

    It is traced once, and that trace is what runs. So its fingerprint stays true if what it closes over changes.
    """

    def __init__(
        self,
        function: Callable[[Mapping[str, Any]], Any],
        available: Sequence[str],
        where: str,
        derived: Mapping[str, Any] | None = None,
        gets_time: bool = False,
    ) -> None:
        import jax

        self._available, self._derived = tuple(available), derived or {}
        try:
            self._program, self.names = self._trace(function, where)
        except _ReadsTime:
            if not gets_time:
                raise ModelError(f"{where} reads time, which a JAX function cannot. Write it as text.") from None
            # It is an input only where it is read, since the inputs are a part of the fingerprint.
            self._available += ("time",)
            self._program, self.names = self._trace(function, where)
        digest = hashlib.sha256(str(self._program).encode())
        for constant in self._program.consts:
            digest.update(np.asarray(constant).tobytes())
        self.format_1_fingerprint = digest.hexdigest()[:16]  # as stored by releases that looked no deeper
        for content in hidden_constants(self._program):
            digest.update(content)
        self.fingerprint = digest.hexdigest()[:16]
        self._compiled = jax.jit(self._broadcast)

    @in_float64
    def _trace(self, function: Callable[[Mapping[str, Any]], Any], where: str) -> tuple[Any, tuple[str, ...]]:
        import jax

        _let_jit_take_recorders()
        recorder = _Recorder(self._derived)

        def traced(*scalars: Any) -> Any:
            recorder.contents = dict(zip(self._available, scalars))
            return function(recorder)

        try:
            program = jax.make_jaxpr(traced)(*[1.0] * len(self._available))
        except KeyError as error:
            if (name := str(error.args[0])) == "time":
                raise _ReadsTime from None
            raise ModelError(f"{where} reads the unknown name '{name}'.{suggest(name, self._available)}") from None
        except jax.errors.JAXTypeError as error:
            raise ModelError(f"{where} must be written with jax.numpy: {str(error).splitlines()[0]}") from None
        if [value.shape for value in program.out_avals] != [()]:
            raise ModelError(f"{where} must return one number for one state.")
        if recorder.was_passed_whole:
            recorder.read |= {name for name, used in zip(self._available, used_inputs(program)) if used}
        return program, tuple(name for name in self._available if name in recorder.read)

    def _broadcast(self, *arrays: Any) -> Any:
        import jax.numpy as jnp
        from jax.extend.core import jaxpr_as_fun

        def scalar(*scalars: Any) -> Any:
            values = dict.fromkeys(self._available, 1.0) | dict(zip(self.names, scalars))
            return jnp.asarray(jaxpr_as_fun(self._program)(*values.values())[0], float)

        return jnp.vectorize(scalar)(*arrays) if arrays else scalar()

    def __call__(self, values: Mapping[str, Any], xp: ModuleType) -> Any:
        arrays = [xp.asarray(values[name], float) for name in self.names]
        return self._on_host(arrays) if xp is np else self._broadcast(*arrays)

    @in_float64
    def _on_host(self, arrays: list[np.ndarray]) -> np.ndarray:
        if not arrays:
            return np.asarray(self._compiled())
        full = np.broadcast_arrays(*arrays)
        size = full[0].size
        # A few padded lengths keep compilations few.
        padded = 1024
        while padded < size:
            padded *= 8
        result = self._compiled(*[np.resize(array, padded) for array in full])
        return np.asarray(result)[:size].reshape(full[0].shape)
