"""`read_experience`: a spreadsheet or a delimited file as a DataFrame. See docs/reading.md."""

import codecs
import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.common.files import PathLike
from polars_cred.errors import DataError
from polars_cred.reading import own_sheet
from polars_cred.reading.columns import type_columns
from polars_cred.reading.numbers import MARKS
from polars_cred.reading.separators import RowNames
from polars_cred.reading.table import find_table
from polars_cred.reading.text import read_text
from polars_cred.reading.workbook import read_workbook

MOST_BYTES = 100_000_000
# ZIP (xlsx), and the older Office container (xls, or any workbook with a password).
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_OTHER_KINDS = {
    (".sas7bdat", ".xpt"): ("a SAS data set", "pandas.read_sas"),
    (".dta",): ("a Stata data set", "pandas.read_stata"),
    (".sav", ".zsav"): ("an SPSS data set", "pandas.read_spss"),
    (".rds", ".rda", ".rdata"): ("an R data file", "pyreadr.read_r"),
}


@arguments.suggesting
def read_experience(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    header_row: int | Sequence[int] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    text_columns: Names | None = None,
    keep_totals: bool = False,
    has_header: bool = True,
) -> pl.DataFrame:
    """Read a CSV, TSV, text or spreadsheet file as people save them.

    Everything left out is worked out from the file. Where the file leaves it open, the error
    names the argument that settles it.

    Args:
        sheet: A name, or a number from 1. Needed if several sheets hold a table.
        header_row: The line or row of the column names, from 1. With a list such as [1, 2], the
            names of those rows are joined.
        separator: One character. " " stands for any run of spaces and tabs.
        encoding: Such as "cp1250".
        decimal: "." or ",".
        day_first: Whether 01/02/2024 is the first of February.
        text_columns: Columns to keep as they are written, such as the codes 1.1 and 1.10.
        keep_totals: Keep rows that look like totals.
        has_header: False for a file without one. The columns are then column_1, column_2, ….

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "fleets.csv")
    ...     _ = file.write_text("fleet;loss\\n007;1.250,50\\n012;(80,00)\\n")
    ...     read_experience(file).rows()
    [('007', 1250.5), ('012', -80.0)]
    """
    if decimal is not None:
        arguments.choice("decimal", decimal, MARKS)
    if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
        raise ValueError(f"`separator` is one character, not {separator!r}.")
    header_lines = _header_lines(header_row)
    arguments.flag("has_header", has_header)
    if header_lines and not has_header:
        raise ValueError("`header_row` was given, but has_header=False.")
    if not isinstance(sheet, str | None):
        arguments.count("sheet", sheet)
        sheet = int(sheet)
    if day_first not in (None, True, False):
        raise TypeError(f"`day_first` is True, False or None, not {day_first!r}.")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f'`encoding` is a name such as "cp1252" or "utf-8", not {encoding!r}.'
        ) from None
    as_text = arguments.names("text_columns", text_columns, optional=True)

    content = _content(Path(path).expanduser())
    row_names: RowNames
    if content.startswith(_WORKBOOK_STARTS):
        grid, row_names = read_workbook(content, sheet), "no"
        if sheet == own_sheet.NAME and (table := own_sheet.read(grid)) is not None:
            return table
        grid = grid.trimmed()
    elif sheet is None:
        grid, row_names = read_text(
            content, encoding, separator, header_lines, has_header=has_header
        )
    else:
        raise ValueError("`sheet` was given, but the file is not a workbook.")
    if grid.cells.is_empty():
        raise DataError("The file is empty.")
    columns = find_table(
        grid, header_lines, has_header=has_header, row_names=row_names, keep_totals=keep_totals
    )
    arguments.require_columns(as_text, columns)
    return type_columns(columns, decimal, day_first, as_text)


def read_relativities(path: PathLike) -> pl.DataFrame:
    content = _content(Path(path).expanduser())
    grid = read_workbook(content, own_sheet.NAME) if content.startswith(_WORKBOOK_STARTS) else None
    if grid is None or (table := own_sheet.read(grid)) is None:
        raise DataError(f"{Path(path).name!r} lacks the Relativities sheet, or its header.")
    return table


def _header_lines(header_row: int | Sequence[int] | None) -> list[int]:
    if header_row is None:
        return []
    lines = list(header_row) if isinstance(header_row, Sequence) else [header_row]
    for line in lines:
        arguments.count("header_row", line)
    if not lines or lines != sorted(set(lines)):
        raise ValueError(
            f"`header_row` lists lines from the top down, such as [1, 2], not {lines}."
        )
    return [int(line) for line in lines]


def _content(path: Path) -> bytes:
    size = path.stat().st_size
    with path.open("rb") as file:
        # A pipe has no size.
        content = b"" if size > MOST_BYTES else file.read(size or MOST_BYTES + 1)
    if max(size, len(content)) > MOST_BYTES:
        raise DataError(
            f"{path.name!r} is larger than the limit of {MOST_BYTES // 10**6} MB. "
            "Use pl.scan_csv or Parquet for an extract of this size."
        )
    for suffixes, (kind, reader) in _OTHER_KINDS.items():
        # Text files are given these names too.
        if path.suffix.lower() in suffixes and (0 in content or content.startswith(b"BZh")):
            raise DataError(
                f"{path.name!r} is {kind}. Export it as CSV, or read it with {reader} and pass "
                "the table to pl.from_pandas."
            )
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        raise DataError(f"{path.name!r} is a Parquet file. Use pl.scan_parquet.")
    if content.startswith(b"\x1f\x8b"):
        raise DataError(f"{path.name!r} is compressed. Unpack it first.")
    if re.match(rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:html|\?xml|!doc|tabl)", content[:1_000]):
        raise DataError(f"{path.name!r} is a web page or XML. Open it and save it as xlsx or CSV.")
    return content
