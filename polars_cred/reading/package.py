"""What only a workbook's own XML tells, and repairs to it. For xls and xlsb this finds nothing."""

import io
import posixpath
import re
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import DataError, counted
from polars_cred.reading.grid import MOST_CELLS, fits

MOST_UNPACKED_BYTES = 500_000_000
# A large sheet's size is taken from the end of each piece. The loader's cap stops what that misses.
_PIECE, _SAMPLE = 1 << 21, 1 << 15
_MOST_INDEX_BYTES = 20_000_000

_PREFIX = rb"(?:[\w.-]{1,20}:)?"
_PLACE = rb"""(?:[^<>]{0,200}?\sr\s*=\s*["']([A-Za-z]{1,9})(\d{1,12})["'])"""
_FILLED_CELL = re.compile(rb"<%bc(?=\s)%b[^<>]*+(?<!/)>\s*+<(?!/)" % (_PREFIX, _PLACE))
_FORMULA = re.compile(
    rb"<%bc(?=[\s>])(?=%b?)([^<>]*+)>\s*+<%bf(?:\s[^<>]*+)?(?:(?<=/)>|>[^<]*+</[^<>]*+>)\s*+"
    rb"(?:<%bv(?:\s[^<>]*+)?>([^<]*+))?" % (_PREFIX, _PLACE, _PREFIX, _PREFIX)
)
# The parser knows only the errors of Excel 2007.
_NEWER_ERROR = re.compile(rb"v>#(?!(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)<)[A-Z_]++[!?]?<")
# It reads a duration of a day or more in an ods file as null, so those are made text.
_ODS_TIME = b'"time" office:time-value=', b'"string" office:string-value='
_ODS_CELLS = "content.xml"
_DIMENSION = re.compile(rb"<%bdimension\s[^<>]*/>" % _PREFIX)
_SOUND_DIMENSION = re.compile(rb'ref="([A-Z]{1,3})([1-9]\d{0,6})(?::([A-Z]{1,3})([1-9]\d{0,6}))?"')


@dataclass
class SourceSheet:
    member: str
    rows: int = 0
    columns: int = 0
    needs_repair: bool = False


