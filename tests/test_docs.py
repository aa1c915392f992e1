"""Every example in the docs runs, page by page, in an empty folder; and every link leads somewhere."""

import re
import shlex
from pathlib import Path

import jax
import pytest

import pmjp_jax as pmjp
from pmjp_jax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'(<!-- not run -->\n)?^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def examples(page):
    return [block[1:] for block in BLOCK.findall(page.read_text()) if not block[0]]


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    try:
        for language, title, text in examples(page):
            if name := title or "".join(re.findall(r"\A# file: (\S+)", text)):
                Path(name).write_text(text)
            elif language == "python":
                exec(compile(text, page.name, "exec"), namespace)
            elif language == "sh":
                for command, *arguments in (shlex.split(line, comments=True) for line in text.splitlines() if line):
                    assert command == "pmjp" and main(arguments) == 0
    finally:
        jax.config.update("jax_enable_x64", False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE) if anchor and path.exists() else []
        anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        broken += [(target, anchor)] * (not path.exists() or bool(anchor and anchor not in anchors))
    assert not broken


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    for module in (pmjp, pmjp.kernels, pmjp.solvers, pmjp.plots):
        assert [name for name in module.__all__ if not re.search(rf"`{name}\b", text)] == []
        assert all(hasattr(module, name) for name in module.__all__)
