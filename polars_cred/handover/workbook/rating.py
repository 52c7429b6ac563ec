"""The sheet that prices one risk from its levels.

Levels are found by EXACT. MATCH and VLOOKUP would ignore case, and read * and ? as wildcards.
The columns after the third are hidden, and hold each row's workings.
"""

import datetime
import math
from typing import Any

import polars as pl

from polars_cred.common.frames import with_names
from polars_cred.handover.workbook.filed import EPOCH, filed
from polars_cred.handover.workbook.steps import steps
from polars_cred.handover.workbook.writer import Formula, Sheet, Writer
from polars_cred.results.labels import as_text
from polars_cred.results.record import Record
from polars_cred.results.relativities import Base, filings, multiplies, stacked

_FIRST_ROW = 4
_SHADED = {"bg_color": "#fff6dd", "border": 1, "border_color": "#c4c4c4", "align": "left"}
_NUMBER = "#,##0.00000"


class Rating:
    def __init__(self, record: Record, base: Base, names: list[str]) -> None:
        """`names` are for the relativities, the rating sheet, its lists and its steps."""
        self._record, self._name, self._multiply = record, names[1], multiplies(record)
        self._filings = found = filings(record, base)
        self._by = by = [f"by_{index}" for index in range(len(record.by))]
        self._dtypes = {
            name: dtype
            for part in record.parts or (record,)
            for name, dtype in part.table.schema.items()
            if name in part.keys
        }
        table = stacked(found, [each.table for each in found])
        kinds = dict(
            table.drop_nulls("kind").select("factor", "kind").unique(maintain_order=True).rows()
        )
        self._kinds = {n: k for n, k in kinds.items() if k != "interaction"}
        self._pairs = [name for name, kind in kinds.items() if kind == "interaction"]
        self._shifts = {n: self._shift(n) for n, kind in kinds.items() if kind == "ordered"}
        self._table, shown = filed(record, table, self._shifts)
        self.relativities = Sheet(names[0], with_names(shown, record.by), 0)
        self._columns = dict(zip(shown.columns, self.relativities.table.columns, strict=True))
        hidden = stacked(
            found, [steps(f, self._shifts, self._pairs, self._multiply) for f in found]
        )
        self.steps = Sheet(names[3], hidden.with_columns(as_text(hidden[key]) for key in by), 0)
        self.lists = Sheet(names[2], self._lists(), 0)
        # The sheet opens on the first portfolio's base risk.
        self._opening = self._table.head(found[0].table.height)

    def _shift(self, name: str) -> float:
        return EPOCH * self._dtypes[name].is_temporal()

    def _lists(self) -> pl.DataFrame:
        """The levels to choose from, and beside each factor's their positions."""
        lists = {key: self._table[key].unique(maintain_order=True) for key in self._by}
        for index, name in enumerate(self._kinds):
            rows = self._table.filter(pl.col("kind").is_not_null(), factor=name)
            rows = rows.select("level", "position").unique("level", maintain_order=True)
            if isinstance(dtype := self._dtypes.get(name), pl.Enum) and name in self._shifts:
                rows = pl.DataFrame({"level": dtype.categories}).with_row_index("position")
            elif name in self._shifts:
                continue
            lists |= {f"list {index}": rows["level"], f"position {index}": rows["position"]}
        longest = max(map(len, lists.values()), default=0)
        return pl.DataFrame(
            {n: v.extend_constant(None, longest - len(v)) for n, v in lists.items()}
        )

    def write(self, writer: Writer) -> None:
        self._writer, self._row = writer, _FIRST_ROW
        self._sheet = sheet = writer.page(self._name, "Price one risk", [34, 34, 16])
        sheet.set_column(3, 3 + len(self._record.parts) + 2, None, None, {"hidden": True})
        writer.cell(sheet, 1, 0, "Fill in the shaded cells. The rate is for one unit of weight.")
        last = "Relativity" if self._multiply else "Effect"
        writer.header(sheet, _FIRST_ROW - 1, {"Factor": "left", "Level": "left", last: "right"})
        for name, key in zip(self._record.by, self._by, strict=True):
            self._choice(name, self._opening[key][0], key)
            self._row += 1
        rows = {name: self._factor(index, name) for index, name in enumerate(self._kinds)}
        for name in self._pairs:
            self._interaction(name, rows)
        for slope in self._opening.drop_nulls("origin").iter_rows(named=True):
            self._slope(slope, rows.get(slope["factor"]))
        typed: dict[str, str] = {}
        for part in self._record.parts or (self._record,):
            if (rate := part.predictor.base_rate) is not None:
                self._input(rate, Formula(f"={typed[rate]}", 1) if rate in typed else 1)
                typed[rate] = self._at("B")
                self._finish(self._at("B"), 1)

        premium: Any = self._opening["base_premium"][0]
        premium = "#N/A" if premium is None or not math.isfinite(premium) else premium
        writer.cell(sheet, self._row, 0, "Base premium")
        self._finish(self._look_up("base_premium"), premium)
        total = f"={'PRODUCT' if self._multiply else 'SUM'}(C{_FIRST_ROW + 1}:C{self._row})"
        writer.cell(sheet, self._row, 0, "Rate", writer.format(bold=True, top=1))
        sheet.write_blank(self._row, 1, None, writer.format(top=1))
        style = writer.format(bold=True, top=1, num_format=_NUMBER)
        writer.cell(sheet, self._row, 2, Formula(total, premium), style)

    # The kinds of row

    def _factor(self, index: int, name: str) -> int:
        """Gives its row, whose first working is the level's position."""
        base = self._opening.filter("is_base", factor=name).row(0, named=True)
        if f"list {index}" in self.lists.table:
            self._choice(name, base["level"], f"list {index}")
            level, position = (
                self._range(self.lists, f"{n} {index}") for n in ("list", "position")
            )
            chosen = f"--EXACT({level},{self._at('B')}),--ISNUMBER({position})"
            self._working(0, f"SUMPRODUCT({chosen},{position})/SUMPRODUCT({chosen})")
        else:
            self._number(name, base["position"], self._dtypes[name].is_temporal())
            self._working(0, f'IF({self._at("B")}="",NA(),{self._at("B")}+0)')
        if name not in self._shifts:
            return self._finish(self._look_up("relativity", self._named(), level=self._at("B")))

        x, between = self._at("D"), []
        having = [i for i, part in enumerate(self._filings[0].parts) if name in part.factors]
        for place, part in enumerate(having, 1):
            row = self._working(place, self._step(str(part), None, self._within(x)))
            a, b, start, end, low, high = (
                f"INDEX({self._range(self.steps, key)},{row})"
                for key in ("from", "to", "start", "end", "low", "high")
            )
            between.append(f"MEDIAN({low},{high},{start}+({end}-{start})*({x}-{a})/({b}-{a}))")
        position = self._range(self.relativities, self._columns["position"])
        seen = self._look_up(
            "relativity", self._named(), f"--ISNUMBER({position})", f"--({position}={x})"
        )
        return self._finish(f"IFERROR({seen},{('*' if self._multiply else '+').join(between)})")

    def _interaction(self, name: str, rows: dict[str, int]) -> None:
        pair = next(p.factors[name] for f in self._filings for p in f.parts if name in p.factors)
        numbers = [self._step("other", "start")]
        for index, side in enumerate(pair.sides):
            level, x = (f"${column}${rows[side.name]}" for column in "BD")
            test = f"--EXACT({self._range(self.steps, 'level')},{level})"
            if side.name in self._shifts:
                test = (
                    self._within(x)
                    if side.ordered
                    else f"--({self._range(self.steps, 'from')}={x})"
                )
            item = f"{'band' if side.ordered else 'level'} {index}"
            numbers.append(self._step(item, "start", test))
        cell = self._working(0, f"MAX(-1,{'+'.join(numbers)})")
        found = f"--({self._range(self.steps, 'from')}={cell})"
        row = self._working(1, self._step("cell", None, found))
        level, unseen = (
            f"INDEX({self._range(self.steps, key)},{row})" for key in ("level", "start")
        )
        opening = self._opening.filter("is_base", factor=name)["level"]
        self._writer.cell(self._sheet, self._row, 0, name)
        self._writer.cell(
            self._sheet, self._row, 1, Formula(f"={level}", next(iter(opening), "none"))
        )
        listed = self._look_up("relativity", self._named(), level=self._at("B"))
        self._finish(f"IFERROR({listed},{unseen})")

    def _slope(self, slope: dict[str, Any], factor_row: int | None) -> None:
        """A column that is a factor too is typed there."""
        name, value, neutral = slope["factor"], slope["base_value"], float(self._multiply)
        change, start = (self._look_up(column, self._named()) for column in ("slope", "base_value"))
        if factor_row is None:
            self._number(name, value, slope["is_date"])
        else:
            self._writer.cell(self._sheet, self._row, 0, name)
            style = self._writer.format(
                align="left", num_format="yyyy-mm-dd" if slope["is_date"] else "General"
            )
            self._writer.cell(self._sheet, self._row, 1, Formula(f"=$D${factor_row}", value), style)
        self._finish(f"{'EXP' * self._multiply}({change}*({self._at('B')}-{start}))", neutral)

    # Cells

    def _at(self, column: str) -> str:
        return f"${column}${self._row + 1}"

    def _input(self, name: str, value: Any, pattern: str = "General") -> None:
        self._writer.cell(self._sheet, self._row, 0, name)
        style = self._writer.format(**_SHADED, num_format=pattern)
        self._writer.cell(self._sheet, self._row, 1, value, style)

    def _number(self, name: str, value: float, is_date: bool) -> None:
        if is_date:
            moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(days=value - EPOCH)
            return self._input(name, moment, "yyyy-mm-dd")
        return self._input(name, value)

    def _choice(self, name: str, value: str, column: str) -> None:
        self._input(name, value, "@")
        source = self.lists.link(column, 0, self.lists.table[column].count() - 1)
        self._sheet.data_validation(
            self._row, 1, self._row, 1, {"validate": "list", "source": f"={source}"}
        )

    def _working(self, place: int, formula: str) -> str:
        self._writer.cell(self._sheet, self._row, 3 + place, Formula(f"={formula}", ""))
        return self._at(chr(ord("D") + place))

    def _finish(self, formula: str, value: Any = None) -> int:
        """Write the row's relativity and go on to the next. Gives the row's number in Excel."""
        shown = Formula(f"={formula}", float(self._multiply) if value is None else value)
        self._writer.cell(self._sheet, self._row, 2, shown, self._writer.format(num_format=_NUMBER))
        self._row += 1
        return self._row

    # Formulas

    def _range(self, sheet: Sheet, column: str) -> str:
        return sheet.link(column, 0, sheet.table.height - 1)

    def _in_portfolio(self, sheet: Sheet) -> list[str]:
        return [
            f"--EXACT({self._range(sheet, key)},$B${_FIRST_ROW + index + 1})"
            for index, key in enumerate(sheet.table.columns[: len(self._by)])
        ]

    def _named(self) -> str:
        return f"--EXACT({self._range(self.relativities, self._columns['factor'])},{self._at('A')})"

    def _within(self, x: str) -> str:
        return f"--({self._range(self.steps, 'from')}<={x}),--({self._range(self.steps, 'to')}>{x})"

    def _step(self, kind: str, column: str | None, *tests: str) -> str:
        """The sum of a column over this row's steps that pass, or else the one's number."""
        items, name = self._range(self.steps, "item"), self._at("A")
        value = f"ROW({items})-1" if column is None else self._range(self.steps, column)
        matches = [*self._in_portfolio(self.steps), f'--EXACT({items},"{kind} "&{name})', *tests]
        return f"SUMPRODUCT({','.join(matches)},{value})"

    def _look_up(self, column: str, *tests: str, level: str | None = None) -> str:
        """The mean of the column over the relativities that match, and an error if none does."""
        sheet = self.relativities
        values = self._range(sheet, self._columns[column])
        if level is not None:
            tests += (f"--EXACT({self._range(sheet, self._columns['level'])},{level})",)
        matches = ",".join([*self._in_portfolio(sheet), *tests, f"--ISNUMBER({values})"])
        return f"(SUMPRODUCT({matches},{values})/SUMPRODUCT({matches}))"
