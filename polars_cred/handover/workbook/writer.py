"""Cells and tables on a worksheet."""

import datetime
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import polars as pl

from polars_cred.results.keys.labels import as_text

MOST_ROWS, _MOST_CHARACTERS = 1_048_576, 32_767
# Excel keeps 15 digits, and its calendar is wrong before March 1900.
_DIGITS, _FIRST_YEAR = 15, 1901
# A wider table, in characters, is printed across the page.
_PORTRAIT = 100
# Longer text than this is wrapped.
_WIDEST = 90
# The height of a line of text, and of Excel's highest row, in points.
LINE, HIGHEST_ROW = 15, 409
_HEADER = {"bold": True, "font_color": "white", "bg_color": "#1f5fa8", "text_wrap": True}


class Formula(NamedTuple):
    text: str
    value: float | str


@dataclass
class Sheet:
    name: str
    table: pl.DataFrame
    # How many of its first columns are the user's keys.
    keys: int
    # For a column, from a row's index to its formula, if it has one.
    formulas: dict[str, Callable[[int], str | None]] = field(default_factory=dict)

    def cell(self, column: str, row: int) -> str:
        return f"{self._letter(column)}{row + 2}"

    def link(self, column: str, first: int, last: int | None = None) -> str:
        """A cell or a range, for a formula on any sheet."""
        letter = self._letter(column)
        name = self.name if self.name in ("Parameters", "Estimates") else f"'{self.name}'"
        return f"{name}!${letter}${first + 2}" + ("" if last is None else f":${letter}${last + 2}")

    def _letter(self, column: str) -> str:
        number, letters = self.table.columns.index(column) + 1, ""
        while number:
            number, rest = divmod(number - 1, 26)
            letters = chr(ord("A") + rest) + letters
        return letters


class Writer:
    def __init__(self, book: Any) -> None:
        self.book = book
        self._formats: dict[str, Any] = {}

    def format(self, **look: Any) -> Any:
        if repr(look) not in self._formats:
            self._formats[repr(look)] = self.book.add_format(look)
        return self._formats[repr(look)]

    def page(self, name: str, title: str, widths: list[int]) -> Any:
        sheet = self.book.add_worksheet(name)
        sheet.hide_gridlines(2)
        _for_print(sheet)
        for index, width in enumerate(widths):
            sheet.set_column(index, index, width)
        self.cell(sheet, 0, 0, title, self.format(bold=True, font_size=14))
        return sheet

    def header(self, sheet: Any, row: int, sides: Mapping[str, str]) -> None:
        for index, (name, side) in enumerate(sides.items()):
            self.cell(
                sheet,
                row,
                index,
                name,
                self.format(**_HEADER, align=side, indent=int(index > 0 and side == "left")),
            )

    def table(self, source: Sheet, *, sortable: bool) -> Any:
        sheet, table = self.book.add_worksheet(source.name), source.table
        sheet.freeze_panes(1, 0)
        sheet.repeat_rows(0)
        _for_print(sheet)
        if sortable:
            sheet.autofilter(0, 0, table.height, table.width - 1)
        columns = [
            each
            if index >= source.keys and each.dtype.is_float()
            else _exact(each.alias("key")).alias(each.name)
            for index, each in enumerate(table)
        ]
        styles, widths, wrapped = [], [], []
        for index, column in enumerate(columns):
            pattern, width = _appearance(
                column.alias("values"),
                mixed=index < source.keys or column.name == "value",
                typed=column.name == "relativity",
            )
            longest_word = max(map(len, column.name.split()), default=0)
            widths.append(min(max(width, longest_word + 3), _WIDEST) + 2)
            sheet.set_column(index, index, widths[-1])
            # Text would otherwise run into the numbers on its left.
            indent = (
                {"align": "left", "indent": 1} if index and not column.dtype.is_numeric() else {}
            )
            wraps = width > _WIDEST
            styles.append(self.format(num_format=pattern, text_wrap=wraps, valign="top", **indent))
            wrapped += [index] * wraps
        if sum(widths) > _PORTRAIT:
            sheet.set_landscape()
        lines = (len(textwrap.wrap(c.name, w - 2)) for c, w in zip(columns, widths, strict=True))
        sheet.set_row(0, LINE * max(1, *lines))
        self.header(
            sheet,
            0,
            {each.name: "right" if each.dtype.is_numeric() else "left" for each in columns},
        )
        formulas = [source.formulas.get(name) for name in table.columns]
        for row, values in enumerate(zip(*(column.to_list() for column in columns), strict=True)):
            if wrapped:
                # A spreadsheet does not always fit a row to its wrapped text.
                height = max(len(textwrap.wrap(str(values[i]), _WIDEST - 5)) for i in wrapped)
                sheet.set_row(row + 1, min(LINE * max(height, 1), HIGHEST_ROW))
            for index, (value, formula) in enumerate(zip(values, formulas, strict=True)):
                if value is not None:
                    text = formula and formula(row)
                    shown = (
                        Formula(f"={text}", "infinite" if value == math.inf else value)
                        if text
                        else value
                    )
                    self.cell(sheet, row + 1, index, shown, styles[index])
        return sheet

    def cell(self, sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
        if isinstance(value, Formula):
            sheet.write_formula(row, column, value.text, style, value.value)
        elif isinstance(value, bool):
            sheet.write_boolean(row, column, value)
        elif isinstance(value, datetime.date):
            sheet.write_datetime(row, column, value, style)
        elif isinstance(value, str):
            _text(sheet, row, column, value, style)
        elif math.isfinite(value):
            sheet.write_number(row, column, float(value), style)
        else:
            _text(sheet, row, column, "infinite" if value > 0 else str(value), None)


def _for_print(sheet: Any) -> None:
    sheet.fit_to_pages(1, 0)
    sheet.set_header("&L&A")
    sheet.set_footer("&RPage &P of &N")


def _text(sheet: Any, row: int, column: int, text: str, style: Any) -> None:
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(
            f"A label is longer than Excel's {_MOST_CHARACTERS:,} characters: {text[:40]!r}…"
        )
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would take this for markup of its own, unless it comes in pieces.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:], *filter(None, [style]))
    else:
        sheet.write_string(row, column, text, style)


