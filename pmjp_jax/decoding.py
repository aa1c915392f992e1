"""The one place where users' files become bytes and text."""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from .errors import PmjpError, suggest
from .limits import current_limits, refusal

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_KINDS = {
    b"\x1f\x8b": "a compressed file. Unpack it first",
    b"PK\x03\x04": "a zip archive or an office document, not text",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file. Save it as .xlsx or CSV",
    b"\x89HDF": "a netCDF or HDF5 file, such as a saved result, not text",
    b"%PDF-": "a PDF, not text",
    b"{\\rtf": "rich text. Save it as plain text",
}
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_INVISIBLE = re.compile("[\0\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_ODD_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


class Text(NamedTuple):
    content: str  # with "\n" line ends, and every line where the file has it
    code_page_assumed: bool  # some bytes were not UTF-8, and were read as Windows-1252


def read_bytes(path: str | os.PathLike[str], error: type[PmjpError]) -> bytes:
    """The content of a file, or of a pipe, unless it is past the limit on file size."""
    name = os.fspath(path)
    if "\n" in name:
        raise error("Give the path of a file, not its text.")
    try:
        with open(os.path.expanduser(name), "rb") as file:
            check_size(name, os.fstat(file.fileno()).st_size)
            return read_stream(file, name)
    except FileNotFoundError:
        raise error(f"There is no file '{name}'.{_nearest_file(Path(name))}") from None
    except IsADirectoryError:
        raise error(f"'{name}' is a folder. Give the path of a file in it.") from None
    except PmjpError:
        raise
    except (OSError, ValueError) as cause:
        raise error(f"{name!r} cannot be read: {getattr(cause, 'strerror', None) or cause}.") from None


def read_stream(file: Any, name: str, verb: str = "holds at least") -> bytes:
    content = bytearray()
    while chunk := file.read(1 << 20):
        content += chunk
        check_size(name, len(content), verb)
    return bytes(content)


def check_size(name: str, size: int, verb: str = "holds") -> None:
    if size > current_limits().file_size:
        raise refusal("file_size", f"{name} {verb} {size:.3g} bytes.")


def decode(content: bytes, name: str, error: type[PmjpError], encoding: str | None = None) -> Text:
    """Text in the given encoding, or the one that the file marks, or else UTF-8."""
    for signature, kind in _BINARY_KINDS.items():
        if content.startswith(signature):
            raise error(f"{name} is {kind}.")
    encoding = encoding or _marked_encoding(content)
    assumed = False
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeError:
        if encoding:
            raise error(f"{name} is not valid {encoding}. Save it again as UTF-8.") from None
        # Digits and separators are the same in every code page; callers warn if other letters matter.
        text, assumed = content.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252), True
    except (LookupError, ValueError):
        raise error(f"{name}: {encoding!r} is not a known encoding. Examples: cp1252, gbk, shift_jis.") from None
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise error(f"{name} is not a text file.")
    text = re.sub("\r{1,2}\n|\r", "\n", tidy(text))
    return Text(_FENCE.sub("", text) if "```" in text else text, assumed)


def tidy(text: str) -> str:
    """Remove the differences that a reader cannot see."""
    text = _INVISIBLE.sub("", text)
    return text if text.isascii() else unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", text))


def quoted(value: object) -> str:
    """A piece of a user's file for a message: short, and with no control character."""
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without its mark, UTF-16 shows as a zero in every other byte.
    even, odd = content[0:400:2], content[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _nearest_file(path: Path) -> str:
    try:
        hint = suggest(path.name, os.listdir(path.parent))
    except OSError:
        return ""
    return hint if hint.startswith(" Did you mean") else ""
