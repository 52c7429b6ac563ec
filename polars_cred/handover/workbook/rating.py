"""The sheet that prices one risk from levels chosen in drop-down lists.

Levels are found by EXACT. MATCH and VLOOKUP would ignore case, and read * and ? as wildcards.
"""

import datetime
import math
from typing import Any

import polars as pl

from polars_cred.common.frames import with_names
from polars_cred.handover.workbook.writer import Formula, Sheet, Writer
from polars_cred.results.labels import as_text
from polars_cred.results.record import Record
from polars_cred.results.relativities import COLUMNS, multiplies

# Excel's number for 1 January 1970.
_EPOCH = 25_569
_FIRST_ROW = 4


class Rating:
    def __init__(self, record: Record, table: pl.DataFrame, names: list[str]) -> None:
        """`table` is from `relativities`, and `names` are for the three sheets."""
        self._record, self._name, by = record, names[1], table.columns[: len(record.by)]
        self._table = table = table.with_columns(as_text(table[key]) for key in by)
        # A date's base as Excel counts days.
        table = table.with_columns(base_value=pl.col("origin") + _EPOCH * pl.col("is_date"))
        shown = table.select(
            *by, *COLUMNS, *["base_value", "slope"] * bool(table["origin"].count())
        )
        self.relativities = Sheet(names[0], with_names(shown, record.by), 0)
        self._columns = dict(zip(shown.columns, self.relativities.table.columns, strict=True))

        factors = table.filter(pl.col("origin").is_null()).partition_by("factor", as_dict=True)
        self._choices = [(name, table[key]) for name, key in zip(record.by, by, strict=True)]
        self._choices += [(name, rows["level"]) for (name,), rows in factors.items()]
        self._choices = [
            (name, values.unique(maintain_order=True)) for name, values in self._choices
        ]
        longest = max(len(values) for _, values in self._choices)
        lists = {
            f"list {i + 1}": v.extend_constant(None, longest - len(v))
            for i, (_, v) in enumerate(self._choices)
        }
        self.lists = Sheet(names[2], pl.DataFrame(lists), 0)
        # The sheet opens on the first portfolio's base risk.
        self._opening = (
            table.join(table.select(by).head(1), on=by, maintain_order="left") if by else table
        )

    def write(self, writer: Writer) -> None:
        multiply, width = multiplies(self._record), len(self._record.by)
        sheet = writer.page(self._name, "Price one risk", [28, 28, 16])
        writer.cell(sheet, 1, 0, "Choose in the shaded cells. The rate is for one unit of weight.")
        writer.header(
            sheet,
            _FIRST_ROW - 1,
            {"Factor": "left", "Level": "left", "Relativity" if multiply else "Effect": "right"},
        )
        shaded, number = (
            {"bg_color": "#fff6dd", "border": 1, "border_color": "#c4c4c4", "align": "left"},
            writer.format(num_format="#,##0.00000"),
        )
        neutral, row = float(multiply), _FIRST_ROW

        for index, (name, values) in enumerate(self._choices):
            base = self._opening.filter("is_base", factor=name)["level"]
            writer.cell(sheet, row, 0, name)
            writer.cell(
                sheet,
                row,
                1,
                values[0] if index < width else base[0],
                writer.format(**shaded, num_format="@"),
            )
            source = self.lists.link(self.lists.table.columns[index], 0, len(values) - 1)
            sheet.data_validation(row, 1, row, 1, {"validate": "list", "source": f"={source}"})
            if index >= width:
                found = self._look_up("relativity", factor=f"$A${row + 1}", level=f"$B${row + 1}")
                writer.cell(sheet, row, 2, Formula(f"={found}", neutral), number)
            row += 1
        for name, origin, is_date in (
            self._opening.drop_nulls("origin").select("factor", "origin", "is_date").rows()
        ):
            value = (
                datetime.datetime(1970, 1, 1) + datetime.timedelta(days=origin)
                if is_date
                else origin
            )
            writer.cell(sheet, row, 0, name)
            writer.cell(
                sheet,
                row,
                1,
                value,
                writer.format(**shaded, num_format="yyyy-mm-dd" if is_date else "General"),
            )
            change, start = (
                self._look_up(column, factor=f"$A${row + 1}") for column in ("slope", "base_value")
            )
            formula = f"={'EXP' * multiply}({change}*($B${row + 1}-{start}))"
            writer.cell(sheet, row, 2, Formula(formula, neutral), number)
            row += 1
        for part in self._record.parts or (self._record,):
            if part.predictor.base_rate is not None:
                writer.cell(sheet, row, 0, part.predictor.base_rate)
                writer.cell(sheet, row, 1, 1, writer.format(**shaded))
                writer.cell(sheet, row, 2, Formula(f"=$B${row + 1}", 1), number)
                row += 1

        premium: Any = self._opening["base_premium"][0]
        premium = "#N/A" if premium is None or not math.isfinite(premium) else premium
        writer.cell(sheet, row, 0, "Base premium")
        writer.cell(sheet, row, 2, Formula(f"={self._look_up('base_premium')}", premium), number)
        total = f"={'PRODUCT' if multiply else 'SUM'}(C{_FIRST_ROW + 1}:C{row + 1})"
        writer.cell(sheet, row + 1, 0, "Rate", writer.format(bold=True, top=1))
        sheet.write_blank(row + 1, 1, None, writer.format(top=1))
        writer.cell(
            sheet,
            row + 1,
            2,
            Formula(total, premium),
            writer.format(bold=True, top=1, num_format="#,##0.00000"),
        )

    def _look_up(self, column: str, **cells: str) -> str:
        """The mean of the column over the rows that match, and an error if none does."""
        last = self._table.height - 1
        keys = {
            f"by_{index}": f"$B${_FIRST_ROW + index + 1}" for index in range(len(self._record.by))
        }
        tests = [
            f"--EXACT({self.relativities.link(self._columns[c], 0, last)},{cell})"
            for c, cell in (keys | cells).items()
        ]
        values = self.relativities.link(self._columns[column], 0, last)
        matches = ",".join([*tests, f"--ISNUMBER({values})"])
        return f"(SUMPRODUCT({matches},{values})/SUMPRODUCT({matches}))"
