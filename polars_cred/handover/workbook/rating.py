"""A tariff's sheets: its relativities, and the sheet that prices one risk from its levels."""

import math
from typing import Any

import polars as pl

from polars_cred.common.frames import with_names
from polars_cred.handover.workbook.rating_page import FIRST_ROW, NUMBER, RatingPage
from polars_cred.handover.workbook.rating_rows import ROW_CLASSES, STEP_SCHEMA, PlainRow, RatingRow
from polars_cred.handover.workbook.relativities_sheet import in_sheet_order, shown_columns
from polars_cred.handover.workbook.writer import Formula, Sheet, Writer
from polars_cred.results.keys.labels import as_text
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import Base, relativities, stacked
from polars_cred.results.terms.term import TermShape

SHEET_NAMES = ("Relativities", "Rating", "Lists", "Steps")
# The hidden cells of an interaction's row.
_MOST_WORKINGS = 9


class Rating:
    def __init__(self, record: Record, base: Base) -> None:
        self._record, self._portfolios = record, relativities(record, base)
        self._by = [f"by_{index}" for index in range(len(record.by))]
        table = stacked(self._portfolios)
        self._rows = self._rating_rows(table)
        codes = [row.name for row in self._rows.values() if row.has_codes]
        self._table = in_sheet_order(record, table, codes)
        on_a_scale = [row.name for row in self._rows.values() if row.is_on_a_scale]
        shown = shown_columns(record, self._table, on_a_scale)
        self.relativities = Sheet("Relativities", with_names(shown, record.by), 0)
        self._headings = dict(zip(shown.columns, self.relativities.table.columns, strict=True))
        self.lists, self.steps = Sheet("Lists", self._lists(), 0), Sheet("Steps", self._steps(), 0)

    def _rating_rows(self, table: pl.DataFrame) -> dict[tuple[str, str], RatingRow]:
        """By the term's name and shape, in the order of the sheet."""
        terms = table.select("factor", "shape").unique(maintain_order=True).rows()
        terms.sort(key=lambda term: ROW_CLASSES[TermShape(term[1])].rank)
        rows, factors = {}, dict[str, PlainRow]()
        for place, (name, shape) in enumerate(terms):
            row_class = ROW_CLASSES[TermShape(shape)]
            row = row_class(name, place, self._record.key_dtypes, self._portfolios, factors)
            rows[name, shape] = row
            if isinstance(row, PlainRow):
                factors[name] = row
        return rows

    def _lists(self) -> pl.DataFrame:
        """The levels to choose from, and beside each factor's their positions."""
        lists = {key: self._table[key].unique(maintain_order=True) for key in self._by}
        for (name, shape), row in self._rows.items():
            if (choices := row.choices(self._table.filter(factor=name, shape=shape))) is not None:
                lists[f"list {row.place}"] = choices["level"]
                lists[f"position {row.place}"] = choices["position"]
        longest = max(map(len, lists.values()), default=0)
        return pl.DataFrame(
            {n: v.extend_constant(None, longest - len(v)) for n, v in lists.items()}
        )

    def _steps(self) -> pl.DataFrame:
        tables = []
        for portfolio in self._portfolios:
            steps = (each for row in self._rows.values() for each in row.steps(portfolio))
            tables.append(pl.concat([pl.DataFrame(schema=STEP_SCHEMA), *steps], how="diagonal"))
        table = stacked(self._portfolios, tables)
        return table.with_columns(as_text(table[key]) for key in self._by)

    def write(self, writer: Writer) -> None:
        record, multiplies = self._record, self._record.predictor.multiplies
        sheet = writer.page("Rating", "Price one risk", [34, 34, 16])
        sheet.set_column(
            3, 3 + max(len(record.parts) + 2, _MOST_WORKINGS), None, None, {"hidden": True}
        )
        writer.cell(sheet, 1, 0, "Fill in the shaded cells. The rate is for one unit of weight.")
        last = "Relativity" if multiplies else "Effect"
        writer.header(sheet, FIRST_ROW - 1, {"Factor": "left", "Level": "left", last: "right"})
        page = RatingPage(
            writer,
            sheet,
            multiplies,
            len(self._by),
            self.relativities,
            self.lists,
            self.steps,
            self._headings,
            opening=self._table.head(self._portfolios[0].table.height),
        )
        for name, key in zip(record.by, self._by, strict=True):
            page.choice_input(name, page.opening[key][0], key)
            page.row += 1
        for row in self._rows.values():
            row.write(page)
        self._write_base_rates(page)
        self._write_rate(page)

    def _write_base_rates(self, page: RatingPage) -> None:
        """A column that is the base rate of two parts is typed once."""
        typed: dict[str, str] = {}
        for part in self._record.parts or (self._record,):
            if (rate := part.predictor.base_rate) is not None:
                page.input(rate, Formula(f"={typed[rate]}", 1) if rate in typed else 1)
                typed[rate] = page.at("B")
                page.end_row(page.at("B"), 1)

    def _write_rate(self, page: RatingPage) -> None:
        writer, sheet = page.writer, page.sheet
        premium: Any = page.opening["base_premium"][0]
        premium = "#N/A" if premium is None or not math.isfinite(premium) else premium
        writer.cell(sheet, page.row, 0, "Base premium")
        page.end_row(page.mean_of("base_premium"), premium)
        total = f"={'PRODUCT' if page.multiplies else 'SUM'}(C{FIRST_ROW + 1}:C{page.row})"
        writer.cell(sheet, page.row, 0, "Rate", writer.format(bold=True, top=1))
        sheet.write_blank(page.row, 1, None, writer.format(top=1))
        style = writer.format(bold=True, top=1, num_format=NUMBER)
        writer.cell(sheet, page.row, 2, Formula(total, premium), style)
