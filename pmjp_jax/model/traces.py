"""What the trace of a JAX function shows: which inputs it uses, and which arrays it holds."""

from collections.abc import Iterator
from typing import Any

import numpy as np


def _inner_programs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple | list) else [value]:
            if hasattr(item, "eqns"):
                yield item


def hidden_constants(program: Any) -> Iterator[bytes]:
    """What the text of a program leaves out: the arrays that jitted helpers close over, and host callbacks."""
    for equation in program.eqns:
        values = [operand.val for operand in equation.invars if hasattr(operand, "val")]
        yield from (np.asarray(value).tobytes() for value in values if np.ndim(value))
        if "callback" in equation.params:
            # Nothing can be known of one, so it equals only itself.
            yield str(id(equation.params["callback"])).encode()
        for inner in _inner_programs(equation):
            yield from (np.asarray(constant).tobytes() for constant in getattr(inner, "consts", ()))
            yield from hidden_constants(inner)


def used_inputs(program: Any) -> list[bool]:
    """Whether each input can affect the result, looking inside jitted calls."""
    program = getattr(program, "jaxpr", program)
    used = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if any(id(result) in used for result in equation.outvars):
            is_call = equation.primitive.name in ("jit", "pjit")
            flags = used_inputs(equation.params["jaxpr"]) if is_call else [True] * len(equation.invars)
            used.update(id(operand) for operand, flag in zip(equation.invars, flags) if flag)
    return [id(argument) in used for argument in program.invars]
