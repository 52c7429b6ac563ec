"""A fit as an Excel workbook. Text is only ever written as text, never as a formula or a link."""

import datetime
import decimal
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import polars as pl

from polars_cred.common import extras
from polars_cred.common.files import PathLike, replacing
from polars_cred.handover import summary
from polars_cred.results.record import Record

MOST_ROWS, _MOST_CHARACTERS, _LONGEST_NAME = 1_048_576, 32_767, 31
# Excel keeps 15 digits, and its calendar is wrong before March 1900.
_LARGEST_WHOLE, _FIRST_YEAR = 10**15, 1901


class Formula(NamedTuple):
    text: str
    value: float | str


Row = list[Any]


def write(record: Record, path: PathLike) -> None:
    xlsxwriter = extras.require("xlsxwriter", extra="excel")
    tables = {"Parameters": record.parameters, "Estimates": record.table}
    for name, level in record.levels.items():
        tables[_sheet_name(name, ["Summary", "History", *tables])] = level
    for name, table in tables.items():
        if table.height >= MOST_ROWS:
            raise ValueError(
                f"{name!r} has {table.height:,} rows, and Excel's limit is {MOST_ROWS - 1:,} under "
                "a header. Use fit.table.write_parquet, or fit fewer portfolios at a time."
            )
    rows: dict[str, Iterator[Row]] = {n: map(list, t.iter_rows()) for n, t in tables.items()}
    live = record.model in ("BuhlmannStraub", "Buhlmann")
    if live:
        formulas = _Formulas(record, xlsxwriter.utility.xl_col_to_name)
        rows |= {"Parameters": formulas.parameters(), "Estimates": formulas.estimates()}

    with replacing(path) as file, xlsxwriter.Workbook(file, {"constant_memory": True}) as book:
        writer = _Writer(book)
        writer.summary(record, live=live)
        for name, table in tables.items():
            writer.table(name, table, rows[name])


def _sheet_name(name: str, taken: list[str]) -> str:
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", name)[: _LONGEST_NAME - 5] or "_"
    names = (stem if number == 1 else f"{stem} {number}" for number in range(1, len(taken) + 2))
    return next(each for each in names if each.casefold() not in map(str.casefold, taken))


class _Formulas:
    """Bühlmann-Straub's last steps, from the variances to the estimates, as live formulas."""

    def __init__(self, record: Record, letter: Any) -> None:
        self._record, self._by = record, len(record.by)
        self._letters = {name: letter(index) for index, name in enumerate(record.table.columns)}
        value = letter(self._by + 2)
        # Each parameter's cell, and each portfolio's first and last row.
        self._cells = {
            row[: self._by + 1]: f"Parameters!${value}${number}"
            for number, row in enumerate(record.parameters.iter_rows(), 2)
        }
        self._spans: dict[tuple[Any, ...], tuple[int, int]] = {}
        for number, row in enumerate(record.table.iter_rows(), 2):
            first, _ = self._spans.get(row[: self._by], (number, number))
            self._spans[row[: self._by]] = first, number

    def parameters(self) -> Iterator[Row]:
        given = self._record.arguments
        for *keys, name, term, value in self._record.parameters.iter_rows():
            text, portfolio = None, tuple(keys)
            if name == "k" and "k" not in given:
                within, between = (
                    self._cells[*keys, f"{v}_variance"] for v in ("within", "between")
                )
                text = f'=IF({between}>0,{within}/{between},"infinite")'
            elif name == "collective" and given.get(name) in (None, "'weighted'"):
                z, w, x = (self._range(portfolio, c) for c in ("z", "weight", "observed"))
                text = f"SUMPRODUCT({w},{x})/SUM({w})"
                text = (
                    f"={text}"
                    if name in given
                    else f"=IF(SUM({z})>0,SUMPRODUCT({z},{x})/SUM({z}),{text})"
                )
            if text and value is not None:
                value = Formula(text, "infinite" if value == math.inf else value)
            yield [*keys, name, term, value]

    def estimates(self) -> Iterator[Row]:
        for number, row in enumerate(self._record.table.iter_rows(named=True), 2):
            portfolio = [row[name] for name in self._record.by]
            w, x, z, m = (
                f"{self._letters[c]}{number}" for c in ("weight", "observed", "z", "complement")
            )
            k = self._cells[*portfolio, "k"]
            formulas = {
                "z": f"=IF(AND(ISNUMBER({k}),{w}>0),{w}/({w}+{k}),0)",
                "complement": f"={self._cells[*portfolio, 'collective']}",
                "estimate": f"={z}*{x}+(1-{z})*{m}",
            }
            yield [
                Formula(formulas[name], value) if name in formulas and value is not None else value
                for name, value in row.items()
            ]

    def _range(self, portfolio: tuple[Any, ...], column: str) -> str:
        (first, last), letter = self._spans[portfolio], self._letters[column]
        return f"Estimates!${letter}${first}:${letter}${last}"


