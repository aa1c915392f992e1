"""Tables saved as .xlsx."""

import datetime
import io
import re
import warnings
import zipfile
from dataclasses import replace
from typing import Any

from ..decoding import check_size, quoted
from ..errors import DataError, PmjpError, suggest
from .columns import Vocabulary
from .delimited import HEADER_SEARCH
from .table import NO_RESULT, Table, as_cell, check_extent

SIGNATURE = b"PK\x03\x04"

Rows = list[tuple[int, list[Any]]]


def read_workbook(content: bytes, source: str, vocabulary: Vocabulary, sheet: str | None) -> Table:
    """The named sheet, or else the only one with a header that fits the model."""
    try:
        _check_archive(content, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not bear on values
            return _read(content, source, vocabulary, sheet)
    except (PmjpError, MemoryError):
        raise
    except Exception as cause:  # openpyxl raises whatever its zip and XML readers do
        raise DataError(f"{source} is a damaged workbook ({quoted(cause)}). Save it again, or as CSV.") from None


def _check_archive(content: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile unpacks no more than these declared sizes.
        check_size(source, sum(member.file_size for member in archive.infolist()), "unpacks to")
        if not any(name.startswith("xl/") and name.endswith("workbook.xml") for name in archive.namelist()):
            raise DataError(f"{source} is a zip archive but not an .xlsx workbook. Save the table as .xlsx or CSV.")


def _read(content: bytes, source: str, vocabulary: Vocabulary, sheet: str | None) -> Table:
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only, keep_links=False)
        for data_only in (True, False)
    )
    titles = [page.title for page in values.worksheets]
    if sheet is None:
        sheet = _choose_sheet(values, source, vocabulary)
    elif sheet not in titles:
        raise DataError(f"{source} has no sheet {sheet!r}.{suggest(str(sheet), titles)}")
    if len(titles) > 1:
        source = f"{source} (sheet {quoted(sheet)})"
    rows = _rows(values[sheet], formulas[sheet], source)
    if not rows:
        raise DataError(f"{source} is empty.")
    top = max(range(len(rows[:HEADER_SEARCH])), key=lambda index: _rank(rows[index][1], vocabulary))
    body = rows[top + 1 :]
    table = Table.from_rows(source, rows[top][1], [row for _, row in body], [number for number, _ in body])
    return replace(table, is_workbook=True)


def _rank(row: list[Any], vocabulary: Vocabulary) -> int:
    """2 for a row with a time and another known name, 1 for either."""
    has_time, known = vocabulary.score(row)
    return has_time + (known > 0)


def _choose_sheet(book: Any, source: str, vocabulary: Vocabulary) -> str:
    ranks = {}
    for page in [page for page in book.worksheets if page.sheet_state == "visible"] or book.worksheets:
        page.reset_dimensions()
        top = page.iter_rows(max_row=HEADER_SEARCH, values_only=True)
        ranks[page.title] = max((_rank([*map(as_cell, row)], vocabulary) for row in top), default=-1)
    best = [title for title, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1 and ranks[best[0]] > 0:
        raise DataError(
            f"{source}: the table could be on sheet {' or '.join(map(quoted, best[:5]))}. Choose with sheet= (--sheet)."
        )
    return str(best[0])


def _value(cell: Any) -> Any:
    """A duration is stored as days, and only its format, such as [h]:mm, tells it from a date or a time of day."""
    if isinstance(cell.value, datetime.time | datetime.datetime) and re.search(
        r"\[[hms]+\]", cell.number_format.lower()
    ):
        from openpyxl.utils.datetime import to_excel

        return datetime.timedelta(milliseconds=round(86_400_000 * to_excel(cell.value, cell.parent.parent.epoch)))
    return as_cell(cell.value)


def _rows(values: Any, formulas: Any, source: str) -> Rows:
    rows: Rows = []
    visited = 0
    for page in (values, formulas):
        page.reset_dimensions()  # the stated size of a sheet is often wrong
    for number, (cells, written) in enumerate(zip(values.iter_rows(), formulas.iter_rows()), 1):
        visited += len(cells) + 1
        check_extent(source, visited)
        row = [
            NO_RESULT if cell.value is None and cell.data_type == "n" and raw.data_type == "f" else _value(cell)
            for cell, raw in zip(cells, written)
        ]
        while row and row[-1] == "":
            row.pop()
        if row:
            rows.append((number, row))
    return rows
