"""A table of effects over two factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics import knots
from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.ordering import Order
from polars_cred.results.cell_sums import row_column
from polars_cred.results.keys.labels import as_text, position_of, rows_in
from polars_cred.results.prediction.checks import PredictionChecks
from polars_cred.results.prediction.rows import PricedRows, evaluated
from polars_cred.results.terms.factors import FittedFactor, PortfolioFactor
from polars_cred.results.terms.priors import DensePrior, EffectPrior
from polars_cred.results.terms.term import TermShape
from polars_cred.shards.lookups import Axis, CodeLookup

INTERACTIONS_EFFECT = "interactions_effect"


@dataclass(frozen=True)
class Side:
    """The nodes of one of the two factors, in one portfolio."""

    name: str
    ordered: bool
    # Each node's `level` and its `position`. The node of all other levels has nulls.
    nodes: pl.DataFrame
    # For an order: the shift of its scale, and the positions that are not in it.
    shift: float
    off_curve: Vector
    # False if each node stands for a band, from its own level up to the next one's.
    interpolates: bool

    @property
    def count(self) -> int:
        return self.nodes.height

    def between(self, levels: pl.DataFrame) -> tuple[Index, Index, Vector]:
        """From `level` and `position`: the node below and the one above, or −1; and how far up."""
        share = np.zeros(levels.height)
        if not self.ordered:
            node = rows_in([self.nodes["level"]], levels)
            node = np.where((node < 0) & self.nodes["level"].has_nulls(), self.count - 1, node)
            return node, node, share
        position, zeros = levels["position"].to_numpy(), np.zeros(self.count, dtype=np.intp)
        placed = ~np.isnan(position) & ~np.isin(position, self.off_curve)
        below, above = np.full((2, levels.height), -1)
        below[placed], above[placed], share[placed] = Order(
            zeros, self.nodes["position"].to_numpy()
        ).between(
            np.zeros(placed.sum(), dtype=np.intp), position[placed], np.full(self.count, self.shift)
        )
        return below, above, share * self.interpolates


class _Corner(NamedTuple):
    """A number towards a row of `levels`, which is null outside the table, and its share."""

    number: pl.Expr
    share: pl.Expr


@dataclass(frozen=True, eq=False)
class FittedInteraction(FittedFactor):
    """Its `levels` have the nodes' labels, row by row, for the portfolios that have this pair.

    This class alone is the table of release 0.3.0, whose effects are constant within bands.
    """

    # For each of the two factors: the `by` keys, each node's level and a number. A cell's two
    # numbers add up to its row of `levels`. The node of all other levels has a null for its level.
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
        effects = self.levels["effect"]
        linked = pl.lit(effects.log() if self.multiplies else effects)
        total = pl.sum_horizontal(
            linked.gather((down.number + across.number).cast(pl.UInt32)) * down.share * across.share
            for down, across in product(self._corners(rows, 0), self._corners(rows, 1))
        )
        return total.exp() if self.multiplies else total

    def effects_on(self, cells: pl.DataFrame) -> Vector:
        return evaluated(self.value, cells).to_numpy()

    def row_axis(self, factors: Sequence[FittedFactor], portfolio_keys: list[pl.Series]) -> Axis:
        lookups, names = [], [factor.name for factor in factors]
        for side, name in enumerate(self.columns):
            levels = side_by_side(factors[names.index(name)].keys)
            rows = PricedRows(
                levels.lazy(), "_".join(["value", *levels.columns]), PredictionChecks()
            )
            values = [rows.add(each) for corner in self._corners(rows, side) for each in corner]
            found = rows.frame.select(values).collect().to_numpy().T
            # With a number this low, the sum of the two is no row.
            numbers = np.nan_to_num(found[::2], nan=-self.levels.height).astype(np.intp)
            shares = np.ascontiguousarray(np.nan_to_num(found[1::2]))
            lookups.append(
                CodeLookup(row_column(names.index(name)), np.ascontiguousarray(numbers), shares)
            )
        return Axis(tuple(lookups), self.starts(portfolio_keys))

    def listing(self) -> pl.DataFrame:
        """With the two nodes' labels apart too, and the factors' names."""
        down, across = self.keys[-2:]
        names = pl.Series([list(self.columns)] * self.levels.height, dtype=pl.List(pl.String))
        return super().listing().with_columns(down=down, across=across, sides=names)

    def sides(self, factor: PortfolioFactor) -> tuple[Side, ...]:
        sides = []
        for side, (bands, ordered) in enumerate(zip(self.bands, self.ordered, strict=True)):
            rows = self._rows_of_side(factor, side)
            key, off = bands[:, -2].gather(rows), position_of(self._off_curve(side))
            position = position_of(key) if ordered else np.full(len(key), np.nan)
            nodes = pl.DataFrame({"level": as_text(key), "position": position})
            shift, off = self._shifts(side)[rows[0]], np.empty(0) if off is None else off
            sides.append(Side(key.name, ordered, nodes, shift, off, self.shares_cells))
        return tuple(sides)

    def base_rows(
        self, factor: PortfolioFactor, bases: Mapping[str, pl.DataFrame]
    ) -> dict[int, float]:
        """The cells around the base risk, unless it is outside the table."""
        sides, corners = self.sides(factor), []
        for side in sides:
            (below,), (above,), (share,) = side.between(bases[side.name])
            both = [(int(below), 1 - share), (int(above), share)]
            corners.append([(node, part) for node, part in both if node >= 0 and part > 0])
        return {i * sides[1].count + j: one * other for (i, one), (j, other) in product(*corners)}

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        own, pattern = self.variances.row(factor.portfolio)
        patterns = np.kron(*map(_pattern_of_bands, self.sides(factor)))
        return DensePrior.of(own * np.eye(len(patterns)) + pattern * patterns)

    def _shifts(self, side: int) -> Vector:
        """For each row of the side's `bands`."""
        return np.full(self.bands[side].height, np.nan)

    def _off_curve(self, side: int) -> pl.Series:
        return self.bands[side][:, -2].clear()

    def _rows_of_side(self, factor: PortfolioFactor, side: int) -> Index:
        portfolio = [key.alias("key")[factor.rows].head(1).alias(key.name) for key in self.by]
        bands = self.bands[side]
        return (
            np.flatnonzero(rows_in(portfolio, bands) == 0) if portfolio else np.arange(len(bands))
        )

    def _corners(self, rows: PricedRows, side: int) -> list[_Corner]:
        """The one or two nodes of this side on which each row lies."""
        bands, whole = self.bands[side], pl.lit(1.0)
        *by, key, number = bands.get_columns()
        if not self.ordered[side]:
            own = rows.look_up(bands.filter(key.is_not_null()))
            others = side_by_side([*by, number]).filter(key.is_null())
            return [
                _Corner(pl.coalesce(own, rows.look_up(others)) if others.height else own, whole)
            ]
        shifts, interpolates = self._shifts(side), self.shares_cells

        def row_of_bands(order: Order, portfolio: Index, position: Vector) -> Vector:
            below, _, share = order.between(portfolio, position, shifts)
            return below + share * interpolates

        place = rows.in_order([*by, key], pl.lit(None, pl.Float64), row_of_bands)
        if len(codes := self._off_curve(side)):
            is_off = rows.look_up(side_by_side([codes, pl.Series("off", np.ones(len(codes)))]))
            place = pl.when(is_off.is_null()).then(place)
        below, above = (
            pl.lit(number).gather(each.cast(pl.UInt32)) for each in (place.floor(), place.ceil())
        )
        share = place - place.floor()
        return (
            [_Corner(below, 1 - share), _Corner(above, share)]
            if interpolates
            else [_Corner(below, whole)]
        )