def _exact(key: pl.Series) -> pl.Series:
    """The key as it is, if Excel can hold all its values exactly; else all of them as text."""
    dtype, distinct = key.dtype, key.drop_nulls()
    if dtype.is_numeric():
        texts = as_text(distinct.unique())
        digits = (
            texts.str.replace("e.*", "")
            .str.replace_all(r"\D", "")
            .str.strip_chars("0")
            .str.len_bytes()
        )
        small = dtype.is_float() or (distinct.cast(pl.Float64).abs() < 10.0**_DIGITS).all()
        if small and (digits <= _DIGITS).all():
            return as_text(key).cast(pl.Float64) if dtype == pl.Float32 else key
    elif dtype == pl.Date or (isinstance(dtype, pl.Datetime) and dtype.time_zone is None):
        whole = dtype == pl.Date or (distinct.dt.nanosecond() == 0).all()
        if whole and distinct.dt.year().is_between(_FIRST_YEAR, 9999).all():
            return key
    return key if dtype == pl.Boolean else as_text(key)


def _appearance(column: pl.Series, *, mixed: bool, typed: bool) -> tuple[str, int]:
    """A number format that shows about five digits of a typical value, and a width that fits."""
    if column.dtype.is_temporal():
        return ("yyyy-mm-dd", 11) if column.dtype == pl.Date else ("yyyy-mm-dd hh:mm:ss", 19)
    if not column.dtype.is_float():
        lengths = column.cast(pl.String).str.len_chars().fill_null(0).sort()
        pattern = (
            "0" if column.dtype.is_integer() else "@" if column.dtype == pl.String else "General"
        )
        return pattern, lengths[-1] if len(lengths) else 0
    sizes = column.filter(column.is_finite() & (column != 0)).abs().sort()
    if mixed or sizes.is_empty():
        return "General", 16 if mixed else 6
    most = min(max(4 - math.floor(math.log10(sizes[len(sizes) // 2])), 0), 14)
    is_round = [sizes.is_close(sizes.round(each), rel_tol=1e-11) for each in range(most)]
    decimals = next((each for each in range(most) if is_round[each].all()), most)
    # A "?" leaves a last 0 blank, so a selected relativity shows as it was typed.
    digits = ("0" * min(decimals, 2)).ljust(decimals, "?" if typed else "0")
    return "#,##0" + f".{digits}" * bool(decimals), len(f"{sizes[-1]:,.{decimals}f}") + 1
