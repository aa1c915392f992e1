"""The pieces of the page. Every function escapes the text that it is given."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence

import matplotlib
from matplotlib.figure import Figure

from ..display import printable

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f24; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; margin-bottom: 0; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; border-bottom: 1px solid #d8dce1; }
.aside, figcaption { color: #59616b; font-size: 0.9rem; }
.good, .bad { padding: 0.1rem 1rem; border-left: 5px solid; margin: 1rem 0; }
.good { background: #ecf7ee; border-color: #2b8a3e; }
.bad { background: #fdf1e4; border-color: #d9730d; }
.scrolls { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; }
th, td { padding: 0.2rem 1.4rem 0.2rem 0; text-align: left; border-bottom: 1px solid #eceef1; overflow-wrap: normal; }
.numbers :is(td, th):not(:first-child) { text-align: right; font-variant-numeric: tabular-nums; }
.code td { font-family: ui-monospace, monospace; font-size: 0.9rem; }
figure { margin: 1rem 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
"""
# The browser itself then refuses any script and any request.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def element(tag: str, text: object, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{tag}{attribute}>{html.escape(printable(text))}</{tag}>"


def folded(title: str, content: str) -> str:
    """`content` is markup already."""
    return f"<details>{element('summary', title)}{content}</details>"


def bullets(texts: Iterable[str]) -> str:
    items = "".join(element("li", text) for text in texts)
    return f"<ul>{items}</ul>" if items else ""


def box(kind: str, headline: str, details: Iterable[str] = ()) -> str:
    return f'<div class="{kind}"><p>{element("strong", headline)}</p>{bullets(details)}</div>'


def table(header: Sequence[str], rows: Iterable[Sequence[object]], kind: str) -> str:
    lines = ["".join(element("th", name) for name in header)]
    lines += ["".join(element("td", cell) for cell in row) for row in rows]
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="scrolls"><table class="{kind}">\n{body}\n</table></div>'


def picture(figure: Figure, caption: str) -> str:
    drawing = io.BytesIO()
    # Text stays text in the SVG, so the browser draws the scripts that matplotlib's font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pmjp"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(drawing, format="svg", dpi=150, metadata={"Date": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
    return f'<figure><img alt="{html.escape(caption)}" src="{source}">{element("figcaption", caption)}</figure>'


def document(title: str, parts: Iterable[str]) -> str:
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<link rel="icon" href="data:,">{element("title", title)}<style>{_STYLE}</style>'
    )
    body = "\n".join([element("h1", title), *parts])
    return f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'
