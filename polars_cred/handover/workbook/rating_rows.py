"""A row of the rating sheet for each shape of term. `ROW_CLASSES` is the workbook's one dispatch.

A row can keep "steps" on a hidden sheet, from which its formulas price between levels, or find a
risk's bands. A step belongs to one `item`, which is its purpose and its factor's name. It holds for
one `level`, or for the positions `from` one `to` another. If it has a `shift`, the scale between
those is the logarithm of the position plus that.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count, product
from typing import ClassVar

import numpy as np
import polars as pl

from polars_cred.handover.workbook.rating_page import RatingPage
from polars_cred.handover.workbook.relativities_sheet import on_sheet
from polars_cred.handover.workbook.writer import Formula
from polars_cred.numerics.arrays import Vector
from polars_cred.results.relativities.table import PortfolioRelativities
from polars_cred.results.terms.factors import PortfolioFactor
from polars_cred.results.terms.interaction import FittedInteraction, Side
from polars_cred.results.terms.term import TermShape

# The curve at the `start` and the `end` of a gap, and the effects `low` and `high` on its two
# sides.
_ON_THE_CURVE = ("start", "end", "low", "high")
STEP_SCHEMA = pl.Schema(
    {"item": pl.String(), "level": pl.String()}
    | dict.fromkeys(("from", "to", "shift", *_ON_THE_CURVE), pl.Float64())
)
# Beyond any level, and within what Excel can subtract.
_FAR = 1e300


@dataclass
class RatingRow(ABC):
    name: str
    # Its place among the sheet's rows, which names its lists.
    place: int
    dtypes: dict[str, pl.DataType]
    portfolios: list[PortfolioRelativities]
    # The rows of the factors, by name.
    factors: dict[str, "PlainRow"]

    # A row can only refer to those of a lower rank, so the sheet is in this order.
    rank: ClassVar[int] = 0
    is_on_a_scale: ClassVar[bool] = False

    @abstractmethod
    def write(self, page: RatingPage) -> None: ...

    def choices(self, relativities: pl.DataFrame) -> pl.DataFrame | None:
        """Each `level` of its drop-down list and its `position`, from its rows of the table."""
        return None

    def steps(self, portfolio: PortfolioRelativities) -> Iterator[pl.DataFrame]:
        yield from ()

    @property
    def has_codes(self) -> bool:
        """Whether its levels are text that should be listed as a person would sort it."""
        return False

    @property
    def _example(self) -> PortfolioFactor:
        """Its levels in the first portfolio and part that have it."""
        return next(factor for each in self.portfolios for _, factor, _ in self._in_parts(each))

    def _in_parts(
        self, portfolio: PortfolioRelativities
    ) -> Iterator[tuple[int, PortfolioFactor, float]]:
        """For each part that has it: the part's place, its levels, and its effect at the base."""
        for index, part in enumerate(portfolio.parts):
            if (factor := part.factors.get(self.name)) is not None:
                yield index, factor, factor.base_effect or factor.term.link.neutral


class PlainRow(RatingRow):
    """The user chooses a level from a list. Hidden column D holds its position."""

    @property
    def has_codes(self) -> bool:
        columns = self._example.term.columns
        return all(self.dtypes.get(name) in (pl.String, pl.Categorical) for name in columns)

    def on_sheet(self, positions: Vector) -> Vector:
        return on_sheet(positions, self.dtypes.get(self.name))

    def choices(self, relativities: pl.DataFrame) -> pl.DataFrame | None:
        return relativities.select("level", "position").unique("level", maintain_order=True)

    def write(self, page: RatingPage) -> None:
        base = page.opening.filter("is_base", factor=self.name).row(0, named=True)
        if f"list {self.place}" in page.lists.table:
            page.choice_input(self.name, base["level"], f"list {self.place}")
            level, position = (
                page.range(page.lists, f"{n} {self.place}") for n in ("list", "position")
            )
            chosen = f"--EXACT({level},{page.at('B')}),--ISNUMBER({position})"
            page.working(0, f"SUMPRODUCT({chosen},{position})/SUMPRODUCT({chosen})")
        else:
            page.number_input(self.name, base["position"], self.dtypes[self.name].is_temporal())
            page.working(0, f'IF({page.at("B")}="",NA(),{page.at("B")}+0)')
        page.factor_rows[self.name] = page.row + 1
        page.end_row(self._relativity(page))

    def _relativity(self, page: RatingPage) -> str:
        return page.chosen_relativity()

    def step_matches(self, page: RatingPage) -> str:
        """The test that a step is for the level that was chosen in this row."""
        return f"--EXACT({page.range(page.steps, 'level')},$B${page.factor_rows[self.name]})"