@dataclass(frozen=True, eq=False)
class InterpolatedInteraction(FittedInteraction):
    """Along an order, the linked effects are straight between the nodes."""

    # For each of the two factors: the `weight` and the scale's `shift` for each row of its `bands`,
    # and its labels that are off the curve.
    knots: tuple[pl.DataFrame, ...] = field(kw_only=True)
    off_curve: tuple[pl.DataFrame, ...] = field(kw_only=True)

    kind, shares_cells = "interpolated interaction", True

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        sides = []
        for place, side in enumerate(self.sides(factor)):
            weight = self.knots[place]["weight"].to_numpy()[self._rows_of_side(factor, place)]
            position = side.nodes["position"].to_numpy()
            share = knots.shares(position, side.shift) if side.ordered else None
            sides.append(knots.TableSide(weight, share))
        table, variances = (
            knots.table_prior(*sides),
            self.variances.row(factor.portfolio, named=True),
        )
        return DensePrior.of(table.covariance(np.array([variances[name] for name in table.names])))

    def _shifts(self, side: int) -> Vector:
        return self.knots[side]["shift"].to_numpy()

    def _off_curve(self, side: int) -> pl.Series:
        return self.off_curve[side].to_series()


def _pattern_of_bands(side: Side) -> Array:
    """A walk over bands in an order, or else independent effects; centred, with a variance of 1."""
    centring, steps = np.eye(side.count) - 1 / side.count, np.arange(side.count)
    pattern = centring @ np.minimum.outer(steps, steps) @ centring if side.ordered else centring
    return np.asarray(pattern / pattern.diagonal().mean())
