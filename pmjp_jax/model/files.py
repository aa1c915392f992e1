"""Model files: TOML, SBML, or TOML that builds on SBML."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..decoding import Text, decode, quoted, read_bytes
from ..errors import ModelError, PmjpError, suggest, warn
from .entries import check_table, is_number
from .imported import Imported
from .model import SETTINGS, TABLES, Model

_SETTINGS = (*SETTINGS, "sbml")
_DECLARED_ENCODING = re.compile(rb"<\?xml[^>]{0,80}encoding=[\"']((?!utf)[\w.-]+)", re.IGNORECASE)
_STRAIGHT_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
_BARE_KEY = re.compile(r"^([ \t]*)(\w+)(?=[ \t]*=)", re.MULTILINE)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a `Model` from the TOML or SBML file at `path`. The content tells which it is, not the name."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"load_model takes the path of a file, not {type(path).__name__}. For dicts, use pmjp.Model.")
    name = os.fspath(path)
    text = _read(name)
    with _naming(name):
        if text.content.lstrip().startswith("<"):
            return _built(*_from_sbml(text.content, None))
        tables, imported = _parse_toml(text.content), Imported()
        _check_keys(tables)
        if text.code_page_assumed and not repr(tables).isascii():
            warn(f"{name} is not UTF-8, and was read as Windows-1252. If its names look wrong, save it as UTF-8.")
        if "sbml" in tables:
            network = tables.pop("sbml")
            if not isinstance(network, str):
                raise ModelError('sbml must be the path of a file, such as sbml = "net.xml".')
            content = _read(os.fspath(Path(name).parent / os.path.expanduser(network))).content
            with _naming(network):
                tables, imported = _from_sbml(content, tables)
        return _built(tables, imported)


def _built(tables: dict[str, Any], imported: Imported) -> Model:
    model = Model(tables.pop("species", {}), **tables)
    model.imported = imported
    return model


@contextmanager
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except PmjpError as error:
        raise type(error)(f"{file}: {error}") from None


def _read(name: str) -> Text:
    content = read_bytes(name, ModelError)
    declared = _DECLARED_ENCODING.match(content)
    return decode(content, name, ModelError, declared[1].decode() if declared else None)


def _from_sbml(content: str, additions: dict[str, Any] | None) -> tuple[dict[str, Any], Imported]:
    from .sbml import import_sbml

    return import_sbml(content, additions)


def _parse_toml(content: str) -> dict[str, Any]:
    # TOML forbids a bare Greek key and a word processor's quotes, but their meaning is plain.
    mended = _BARE_KEY.sub(r'\1"\2"', content.translate(_STRAIGHT_QUOTES))
    for attempt in (content, mended):
        try:
            return tomllib.loads(attempt)
        except ValueError as error:
            problem = str(error)
        except RecursionError:
            problem = "Its brackets are nested too deeply"
    place = re.search(r" \(at line (\d+), column \d+\)", problem)
    lines = content.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    if not place and "at end of document" not in problem:
        raise ModelError(f"This is not valid TOML. {problem[:80]}.")
    line, problem = lines[number - 1].strip(), problem.partition(" (at ")[0]
    raise ModelError(f"Line {number}, {quoted(line)}, is not valid TOML. {_remedy(line, problem)}")


def _remedy(line: str, problem: str) -> str:
    key, equals, value = (part.strip() for part in line.partition("="))
    if "overwrite" in problem or "twice" in problem:
        return "The name is given twice; remove or rename one."
    if not equals and not line.startswith("["):
        if re.search(r"->|→", line):
            return 'Give each reaction a name and quotes: decay = "X -> 0 @ k * X".'
        if re.search(r"[,;\t]", line):
            return "It looks like a data table: the model file comes first, then the data."
        return "Write each entry as name = value, and start a comment with #."
    if equals and not re.fullmatch(r"[\w-]+|\".*\"|'.*'", key):
        return "Put a name with spaces or symbols in quotes."
    if equals and (not value or value.startswith("#")):
        return "The value is missing."
    if re.match(r"[+-]?(?:\d+,\d|\.\d|\d+\.(?!\d))", value):
        return "Write a number with a digit on each side of a decimal point, as 0.5."
    if key == "start":
        return "Write a number, or a date as 2020-03-01."
    if equals and not value.startswith(('"', "'", "[", "{")):
        return 'Put anything but a number in quotes, as "gamma(1, 10)".'
    if "\\" in value:
        return "Write a path with / in place of \\."
    return f"Check its quotes and brackets ({problem[:60]})."


def _check_keys(tables: dict[str, Any]) -> None:
    if not tables:
        raise ModelError("The file is empty. A model needs [species] and [reactions].")
    for key in tables:
        if key not in TABLES + _SETTINGS:
            raise ModelError(f"{quoted(key)} is not a part of a model file.{suggest(key, TABLES + _SETTINGS)}")
    contents = {name: check_table(name, tables.get(name)) for name in TABLES}
    contents |= {f"parameters_by.{key}": x for key, x in contents.pop("parameters_by").items() if isinstance(x, dict)}
    texts = " ".join(entry for table in contents.values() for entry in table.values() if isinstance(entry, str))
    for name, table in contents.items():
        for key in _SETTINGS:
            if key in SETTINGS[2:] and is_number(table.get(key)):
                continue
            # TOML puts a line under the heading above it, where `start = 0` would pass for a species.
            is_entry = isinstance(table.get(key), str) and re.search(r"[@(]", table[key])
            if key in table and not is_entry and not re.search(rf"\b{key}\b", texts):
                raise ModelError(f"'{key}' stands under [{name}]. Move it to the top, above the first [heading].")