class OrderedRow(PlainRow):
    """The user types any number or date, or chooses a label of an Enum."""

    is_on_a_scale = True

    @property
    def has_codes(self) -> bool:
        return False

    def choices(self, relativities: pl.DataFrame) -> pl.DataFrame | None:
        if not isinstance(dtype := self.dtypes[self.name], pl.Enum):
            return None
        return pl.DataFrame({"level": dtype.categories}).with_row_index("position")

    def steps(self, portfolio: PortfolioRelativities) -> Iterator[pl.DataFrame]:
        for index, factor, at_base in self._in_parts(portfolio):
            gaps, remove = self._gaps(factor), factor.term.link.remove
            relative = {name: remove(gaps[name].to_numpy(), at_base) for name in _ON_THE_CURVE}
            yield gaps.with_columns(item=pl.lit(f"{index} {self.name}"), **relative)

    def _gaps(self, factor: PortfolioFactor) -> pl.DataFrame:
        """A step for each gap between two levels, and one beyond each end."""
        seen = factor.term.curve(factor)
        if seen.is_empty():
            neutral = dict.fromkeys(_ON_THE_CURVE, factor.term.link.neutral)
            return pl.DataFrame({"from": -_FAR, "to": _FAR} | neutral)

        def at_both_ends(name: str) -> tuple[Vector, Vector]:
            values = seen[name].to_numpy()
            return np.append(values[0], values), np.append(values, values[-1])

        values = *at_both_ends("complement"), *at_both_ends("effect")
        spans = _spans(self.on_sheet(seen["position"].to_numpy()), seen["shift"][0])
        return spans.with_columns(**dict(zip(_ON_THE_CURVE, values, strict=True)))

    def _relativity(self, page: RatingPage) -> str:
        """The listed relativity, or else each part's curve between the two levels around it."""
        x, between = page.at("D"), []
        for place, (part, factor, _) in enumerate(self._in_parts(self.portfolios[0]), 1):
            step = page.working(place, page.step_number(str(part), page.step_spans(x)))
            start, end, low, high = (page.of_step(step, name) for name in _ON_THE_CURVE)
            share = page.share_of_step(step, x)
            curve = f"{start}+({end}-{start})*{share}"
            if factor.term.is_geometric:
                curve = f"{start}*({end}/{start})^{share}"
            between.append(f"MEDIAN({low},{high},{curve})")
        position = page.listed("position")
        listed = page.look_up("relativity", f"--ISNUMBER({position})", f"--({position}={x})")
        return f"IFERROR({listed},{('*' if page.multiplies else '+').join(between)})"

    def step_matches(self, page: RatingPage) -> str:
        return f"--({page.range(page.steps, 'from')}=$D${page.factor_rows[self.name]})"