@dataclass
class Package:
    content: bytes
    unpacked: int
    sheets: dict[str, SourceSheet] = field(default_factory=dict)
    has_ods_times: bool = False

    @classmethod
    def of(cls, content: bytes) -> "Package":
        if not content.startswith(b"PK"):
            return cls(content, len(content))
        archive = zipfile.ZipFile(io.BytesIO(content))
        package = cls(content, sum(member.file_size for member in archive.infolist()))
        if package.unpacked > MOST_UNPACKED_BYTES:
            limit = MOST_UNPACKED_BYTES // 10**6
            raise DataError(f"The workbook unpacks to more than the limit of {limit} MB.")
        parts = ["xl/workbook.xml", "xl/_rels/workbook.xml.rels"]
        if set(parts) <= set(archive.namelist()):
            book, links = (
                ElementTree.fromstring(archive.open(p).read(_MOST_INDEX_BYTES)) for p in parts
            )
            targets = {link.get("Id"): link.get("Target", "") for link in links}
            for sheet in book.findall(".//{*}sheet"):
                link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
                member = posixpath.join("/xl", targets.get(link, "")).removeprefix("/")
                if member in archive.namelist():
                    package.sheets[sheet.get("name", "")] = _survey(archive, member)
        elif _ODS_CELLS in archive.namelist():
            package.has_ods_times = any(
                _ODS_TIME[0] in each for each in _pieces(archive, _ODS_CELLS)
            )
        return package

    def repaired(self) -> bytes:
        """Without what the parser cannot take."""
        faulty = {sheet.member for sheet in self.sheets.values() if sheet.needs_repair}
        faulty |= {_ODS_CELLS} if self.has_ods_times else set()
        if not faulty:
            return self.content
        source = zipfile.ZipFile(io.BytesIO(self.content))
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target:
            for member in source.namelist():
                with target.open(member, "w") as file:
                    for piece in _pieces(source, member):
                        if member == _ODS_CELLS:
                            piece = piece.replace(*_ODS_TIME)
                        elif member in faulty:
                            piece = _NEWER_ERROR.sub(b"v>#N/A<", _DIMENSION.sub(b"", piece))
                        file.write(piece)
        return copy.getvalue()

    def require_calculated(self, name: str) -> None:
        """A script that writes a formula stores nothing for it, or a 0."""
        if name not in self.sheets:
            return
        archive = zipfile.ZipFile(io.BytesIO(self.content))
        by_a_script = re.search(
            rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)""", archive.read("xl/workbook.xml")
        )
        empty, zeros, formulas = [], [], Counter[bytes]()
        for piece in _pieces(archive, self.sheets[name].member):
            for column, row, attributes, value in _FORMULA.findall(piece) if b"f>" in piece else ():
                formulas[column] += 1
                if not value and not re.search(rb"""\st\s*=\s*["']str""", attributes):
                    empty.append((column, row))
                elif value == b"0" and by_a_script:
                    zeros.append((column, row))
        by_column = Counter(column for column, _ in zeros)
        for column, count in by_column.items():
            if count == formulas[column] and (count > 1 or len(zeros) == formulas.total()):
                empty += [cell for cell in zeros if cell[0] == column]
        cure = "Open the workbook, recalculate it, and save it again."
        if empty:
            raise DataError(
                f"Formulas in the sheet {name!r}, such as {b''.join(empty[0]).decode()}, have "
                f"never been calculated, so they would read as 0 or null. {cure}"
            )
        if zeros:
            warn(
                Diagnostic(
                    f"The sheet {name!r} has {counted(len(zeros), 'formula')} with the value 0, "
                    f"such as {b''.join(zeros[0]).decode()}, which may never have been "
                    f"calculated. {cure}"
                )
            )


def _pieces(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """Cut between rows, where there are any."""
    with archive.open(member) as file:
        left = b""
        while more := file.read(_PIECE):
            piece = left + more
            goes_on = b"row>" in more and len(more) == _PIECE
            cut = piece.rfind(b"row>") + 4 if goes_on else len(piece)
            yield piece[:cut]
            left = piece[cut:]
        yield left


def _survey(archive: zipfile.ZipFile, member: str) -> SourceSheet:
    """The extent of the filled cells. The declared one may be stale, or count formatted cells."""
    sheet, rows, values = SourceSheet(member), 0, 0
    for index, piece in enumerate(_pieces(archive, member)):
        if index == 0 and (declared := _DIMENSION.search(piece[:10_000])):
            sheet.needs_repair = not _is_sound(declared[0])
        sheet.needs_repair |= b"#" in piece and bool(_NEWER_ERROR.search(piece))
        cells = _FILLED_CELL.findall(piece[-_SAMPLE:] if index else piece)
        sheet.rows = max([sheet.rows, *(int(row) for _, row in cells)])
        sheet.columns = max([sheet.columns, *map(_column_number, dict(cells))])
        # Cells need not say where they are.
        if value := re.search(rb"</(%b)v>" % _PREFIX, piece):
            rows += piece.count(b"</%brow>" % value[1])
            values += piece.count(value[0])
        if values > MOST_CELLS:
            sheet.rows, sheet.columns = max(rows, 1), -(-values // max(rows, 1))
        if not fits(sheet.rows, sheet.columns):
            break
    return sheet


def _is_sound(dimension: bytes) -> bool:
    if not (found := _SOUND_DIMENSION.search(dimension)):
        return False
    left, top, right, bottom = found[1], found[2], found[3] or found[1], found[4] or found[2]
    return _column_number(left) <= _column_number(right) and int(top) <= int(bottom)


def _column_number(letters: bytes) -> int:
    return sum((code - ord("@")) * 26**place for place, code in enumerate(letters.upper()[::-1]))
