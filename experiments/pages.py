"""The manual's examples, which the tests run and which draw its figures."""

import re
import shlex
from pathlib import Path
from typing import Any

from pmjp_jax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'(<!-- not run -->\n)?^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def examples(page: Path) -> list[tuple[str, str, str]]:
    """The language, the title and the text of each."""
    return [block[1:] for block in BLOCK.findall(page.read_text(encoding="utf-8")) if not block[0]]


def run_examples(page: Path) -> dict[str, Any]:
    """In the current folder. Returns the names that they define. A block with a file's name is saved as that."""
    names: dict[str, Any] = {}
    for language, title, text in examples(page):
        if name := title or "".join(re.findall(r"\A# file: (\S+)", text)):
            Path(name).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "sh":
            for command, *arguments in (shlex.split(line, comments=True) for line in text.splitlines() if line):
                if command != "pmjp" or main(arguments):
                    raise RuntimeError(f"{page.name}: {command} {shlex.join(arguments)} failed.")
    return names
