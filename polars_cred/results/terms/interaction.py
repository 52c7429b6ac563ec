"""A table of effects over the bands of two factors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics.arrays import Index
from polars_cred.numerics.interaction_prior import InteractionPrior
from polars_cred.results.keys.labels import as_text, position_of, rows_in
from polars_cred.results.prediction.rows import PricedRows, evaluated
from polars_cred.results.terms.factors import FittedFactor, PortfolioFactor
from polars_cred.results.terms.priors import EffectPrior, TablePrior
from polars_cred.results.terms.term import TermShape

INTERACTIONS_EFFECT = "interactions_effect"


@dataclass(frozen=True)
class Side:
    """The bands of one of the two factors, in one portfolio."""

    name: str
    ordered: bool
    # Each band's first `level` and its `position`. The band of all other levels has nulls.
    firsts: pl.DataFrame

    @property
    def count(self) -> int:
        return self.firsts.height

    def bands(self, levels: pl.DataFrame) -> Index:
        """The band of each of these, by its `level` and `position`, or −1 if it has none."""
        if self.ordered:
            position = levels["position"].to_numpy()
            band = np.searchsorted(self.firsts["position"].to_numpy(), position, "right") - 1
            return np.where(np.isnan(position), -1, np.maximum(band, 0))
        band = rows_in([self.firsts["level"]], levels)
        return np.where((band < 0) & self.firsts["level"].has_nulls(), self.count - 1, band)


def row_summands(sides: tuple[Side, ...], levels: list[pl.DataFrame]) -> tuple[Index, Index]:
    """A number for each of the levels of each side.

    Two levels' numbers add up to their row in the portfolio's table, or to less than 0 if either
    level has no band.
    """
    down, across = (side.bands(each) for side, each in zip(sides, levels, strict=True))
    width = sides[1].count
    none = -sides[0].count * width
    return np.where(down < 0, none, down * width), np.where(across < 0, none, across)


@dataclass(frozen=True, eq=False)
class FittedInteraction(FittedFactor):
    """Its `levels` have the bands' labels, row by row, for the portfolios that have this pair."""

    # For each of the two factors: the `by` keys, each band's first level and a number. A row's two
    # numbers add up to its row of `levels`. The band of all other levels has a null for its level.
    bands: tuple[pl.DataFrame, ...]
    ordered: tuple[bool, bool]
    # A row for each portfolio: the variances of a cell's own effect and of the smooth pattern.
    variances: pl.DataFrame

    kind, shape = "interaction", TermShape.INTERACTION
    has_neighbours = has_own_bands = True

    @property
    def effect_column(self) -> str:
        return INTERACTIONS_EFFECT

    def value(self, rows: PricedRows) -> pl.Expr:
        effects = pl.lit(self.levels["effect"]).gather(self._row_of_levels(rows))
        return effects.fill_null(self.link.neutral)

    def _row_of_levels(self, rows: PricedRows) -> pl.Expr:
        first, second = map(_band_number, [rows, rows], self.bands, self.ordered)
        return (first + second).cast(pl.UInt32)

    def rows_of(self, cells: pl.DataFrame) -> Index:
        return evaluated(self._row_of_levels, cells).cast(pl.Int64).fill_null(-1).to_numpy()

    def listing(self) -> pl.DataFrame:
        """With the two bands' labels apart too, and the factors' names."""
        down, across = self.keys[-2:]
        names = pl.Series([list(self.columns)] * self.levels.height, dtype=pl.List(pl.String))
        return super().listing().with_columns(down=down, across=across, sides=names)

    def sides(self, factor: PortfolioFactor) -> tuple[Side, ...]:
        portfolio = [key.alias("key")[factor.rows].head(1).alias(key.name) for key in self.by]
        sides = []
        for bands, ordered in zip(self.bands, self.ordered, strict=True):
            key = (bands.filter(rows_in(portfolio, bands) == 0) if portfolio else bands)[:, -2]
            position = position_of(key) if ordered else np.full(len(key), np.nan)
            firsts = pl.DataFrame({"level": as_text(key), "position": position})
            sides.append(Side(key.name, ordered, firsts))
        return tuple(sides)

    def base_row(self, factor: PortfolioFactor, bases: Mapping[str, pl.DataFrame]) -> int | None:
        """The cell of the base risk, unless this fit has not seen its levels."""
        down, across = row_summands(self.sides(factor), [bases[name] for name in self.columns])
        row = int(down[0] + across[0])
        return row if row >= 0 else None

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        first, second = self.sides(factor)
        own, pattern = self.variances.row(factor.portfolio)
        table = InteractionPrior((first.count, second.count), self.ordered, own, pattern)
        return TablePrior(np.arange(table.size), table.size, table)


def _band_number(rows: PricedRows, bands: pl.DataFrame, ordered: bool) -> pl.Expr:
    *by, key, number = bands.get_columns()
    if ordered:
        numbers = number.to_numpy()
        return rows.in_order(
            [*by, key],
            pl.lit(None, pl.Float64),
            lambda order, portfolio, position: numbers[order.around(portfolio, position)[0]],
        )
    own = rows.look_up(bands.filter(key.is_not_null()))
    other_levels = side_by_side([*by, number]).filter(key.is_null())
    return pl.coalesce(own, rows.look_up(other_levels)) if other_levels.height else own
