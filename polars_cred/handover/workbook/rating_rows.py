"""A row of the rating sheet for each shape of term. `ROW_CLASSES` is the workbook's one dispatch.

A row can keep "steps" on a hidden sheet, from which its formulas price between levels, or find a
risk's bands. A step belongs to one `item`, which is its purpose and its factor's name. It holds for
one `level`, or for the positions `from` one `to` another.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import polars as pl

from polars_cred.handover.workbook.rating_page import RatingPage
from polars_cred.handover.workbook.relativities_sheet import EPOCH
from polars_cred.handover.workbook.writer import Formula
from polars_cred.numerics.arrays import Vector
from polars_cred.results.relativities.table import PortfolioRelativities
from polars_cred.results.terms.factors import PortfolioFactor
from polars_cred.results.terms.interaction import FittedInteraction, Side, row_summands
from polars_cred.results.terms.term import TermShape

# The curve at the `start` and the `end` of a gap, and the effects `low` and `high` on its two
# sides.
_ON_THE_CURVE = ("start", "end", "low", "high")
STEP_SCHEMA = pl.Schema(
    {"item": pl.String(), "level": pl.String()}
    | dict.fromkeys(("from", "to", *_ON_THE_CURVE), pl.Float64())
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
        for index, (part, bases) in enumerate(zip(portfolio.parts, portfolio.bases, strict=True)):
            if (factor := part.factors.get(self.name)) is not None:
                at_base = factor.table["effect"][bases[self.name]]
                yield index, factor, at_base or factor.term.link.neutral


class PlainRow(RatingRow):
    """The user chooses a level from a list. Hidden column D holds its position."""

    @property
    def has_codes(self) -> bool:
        columns = self._example.term.columns
        return all(self.dtypes.get(name) in (pl.String, pl.Categorical) for name in columns)

    @property
    def shift(self) -> float:
        """What takes a position in the fit to one on the sheet."""
        return 0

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

    @property
    def shift(self) -> float:
        return EPOCH * self.dtypes[self.name].is_temporal()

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

        position = seen["position"].to_numpy() + self.shift
        values = *at_both_ends("complement"), *at_both_ends("effect")
        spans = {"from": np.append(-_FAR, position), "to": np.append(position, _FAR)}
        return pl.DataFrame(spans | dict(zip(_ON_THE_CURVE, values, strict=True)))

    def _relativity(self, page: RatingPage) -> str:
        """The listed relativity, or else each part's curve between the two levels around it."""
        x, between = page.at("D"), []
        for place, (part, _, _) in enumerate(self._in_parts(self.portfolios[0]), 1):
            step = page.working(place, page.step_number(str(part), page.step_spans(x)))
            a, b, start, end, low, high = (
                page.of_step(step, n) for n in ("from", "to", *_ON_THE_CURVE)
            )
            between.append(f"MEDIAN({low},{high},{start}+({end}-{start})*({x}-{a})/({b}-{a}))")
        position = page.listed("position")
        listed = page.look_up("relativity", f"--ISNUMBER({position})", f"--({position}={x})")
        return f"IFERROR({listed},{('*' if page.multiplies else '+').join(between)})"

    def step_matches(self, page: RatingPage) -> str:
        return f"--({page.range(page.steps, 'from')}=$D${page.factor_rows[self.name]})"


class InteractionRow(RatingRow):
    """Its cell follows from its two factors' rows.

    Each side's steps give a number in `start`. The sum of these is the cell's number, or is below 0
    for a risk that has no cell.
    """

    rank = 1

    def steps(self, portfolio: PortfolioRelativities) -> Iterator[pl.DataFrame]:
        for index, factor, at_base in self._in_parts(portfolio):
            sides, link = _sides(factor), factor.term.link
            yield from self._band_steps(sides, portfolio.parts[index].factors)
            yield self._cell_steps(factor.table["level"], link.remove(link.neutral, at_base), -1)
            return
        # In a portfolio without this pair, the two sides add up to 0.
        neutral = self._example.term.link.neutral
        yield self._cell_steps(pl.Series([], dtype=pl.String), neutral, 0)

    def _band_steps(
        self, sides: tuple[Side, ...], factors: dict[str, PortfolioFactor]
    ) -> Iterator[pl.DataFrame]:
        levels = [side.firsts if side.ordered else factors[side.name].table for side in sides]
        unseen = sides[0].firsts.clear(1)
        numbers, of_unseen = row_summands(sides, levels), row_summands(sides, [unseen, unseen])
        for index, (side, own) in enumerate(zip(sides, levels, strict=True)):
            position, other = own["position"].to_numpy() + self.factors[side.name].shift, 0
            if side.ordered:
                rows: dict[str, Any] = {
                    "from": np.append(-_FAR, position[1:]),
                    "to": np.append(position[1:], _FAR),
                }
            else:
                # Every level gets the number of an unseen one, and a listed level the difference.
                rows, other = {"level": own["level"], "from": position}, int(of_unseen[index][0])
                yield pl.DataFrame({"item": f"other {self.name}", "start": float(other)})
            steps = pl.DataFrame(rows | {"start": (numbers[index] - other).astype(float)})
            yield steps.with_columns(item=pl.lit(f"side {index} {self.name}")).fill_nan(None)

    def _cell_steps(self, cells: pl.Series, without_cell: float, first: int) -> pl.DataFrame:
        """The cells by their number, after a step for a risk that has none."""
        return pl.DataFrame({"level": pl.concat([pl.Series(["none"]), cells])}).with_columns(
            (pl.int_range(pl.len()) + first).cast(pl.Float64).alias("from"),
            item=pl.lit(f"cell {self.name}"),
            start=float(without_cell),
        )

    def write(self, page: RatingPage) -> None:
        numbers = [page.sum_of_steps("other", "start")]
        for index, side in enumerate(_sides(self._example)):
            if side.ordered:
                test = page.step_spans(f"$D${page.factor_rows[side.name]}")
            else:
                test = self.factors[side.name].step_matches(page)
            numbers.append(page.sum_of_steps(f"side {index}", "start", test))
        cell = page.working(0, f"MAX(-1,{'+'.join(numbers)})")
        step = page.working(
            1, page.step_number("cell", f"--({page.range(page.steps, 'from')}={cell})")
        )
        base = page.opening.filter("is_base", factor=self.name)["level"]
        page.write(self.name, Formula(f"={page.of_step(step, 'level')}", next(iter(base), "none")))
        page.end_row(f"IFERROR({page.chosen_relativity()},{page.of_step(step, 'start')})")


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


def _sides(factor: PortfolioFactor) -> tuple[Side, ...]:
    assert isinstance(factor.term, FittedInteraction)
    return factor.term.sides(factor)
