"""What a release made public keeps working. Each release has a record in fixtures/, which is never edited.

`python tests/test_released_interface.py` prints the record of the installed package.
"""

import argparse
import functools
import inspect
import json
from pathlib import Path
from typing import get_type_hints

import pytest

import pmjp_jax as pmjp
from pmjp_jax.cli.arguments import build_parser

RECORDS = sorted((Path(__file__).parent / "fixtures").glob("interface-*.json"))


def arguments_of(function):
    """Each as name:kind, with =default where there is one."""
    return [
        f"{name}:{argument.kind.name}" + ("" if argument.default is argument.empty else f"={argument.default!r}")
        for name, argument in inspect.signature(function).parameters.items()
    ]


def public(thing):
    return sorted(name for name in dir(thing) if not name.startswith("_") and name not in ("count", "index"))


def signatures():
    found = {}
    for module in (pmjp, pmjp.kernels, pmjp.solvers, pmjp.plots):
        for name in module.__all__:
            thing = getattr(module, name)
            is_error = isinstance(thing, type) and issubclass(thing, Exception)
            found[f"{module.__name__}.{name}"] = arguments_of(thing) if callable(thing) and not is_error else []
    for name in ("init", "step", "enlarged", "adopt"):
        found[f"Kernel.{name}"] = arguments_of(getattr(pmjp.kernels.Kernel, name))
    return found


def members():
    """Attributes, base classes and fields, of what the public functions take and return."""
    model = pmjp.Model({"X": 2}, {"mu": "gamma(2, 2)"}, {"die": "X -> 0 @ mu * X"})
    data = pmjp.load_data({"time": [0, 1], "X": [2, 1]}, model)
    errors = [getattr(pmjp, name) for name in pmjp.__all__ if name.endswith(("Error", "Warning"))]
    result, fitted = pmjp.sample(model, data, progress=False), pmjp.fit(model, data)
    # Read from the annotations, since calling these two would take seconds.
    check, estimate = (get_type_hints(call)["return"] for call in (pmjp.check_fit, pmjp.estimate_log_likelihood))
    return {
        "Model": [name for name in ("species", "unknowns", "constants", "tables") if hasattr(model, name)],
        "Data": [name for name in ("columns", "used", "ignored", "to_frame") if hasattr(data, name)],
        "fit()": public(fitted),
        "check_fit()": public(check),
        "build_likelihood()": public(pmjp.build_likelihood(model, data, at={"mu": 1.0})),
        "roulette_estimator()": public(pmjp.kernels.roulette_estimator(model, data)),
        "sample().attrs": sorted(result.attrs),
        "sample().sample_stats": sorted(result["sample_stats"].data_vars),
        "summary()": list(pmjp.summary(result).columns),
        **{error.__name__: [base.__name__ for base in error.__mro__] for error in errors},
    }, {
        "fit()": list(fitted._fields),
        "evidence()": list(pmjp.evidence(model, data)._fields),
        "check_fit()": list(check._fields),
        "estimate_log_likelihood()": list(estimate._fields),
    }


def commands():
    (subparsers,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        command: sorted(
            f"{flag} {choice}".strip()
            for action in parser._actions
            for flag in action.option_strings or [f"<{action.dest}>"]
            for choice in action.choices or [""]
        )
        for command, parser in {"": build_parser(), **subparsers.choices}.items()
    }


@functools.cache
def interface():
    attributes, tuples = members()
    return {"signatures": signatures(), "members": attributes, "tuples": tuples, "commands": commands()}


def accepts(now, released):
    """Positional arguments keep their places, none goes or changes its default, and a new one has a default."""
    positional = [argument for argument in released if "POSITIONAL" in argument]
    added = [argument for argument in now if argument not in released]
    keeps_all = now[: len(positional)] == positional and set(released) <= set(now)
    return keeps_all and all("=" in argument or ":VAR_" in argument for argument in added)


def broken_promises(now, released):
    rules = {"signatures": accepts, "tuples": list.__eq__}
    return [
        name
        for part, entries in released.items()
        for name, entry in entries.items()
        if name not in now[part] or not rules.get(part, lambda new, old: set(old) <= set(new))(now[part][name], entry)
    ]


@pytest.mark.parametrize("record", RECORDS, ids=lambda record: record.stem)
def test_nothing_released_is_gone(record):
    assert broken_promises(interface(), json.loads(record.read_text())) == []


@pytest.mark.parametrize(
    ("part", "name", "change"),
    [
        ("signatures", "pmjp_jax.sample", lambda entry: entry[:2] + entry[3:]),
        ("signatures", "pmjp_jax.fit", lambda entry: [*entry, "new:KEYWORD_ONLY"]),
        ("commands", "sample", lambda entry: [flag for flag in entry if flag != "--method nuts"]),
        ("tuples", "fit()", lambda entry: [*entry, "error"]),
    ],
)
def test_a_break_is_seen(part, name, change):
    released, now = (json.loads(RECORDS[0].read_text()) for _ in range(2))
    now[part][name] = change(now[part][name])
    assert broken_promises(now, released) == [name]


if __name__ == "__main__":
    lines = (
        f' "{part}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(entry)}' for name, entry in entries.items()) + "\n }"
        for part, entries in interface().items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
