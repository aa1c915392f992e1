"""From whatever holds a table to its cells: a path, standard input, an open file, or a DataFrame of any library."""

import functools
import gzip
import io
import os
import sys
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..decoding import check_size, decode, quoted, read_bytes, read_stream
from ..errors import DataError, PmjpError
from . import workbook
from .columns import Vocabulary
from .delimited import read_delimited
from .table import Table, check_extent, from_frame

_GZIP, _PARQUET = b"\x1f\x8b", b"PAR1"


def read_table(source: Any, vocabulary: Vocabulary, sheet: str | None, encoding: str | None) -> Table:
    if isinstance(source, str) and source == "-" and not os.path.isfile(source):
        name, content = "standard input", _standard_input(sys.stdin)
    elif isinstance(source, str | os.PathLike):
        name, content = os.fspath(source), read_bytes(source, DataError)
    elif isinstance(source, Mapping) or hasattr(source, "iloc"):
        return from_frame(source)
    elif (columns := _columns_of(source)) is not None:
        return from_frame(columns)
    elif hasattr(source, "read"):
        name, content = str(getattr(source, "name", "the table")), source.read()
    else:
        raise DataError(f"The data must be the path of a table or a DataFrame, not {type(source).__name__}.")
    if isinstance(content, str):
        content, encoding = content.encode("utf-8", "replace"), "utf-8"
    check_size(name, len(content))
    if content.startswith(_GZIP):
        content = _unpacked(content, name)
    if content.startswith(workbook.SIGNATURE):
        return workbook.read_workbook(content, name, vocabulary, sheet)
    if sheet is not None:
        raise DataError(f"{name} is not an .xlsx workbook, so it has no sheet {sheet!r}.")
    if content.startswith(_PARQUET) and b"\0" in content:
        return _read_parquet(content, name)
    return read_delimited(decode(content, name, DataError, encoding), name, vocabulary)


@functools.lru_cache(1)
def _standard_input(stream: Any) -> bytes | str:
    """Remembered, since each of several models reads the same table."""
    if stream is None:
        raise DataError("Standard input is closed. Give the path of a table.")
    return read_stream(stream.buffer, "standard input") if hasattr(stream, "buffer") else str(stream.read())


def _columns_of(source: Any) -> dict[str, list[Any]] | None:
    import narwhals

    frame = narwhals.from_native(source, pass_through=True)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    return frame.to_dict(as_series=False) if isinstance(frame, narwhals.DataFrame) else None


def _unpacked(content: bytes, name: str) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            return read_stream(file, name, "unpacks to at least")
    except (OSError, EOFError, zlib.error):
        raise DataError(f"{name} is a damaged or incomplete gzip file. Copy or compress it again.") from None


def _read_parquet(content: bytes, name: str) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError(f"{name} is a Parquet file, which needs the `parquet` extra: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content), page_checksum_verification=True)
        check_extent(name, file.metadata.num_rows * file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(name, sum(group.total_byte_size for group in groups), "unpacks to")
        return replace(from_frame(file.read(use_threads=False).to_pandas(integer_object_nulls=True)), source=name)
    except (PmjpError, MemoryError):
        raise
    except Exception as cause:  # pyarrow's errors share no base with those of its metadata readers
        raise DataError(f"{name} is a damaged Parquet file ({quoted(cause)}). Write it again.") from None
