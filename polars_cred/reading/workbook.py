"""A worksheet as a grid of cells."""

import io
import re
import zipfile
from typing import Any

import polars as pl

from polars_cred import arguments, extras
from polars_cred.errors import DataError
from polars_cred.reading.grid import NATIVE, Grid, require_size

MOST_UNPACKED_BYTES = 500_000_000
_DIMENSION = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')


def read_workbook(content: bytes, sheet: str | int | None) -> Grid:
    fastexcel = extras.require("fastexcel", extra="excel")
    try:
        _require_modest(content)
        book = fastexcel.read_excel(content)
        return _grid(book, _choose(book, sheet))
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        raise DataError(f"This is not a workbook, or it is damaged or locked ({error}).") from error


def _require_modest(content: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one stray cell far away can exhaust the memory."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            limit = MOST_UNPACKED_BYTES // 10**6
            raise DataError(f"The workbook unpacks to more than the limit of {limit} MB.")
        for name in archive.namelist():
            with archive.open(name) as member:
                if "worksheets/" in name and (found := _DIMENSION.search(member.read(2_000))):
                    letters = reversed(found[1])
                    require_size(
                        int(found[2]), sum((c - 64) * 26**i for i, c in enumerate(letters))
                    )


def _choose(book: Any, sheet: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if isinstance(sheet, str):
        arguments.choice("sheet", sheet, names)
        return sheet
    if sheet is not None:
        if not 1 <= sheet <= len(names):
            raise ValueError(f"`sheet` is a name in {names}, or a number from 1 to {len(names)}.")
        return names[sheet - 1]
    if len(names) == 1:
        return names[0]
    loaded = (book.load_sheet(name, header_row=None, dtypes="string") for name in names)
    tables: list[str] = [each.name for each in loaded if each.height > 1 and each.width > 1]
    if len(tables) != 1:
        raise DataError(f"The workbook has the sheets {names}. Pass `sheet` to choose one.")
    return tables[0]


def _grid(book: Any, sheet: str) -> Grid:
    # Loaded as text, numbers lose digits; as numbers, the text "1.728" passes for one. Only true
    # numbers and booleans load as booleans, which tells the two apart.
    texts, numbers, flags = (
        book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()
        for kind in ("string", "float", "boolean")
    )
    if texts.is_empty():
        raise DataError(f"The sheet {sheet!r} is empty.")
    require_size(*texts.shape)
    columns = []
    for index, (text, number, flag) in enumerate(zip(texts, numbers, flags, strict=True)):
        exact = NATIVE + number.cast(pl.String).str.strip_suffix(".0")
        is_number = flag.is_not_null() & ~text.is_in(["true", "false"])
        columns.append(exact.zip_with(is_number.fill_null(False), text).alias(str(index)))
    lines = pl.int_range(1, texts.height + 1, eager=True)
    return Grid.of(pl.DataFrame(columns), lines, pl.repeat(texts.width, texts.height, eager=True))
