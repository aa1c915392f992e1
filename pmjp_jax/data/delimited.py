"""Tables saved as text: the separator and the header row are those that spell the model's names."""

import csv
import io
import itertools
import re
from dataclasses import replace

from ..decoding import Text
from ..errors import DataError
from .columns import SERIES, Vocabulary, fold
from .table import Table

HEADER_SEARCH = 200  # rows
_SEPARATORS = (",", "\t", ";", "|")
# Between aligned columns stand any spaces, or else two or more, so that a cell may hold one.
_ALIGNED = {
    " ": re.compile(r'"[^"]*"|\S+(?: \d\d?:\d\d\S*)?'),
    "  ": re.compile(r'"[^"]*"|\S+(?: \S+)*'),
}
_RULE = re.compile(r"[\s|+:]*[-=]{2}[-=\s|+:]*")
_COMMENT = re.compile(r"\s*#(?:#| |$)")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/?A|NAME\?|[A-Z/0]+!)$")

Rows = list[tuple[int, list[str]]]  # with their line numbers


def read_delimited(text: Text, source: str, vocabulary: Vocabulary) -> Table:
    lines = text.content.split("\n")
    if not text.content.strip():
        raise DataError(f"{source} is empty.")
    separator, top = _find_header(lines, vocabulary)
    lines = _without_comments(lines[top:], separator)
    read = _read_aligned if separator in _ALIGNED else _read_separated
    rows = read(lines, top + 1, separator, source)
    if not rows:
        raise DataError(f"{source} is empty.")
    header, body = rows[0][1], rows[1:]
    if separator == "\t" and _is_padded_with_tabs(rows):
        header, body = [*filter(None, header)], [(number, [*filter(None, row)]) for number, row in body]
    if _has_row_names(header, body, lines, separator):
        header = ["", *header]
    for number, row in body:
        if any(row[len(header) :]):
            hint = " If a comma is a decimal mark, separate the cells with semicolons." if separator == "," else ""
            raise DataError(
                f"{source}, row {number}: {len(row)} cells stand under {len(header)} column names. "
                f"Name every column, and put quotes around a cell that holds the separator.{hint}"
            )
    table = Table.from_rows(source, header, [row[: len(header)] for _, row in body], [number for number, _ in body])
    return replace(table, separator=separator, code_page_assumed=text.code_page_assumed)


def _without_comments(lines: list[str], separator: str) -> list[str]:
    """Comments and ruled lines become blank, which keeps the line numbers."""
    lines = [_uncommented(lines[0]), *lines[1:]]
    header = [*map(fold, _split(lines[0], separator))]
    for index, line in enumerate(lines):
        if index and _COMMENT.match(line):
            is_label = header[:1] == [SERIES] and len(_split(line, separator)) == len(header)
            closes_a_quote = line.count('"') % 2
            lines[index] = line if is_label or closes_a_quote else ""
        elif index and line.lstrip().startswith("#") and not line.count('"') % 2:
            # With a digit in a later cell it is a row, whose first cell is a label or a spreadsheet's #N/A.
            first, *others = _split(line, separator) or [""]
            fits = not any(others[len(header) - 1 :]) and re.search(r"\d", "".join(others))
            if not (fits or _SPREADSHEET_ERROR.match(first)):
                lines[index] = ""
        elif index and _RULE.fullmatch(line):
            lines[index] = ""
    return lines


def _uncommented(header_line: str) -> str:
    """NumPy and gnuplot write the header as a comment."""
    return re.sub(r"^#(?= *[^\s,;|])", " ", header_line)


def _split(line: str, separator: str) -> list[str]:
    if separator in _ALIGNED:
        return [cell.strip('"').strip() for cell in _ALIGNED[separator].findall(line)]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []


def _find_header(lines: list[str], vocabulary: Vocabulary) -> tuple[str, int]:
    filled = (index for index, line in enumerate(lines) if line.strip() and not _RULE.fullmatch(line))
    indices = list(itertools.islice(filled, HEADER_SEARCH)) or [0]
    ranks = {}
    for separators in (_SEPARATORS, tuple(_ALIGNED)):
        for position, index in enumerate(indices):
            for separator in separators:
                cells = _split(_uncommented(lines[index]), separator)
                has_time, known = vocabulary.score(cells)
                below = (_split(lines[other], separator) for other in indices[position + 1 : position + 4])
                fits = any(len(row) - len(cells) in (0, 1) for row in below)
                if has_time and known and fits and not _is_title(lines, indices[position:], separator, vocabulary):
                    return separator, index
                is_text = not _COMMENT.match(lines[index])
                ranks[separator, index] = (has_time + known, is_text, separator in _SEPARATORS and len(cells) > 1, fits)
    return max(ranks, key=ranks.__getitem__)


def _is_title(lines: list[str], indices: list[int], separator: str, vocabulary: Vocabulary) -> bool:
    """Whether the next line reads as a header too, as under the title 'Counts of X over time'."""
    has_time, known = vocabulary.score(_split(_uncommented(lines[indices[1]]), separator))
    return has_time and known > 0


def _read_separated(lines: list[str], first: int, separator: str, source: str) -> Rows:
    content = re.sub(rf'" +(?=[{separator}]|$)', '"', "\n".join(lines), flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True, strict=True)
    rows, number = [], first
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                rows.append((number, cells))
            number = first + reader.line_num
    except csv.Error as cause:
        raise DataError(
            f"{source}, row {number}: a quoted cell is not closed properly, or is too long ({cause}). "
            'Inside quotes, write " as "".'
        ) from None
    return rows


def _read_aligned(lines: list[str], first: int, separator: str, source: str) -> Rows:
    heads = [match.span() for match in _ALIGNED[separator].finditer(lines[0].expandtabs())]
    rows = []
    for number, line in enumerate(lines, first):
        cells = _split(line, separator)
        if 0 < len(cells) < len(heads):
            cells = _place_under(heads, line.expandtabs(), separator)
            if not cells:
                raise DataError(
                    f"{source}, row {number}: there are fewer cells than columns, and spaces alone do not show "
                    "which is blank. Write NA for a blank, or separate the cells with commas."
                )
        if any(cells):
            rows.append((number, cells))
    return rows


def _place_under(heads: list[tuple[int, int]], line: str, separator: str) -> list[str]:
    """A short row's cells by position, if each starts or ends just where its column's name does."""
    cells = [""] * len(heads)
    for match in _ALIGNED[separator].finditer(line):
        above = [index for index, (start, end) in enumerate(heads) if start == match.start() or end == match.end()]
        if len(above) != 1 or cells[above[0]]:
            return []
        cells[above[0]] = match.group().strip('"')
    # With single spaces a row lines up by chance: `1 5` under `t X Y` may lack either count.
    return cells if "  " in line.strip() or any(b[0] - a[1] > 1 for a, b in itertools.pairwise(heads)) else []


def _is_padded_with_tabs(rows: Rows) -> bool:
    return len({len(row) for _, row in rows}) > 1 and len({len(row) - row.count("") for _, row in rows}) == 1


def _has_row_names(header: list[str], body: Rows, lines: list[str], separator: str) -> bool:
    """R's `write.table`, and a printed data frame, give the row names no header."""
    if not body or any(len(row) != len(header) + 1 for _, row in body):
        return False
    names = [row[0] for _, row in body]
    if len(set(names)) < len(names) or not any(row[-1] for _, row in body):
        return False
    counted = names == [str(number + 1) for number in range(len(names))]
    in_quotes = all(line.startswith('"') for line in lines if line.strip())
    return in_quotes or (counted and separator != ",") or (separator in _ALIGNED and lines[0].startswith(" "))