class _Writer:
    def __init__(self, book: Any) -> None:
        self._book = book
        self._formats: dict[str, Any] = {}
        self._bold = book.add_format({"bold": True})

    def summary(self, record: Record, *, live: bool) -> None:
        sheet = self._book.add_worksheet("Summary")
        sheet.hide_gridlines(2)
        sheet.set_column(0, 0, 14)
        sheet.set_column(1, 1, 95)
        sheet.fit_to_pages(1, 0)
        self._text(
            sheet, 0, 0, record.title, self._book.add_format({"bold": True, "font_size": 14})
        )
        sections = {"Model": [summary.call(record)], **summary.sections(record)}
        del sections["Parameters"]
        if live:
            sections["Formulas"] = [
                "z, complement and estimate follow from the parameters by live formulas.",
                "The variances and std_error are values: they do not change with them.",
            ]
        row, wrapped = 2, self._book.add_format({"text_wrap": True})
        for heading, entries in sections.items():
            self._text(sheet, row, 0, heading, self._bold)
            for entry in entries:
                self._text(sheet, row, 1, entry, wrapped)
                row += 1
            row += 1

    def table(self, name: str, table: pl.DataFrame, rows: Iterator[Row]) -> None:
        sheet = self._book.add_worksheet(name)
        sheet.freeze_panes(1, 0)
        sheet.fit_to_pages(1, 0)
        if name not in ("Parameters", "Estimates") or "complement" not in table.columns:
            sheet.autofilter(0, 0, table.height, table.width - 1)
        look = {"bold": True, "font_color": "white", "bg_color": "#1f5fa8"}
        styles = []
        for index, column in enumerate(table):
            side = "right" if column.dtype.is_numeric() else "left"
            self._text(sheet, 0, index, column.name, self._book.add_format(look | {"align": side}))
            pattern, width = _appearance(column.alias("values"), mixed=name == "Parameters")
            sheet.set_column(index, index, min(max(width, len(column.name) + 3), 50) + 2)
            styles.append(self._format(pattern))
        for row, values in enumerate(rows, 1):
            for index, value in enumerate(values):
                if value is not None:
                    self._cell(sheet, row, index, value, styles[index])

    def _format(self, pattern: str) -> Any:
        if pattern not in self._formats:
            self._formats[pattern] = self._book.add_format({"num_format": pattern})
        return self._formats[pattern]

    def _cell(self, sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
        if isinstance(value, Formula):
            sheet.write_formula(row, column, value.text, style, value.value)
        elif isinstance(value, bool):
            sheet.write_boolean(row, column, value)
        elif isinstance(value, float) and math.isfinite(value):
            sheet.write_number(row, column, value, style)
        elif isinstance(value, int | decimal.Decimal) and abs(float(value)) < _LARGEST_WHOLE:
            sheet.write_number(row, column, float(value), style)
        elif (
            isinstance(value, datetime.date)
            and value.year >= _FIRST_YEAR
            and not getattr(value, "tzinfo", None)
        ):
            sheet.write_datetime(row, column, value, style)
        else:
            self._text(sheet, row, column, "infinite" if value == math.inf else str(value), None)

    def _text(self, sheet: Any, row: int, column: int, text: str, style: Any) -> None:
        if len(text) > _MOST_CHARACTERS:
            raise ValueError(
                f"A label is longer than Excel's {_MOST_CHARACTERS:,} characters: {text[:40]!r}…"
            )
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for markup of its own, unless it comes in pieces.
            sheet.write_rich_string(row, column, text[0], text[1], text[2:], *filter(None, [style]))
        else:
            sheet.write_string(row, column, text, style)


def _appearance(column: pl.Series, *, mixed: bool) -> tuple[str, int]:
    """A number format that shows about five digits of a typical value, and a width that fits."""
    if column.dtype.is_temporal():
        return ("yyyy-mm-dd", 11) if column.dtype == pl.Date else ("yyyy-mm-dd hh:mm:ss", 19)
    if not column.dtype.is_float():
        longest = column.cast(pl.String).str.len_chars().fill_null(0).sort()[-1]
        return "0" if column.dtype.is_integer() else "General", longest
    sizes = column.filter(column.is_finite() & (column != 0)).abs().sort()
    if mixed or sizes.is_empty():
        return "General", 16 if mixed else 6
    whole = (sizes == sizes.round()).all()
    decimals = 0 if whole else min(max(4 - math.floor(math.log10(sizes[len(sizes) // 2])), 0), 14)
    return "#,##0" + ("." + "0" * decimals) * bool(decimals), len(f"{sizes[-1]:,.{decimals}f}") + 1
