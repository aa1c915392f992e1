"""Labels in any script. matplotlib's own font lacks most, and would draw empty boxes."""

import contextlib
import functools
from collections.abc import Iterator

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


@functools.cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


@functools.cache
def _family_with(character: str) -> str | None:
    for font in font_manager.fontManager.ttflist:
        is_plain = font.style == "normal" and font.weight in (400, "normal", "regular")
        if (
            is_plain
            and not font.name.startswith(("Last Resort", "LastResort"))
            and ord(character) in _characters(font.fname)
        ):
            return font.name
    return None


@contextlib.contextmanager
def legible(figure: Figure) -> Iterator[None]:
    """Each character is drawn in an installed font that has it, and where there is none as its code point."""
    spelled = []
    for label in figure.findobj(Text):
        if (text := label.get_text()).isascii():
            continue
        known = _characters(str(font_manager.findfont(label.get_fontproperties())))
        families = {character: _family_with(character) for character in text if ord(character) not in known}
        label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *filter(None, families.values())])))
        label.set_text("".join(f"[U+{ord(x):04X}]" if x != "\n" and families.get(x, "") is None else x for x in text))
        spelled.append((label, text))
    try:
        yield
    finally:
        for label, text in spelled:
            label.set_text(text)
