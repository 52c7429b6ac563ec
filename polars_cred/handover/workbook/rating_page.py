"""The cells of the rating sheet, and the formulas with which they read the other sheets.

Levels are found by EXACT. MATCH and VLOOKUP would ignore case, and read * and ? as wildcards.
A row has its name in column A, the user's input in B and its relativity in C. The columns from D on
are hidden, and hold its workings.
"""

import datetime
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from polars_cred.handover.workbook.relativities_sheet import EPOCH
from polars_cred.handover.workbook.writer import Formula, Sheet, Writer

FIRST_ROW = 4
# A "?" leaves a last 0 blank, so a round relativity shows as it was typed.
NUMBER = "#,##0.00???"
_SHADED = {"bg_color": "#fff6dd", "border": 1, "border_color": "#c4c4c4", "align": "left"}


@dataclass
class RatingPage:
    writer: Writer
    sheet: Any
    multiplies: bool
    # How many `by` keys there are. Their inputs are the first rows.
    by_count: int
    # The sheets that the formulas read, and the heading there of each column of the relativities.
    relativities: Sheet
    lists: Sheet
    steps: Sheet
    headings: dict[str, str]
    # The relativities of the first portfolio, on whose base risk the sheet opens.
    opening: pl.DataFrame
    # The row that is being written, from 0; and each factor's row as Excel numbers it.
    row: int = FIRST_ROW
    factor_rows: dict[str, int] = field(default_factory=dict)

    # Cells of the current row

    def at(self, column: str) -> str:
        return f"${column}${self.row + 1}"

    def write(self, name: str, value: Any, **look: Any) -> None:
        self.writer.cell(self.sheet, self.row, 0, name)
        style = self.writer.format(**look) if look else None
        self.writer.cell(self.sheet, self.row, 1, value, style)

    def input(self, name: str, value: Any, pattern: str = "General") -> None:
        self.write(name, value, **_SHADED, num_format=pattern)

    def number_input(self, name: str, value: float, is_date: bool) -> None:
        if is_date:
            since = datetime.timedelta(milliseconds=round((value - EPOCH) * 86_400_000))
            pattern = "yyyy-mm-dd" + " hh:mm:ss" * bool(since.seconds)
            self.input(name, datetime.datetime(1970, 1, 1) + since, pattern)
        else:
            self.input(name, value)

    def choice_input(self, name: str, value: str, column: str) -> None:
        """With a drop-down list, from this column of the lists."""
        self.input(name, value, "@")
        source = self.lists.link(column, 0, self.lists.table[column].count() - 1)
        rule = {"validate": "list", "source": f"={source}"}
        self.sheet.data_validation(self.row, 1, self.row, 1, rule)

    def working(self, place: int, formula: str) -> str:
        """Write a hidden cell, and give its address."""
        self.writer.cell(self.sheet, self.row, 3 + place, Formula(f"={formula}", ""))
        return self.at(chr(ord("D") + place))

    def end_row(self, formula: str, value: Any = None) -> None:
        """Write the row's relativity. Its stored value is neutral, unless it is given."""
        shown = Formula(f"={formula}", float(self.multiplies) if value is None else value)
        self.writer.cell(self.sheet, self.row, 2, shown, self.writer.format(num_format=NUMBER))
        self.row += 1

    # Formulas

    def range(self, sheet: Sheet, column: str) -> str:
        return sheet.link(column, 0, sheet.table.height - 1)

    def listed(self, column: str) -> str:
        return self.range(self.relativities, self.headings[column])

    def mean_of(self, column: str, *tests: str) -> str:
        """Over the portfolio's relativities that pass the tests. It is an error if none does."""
        values = self.listed(column)
        matches = ",".join(
            [*self._in_portfolio(self.relativities), *tests, f"--ISNUMBER({values})"]
        )
        return f"(SUMPRODUCT({matches},{values})/SUMPRODUCT({matches}))"

    def look_up(self, column: str, *tests: str) -> str:
        """The same, among the relativities of the current row's factor."""
        return self.mean_of(column, f"--EXACT({self.listed('factor')},{self.at('A')})", *tests)

    def chosen_relativity(self, level: str | None = None) -> str:
        """Of this level, or else of the one in the current row."""
        return self.look_up(
            "relativity", f"--EXACT({self.listed('level')},{level or self.at('B')})"
        )

    def share_of_step(self, number: str, position: str) -> str:
        """How far the position lies along that step, on its scale."""
        a, b, shift = (self.of_step(number, name) for name in ("from", "to", "shift"))
        logged = f"LN(({position}+{shift})/({a}+{shift}))/LN(({b}+{shift})/({a}+{shift}))"
        return f"IF(ISNUMBER({shift}),{logged},({position}-{a})/({b}-{a}))"

    def step_spans(self, position: str) -> str:
        """The test that a step runs over this position."""
        start, end = (self.range(self.steps, column) for column in ("from", "to"))
        return f"--({start}<={position}),--({end}>{position})"

    def sum_of_steps(self, purpose: str, column: str, *tests: str) -> str:
        """Over the current row's steps for this purpose that pass the tests."""
        return self._over_steps(purpose, tests, self.range(self.steps, column))

    def step_number(self, purpose: str, *tests: str) -> str:
        """The row, from 1, of the only step that passes the tests."""
        return self._over_steps(purpose, tests, f"ROW({self.range(self.steps, 'item')})-1")

    def of_step(self, number: str, column: str) -> str:
        return f"INDEX({self.range(self.steps, column)},{number})"

    def _over_steps(self, purpose: str, tests: tuple[str, ...], value: str) -> str:
        is_own = f'--EXACT({self.range(self.steps, "item")},"{purpose} "&{self.at("A")})'
        return f"SUMPRODUCT({','.join([*self._in_portfolio(self.steps), is_own, *tests])},{value})"

    def _in_portfolio(self, sheet: Sheet) -> list[str]:
        return [
            f"--EXACT({self.range(sheet, key)},$B${FIRST_ROW + index + 1})"
            for index, key in enumerate(sheet.table.columns[: self.by_count])
        ]
