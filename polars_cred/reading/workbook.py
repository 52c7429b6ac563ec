"""A worksheet as a grid of cells."""

import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

import polars as pl

from polars_cred.common import arguments, extras
from polars_cred.errors import DataError
from polars_cred.reading.grid import NATIVE, Grid, fits, require_size

MOST_UNPACKED_BYTES = 500_000_000
_DIMENSION = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>(?!</c>)')
_FORMULA_VALUE = re.compile(rb"</f>(?:<v>([^<]*))?")


def read_workbook(content: bytes, sheet: str | int | None) -> Grid:
    fastexcel = extras.require("fastexcel", extra="excel")
    try:
        sheets = _Sheets(content)
        book = fastexcel.read_excel(content)
        name = _choose(book, sheets, sheet)
        require_size(*sheets.extent(name))
        sheets.require_calculated(name)
        return _grid(book, name)
    except (
        fastexcel.FastExcelError,
        zipfile.BadZipFile,
        zlib.error,
        ElementTree.ParseError,
    ) as error:
        raise DataError(f"This is not a workbook, or it is damaged or locked ({error}).") from error


class _Sheets:
    """What only an xlsx file's own XML tells. For the other formats it finds nothing."""

    def __init__(self, content: bytes) -> None:
        self._members: dict[str, str] = {}
        if not content.startswith(b"PK"):
            return
        self._archive = archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
            limit = MOST_UNPACKED_BYTES // 10**6
            raise DataError(f"The workbook unpacks to more than the limit of {limit} MB.")
        parts = ["xl/workbook.xml", "xl/_rels/workbook.xml.rels"]
        if set(parts) <= set(archive.namelist()):
            book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
            targets = {link.get("Id"): link.get("Target", "") for link in links}
            for sheet in book.findall(".//{*}sheet"):
                link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
                target = targets.get(link, "").removeprefix("/xl/")
                self._members[sheet.get("name", "")] = f"xl/{target}"

    def _xml(self, name: str) -> bytes:
        member = self._members.get(name)
        return self._archive.read(member) if member and member in self._archive.namelist() else b""

    def extent(self, name: str) -> tuple[int, int]:
        """A sheet is loaded as a full rectangle, so one far cell can exhaust the memory."""
        xml = self._xml(name)
        declared = _DIMENSION.search(xml[:2_000])
        if declared and fits(*(extent := (int(declared[2]), _column_number(declared[1])))):
            return extent
        # The declared size also counts cells that are merely formatted.
        rows, letters = 0, {b"A"}
        for cell in _FILLED_CELL.finditer(xml):
            rows = int(cell[2])
            letters.add(cell[1])
        return rows, max(map(_column_number, letters))

    def require_calculated(self, name: str) -> None:
        values = {found[1] or b"" for found in _FORMULA_VALUE.finditer(self._xml(name))}
        by_a_script = values and b"fullCalcOnLoad" in self._archive.read("xl/workbook.xml")
        if by_a_script and values <= {b"", b"0"}:
            raise DataError(
                f"The formulas in the sheet {name!r} have never been calculated, so they would "
                "read as 0 or null. Open the workbook, and save it again."
            )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("@")) * 26**place for place, letter in enumerate(reversed(letters)))


def _choose(book: Any, sheets: _Sheets, sheet: str | int | None) -> str:
    names: list[str] = book.sheet_names
    if isinstance(sheet, str):
        arguments.choice("sheet", sheet, names)
        return sheet
    if sheet is not None:
        if not 1 <= sheet <= len(names):
            raise ValueError(f"`sheet` is a name in {names}, or a number from 1 to {len(names)}.")
        return names[sheet - 1]

    def has_table(name: str) -> bool:
        if not fits(*sheets.extent(name)):
            return True
        loaded = book.load_sheet(name, header_row=None, dtypes="string")
        return bool(loaded.height > 1 and loaded.width > 1)

    tables = names if len(names) == 1 else list(filter(has_table, names))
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