class InteractionRow(RatingRow):
    """Its cells follow from its two factors' rows.

    Each side's steps give the number of the node below in `start`, and along an order that of the
    node above in `end`. The sum of two sides' numbers is a cell's, or is below 0 for no cell.
    """

    rank = 1

    def steps(self, portfolio: PortfolioRelativities) -> Iterator[pl.DataFrame]:
        for index, factor, at_base in self._in_parts(portfolio):
            sides, link = _sides(factor), factor.term.link
            for place, step in enumerate([sides[1].count, 1]):
                levels = portfolio.parts[index].factors[sides[place].name].table
                yield from self._side_steps(place, sides[place], levels, step, -factor.table.height)
            yield self._cell_steps(factor.table["level"], link.remove(link.neutral, at_base), -1)
            return
        # In a portfolio without this pair, the two sides add up to 0.
        for place in range(2):
            whole = {"from": -_FAR, "to": _FAR, "start": 0.0, "end": 0.0}
            yield pl.DataFrame(whole | {"item": f"side {place} {self.name}"})
        neutral = self._example.term.link.neutral
        yield self._cell_steps(pl.Series([], dtype=pl.String), neutral, 0)

    def _side_steps(
        self, place: int, side: Side, levels: pl.DataFrame, step: int, none: int
    ) -> Iterator[pl.DataFrame]:
        """A node's number is `step` times its place, and that of a level without one is `none`."""
        placed, item = self.factors[side.name].on_sheet, f"side {place} {self.name}"
        if side.ordered:
            numbers = step * np.arange(side.count, dtype=float)
            below, above = np.append(0, numbers), np.append(numbers, numbers[-1])
            spans = _spans(placed(side.nodes["position"].to_numpy()), side.shift)
            yield spans.with_columns(item=pl.lit(item), start=below, end=above)
            codes = pl.DataFrame({"from": placed(side.off_curve)})
            yield codes.with_columns(item=pl.lit(f"off {place} {self.name}"), start=2.0 * none)
            return
        # Every level gets the number of an unseen one, and a listed level the difference.
        nodes = side.between(pl.concat([levels.select("level"), levels.select("level").clear(1)]))[
            0
        ]
        *listed, other = np.where(nodes < 0, none, step * nodes).astype(float)
        yield pl.DataFrame({"item": f"other {self.name}", "start": other})
        steps = levels.select("level", pl.Series("from", placed(levels["position"].to_numpy())))
        yield steps.with_columns(item=pl.lit(item), start=np.array(listed) - other).fill_nan(None)

    def _cell_steps(self, cells: pl.Series, without_cell: float, first: int) -> pl.DataFrame:
        """The cells by their number, after a step for a risk that has none."""
        return pl.DataFrame({"level": pl.concat([pl.Series(["none"]), cells])}).with_columns(
            (pl.int_range(pl.len()) + first).cast(pl.Float64).alias("from"),
            item=pl.lit(f"cell {self.name}"),
            start=float(without_cell),
        )

    def write(self, page: RatingPage) -> None:
        workings = (partial(page.working, place) for place in count())
        # What every cell's number has; and for each ordered side, its nodes' numbers and shares.
        common, corners = [page.sum_of_steps("other", "start")], []
        for place, side in enumerate(_sides(self._example)):
            if not side.ordered:
                matches = self.factors[side.name].step_matches(page)
                common.append(page.sum_of_steps(f"side {place}", "start", matches))
                continue
            x = f"$D${page.factor_rows[side.name]}"
            is_code = f"--({page.range(page.steps, 'from')}={x})"
            common.append(page.sum_of_steps(f"off {place}", "start", is_code))
            step = next(workings)(page.step_number(f"side {place}", page.step_spans(x)))
            below, above = (page.of_step(step, name) for name in ("start", "end"))
            corners.append([(below, "1")])
            if side.interpolates:
                share = next(workings)(page.share_of_step(step, x))
                corners[-1] = [(below, f"(1-{share})"), (above, share)]
        fixed, labels, values = next(workings)("+".join(common)), [], []
        for corner in product(*corners):
            number = f"MAX(-1,{'+'.join([fixed, *(node for node, _ in corner)])})"
            is_cell = f"--({page.range(page.steps, 'from')}={number})"
            step = next(workings)(page.step_number("cell", is_cell))
            labels.append(page.of_step(step, "level"))
            value = f"IFERROR({page.chosen_relativity(labels[-1])},{page.of_step(step, 'start')})"
            share = "*".join(["1", *(each for _, each in corner)])
            values.append(f"{value}^({share})" if page.multiplies else f"{value}*{share}")
        base = [self._example.table["level"][row] for row in self._base_rows()] or ["none"]
        # The risk's cell, or else the first and the last of those around it.
        on_a_cell = "*".join(["1", *(each[0][1] for each in corners)])
        shown = f'=IF({on_a_cell}=1,{labels[0]},{labels[0]}&" to "&{labels[-1]})'
        page.write(self.name, Formula(shown, " to ".join(dict.fromkeys([base[0], base[-1]]))))
        page.end_row(("*" if page.multiplies else "+").join(values))

    def _base_rows(self) -> list[int]:
        """In the first portfolio, on whose base risk the sheet opens."""
        return [row for _, factor, _ in self._in_parts(self.portfolios[0]) for row in factor.base]


class SlopeRow(RatingRow):
    """The user types the regressor's value. A column that is a factor too is typed there."""

    rank = 2

    def write(self, page: RatingPage) -> None:
        row = page.opening.filter(factor=self.name, shape=TermShape.SLOPE.value)
        value, is_date = row.select("base_value", "is_date").row(0)
        if self.name in page.factor_rows:
            typed = Formula(f"=$D${page.factor_rows[self.name]}", value)
            page.write(
                self.name, typed, align="left", num_format="yyyy-mm-dd" if is_date else "General"
            )
        else:
            page.number_input(self.name, value, is_date)
        line = f"({page.look_up('slope')}*({page.at('B')}-{page.look_up('base_value')}))"
        page.end_row(f"EXP{line}" if page.multiplies else line)


ROW_CLASSES: dict[TermShape, type[RatingRow]] = {
    TermShape.PLAIN: PlainRow,
    TermShape.ORDERED: OrderedRow,
    TermShape.INTERACTION: InteractionRow,
    TermShape.SLOPE: SlopeRow,
}


def _spans(positions: Vector, shift: float) -> pl.DataFrame:
    """A step for each gap between two positions, and one beyond each end."""
    shifts = np.concatenate([[np.nan], np.full(len(positions) - 1, shift), [np.nan]])
    ends = {"from": np.append(-_FAR, positions), "to": np.append(positions, _FAR)}
    return pl.DataFrame(ends | {"shift": shifts}, nan_to_null=True)


def _sides(factor: PortfolioFactor) -> tuple[Side, ...]:
    assert isinstance(factor.term, FittedInteraction)
    return factor.term.sides(factor)
