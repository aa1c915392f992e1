"""JAX functions given in place of a rate, a prior or an observation law."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import ModelError, suggest
from ..precision import in_float64

ARGUMENT = "(argument)"  # where `values` holds the y of a law or the x of a prior


class _Recorder(Mapping[str, Any]):
    """Notes which names a function reads."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.contents = values
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        value = self.contents[name]
        self.read.add(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self.contents)

    def __len__(self) -> int:
        return len(self.contents)


class UserFunction:
    """A function of a mapping of scalars, which broadcasts like an expression."""

    def __init__(self, function: Callable[[Mapping[str, Any]], Any], available: Sequence[str], where: str) -> None:
        import jax

        self._function = function
        self._available = tuple(available)
        self.names, self.fingerprint = self._inspect(where)
        self._compiled = jax.jit(self._broadcast)

    @in_float64
    def _inspect(self, where: str) -> tuple[tuple[str, ...], str]:
        import jax

        read: set[str] = set()

        def traced(*scalars: Any) -> Any:
            recorder = _Recorder(dict(zip(self._available, scalars)))
            result = self._function(recorder)
            read.update(recorder.read)
            return result

        try:
            program = jax.make_jaxpr(traced)(*[1.0] * len(self._available))
        except KeyError as error:
            name = str(error.args[0])
            raise ModelError(f"{where} reads the unknown name '{name}'.{suggest(name, self._available)}") from None
        except jax.errors.JAXTypeError as error:
            raise ModelError(f"{where} must be written with jax.numpy: {str(error).splitlines()[0]}") from None
        if [value.shape for value in program.out_avals] != [()]:
            raise ModelError(f"{where} must return one number for one state.")
        digest = hashlib.sha256(str(program).encode())
        for constant in program.consts:
            digest.update(np.asarray(constant).tobytes())
        return tuple(name for name in self._available if name in read), digest.hexdigest()[:16]

    def _broadcast(self, *arrays: Any) -> Any:
        import jax.numpy as jnp

        def scalar(*scalars: Any) -> Any:
            values = dict.fromkeys(self._available, 1.0) | dict(zip(self.names, scalars))
            return jnp.asarray(self._function(values), float)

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
