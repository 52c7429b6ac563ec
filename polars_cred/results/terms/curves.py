"""Factors whose levels are shrunk towards their neighbours, in an order or on a map."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.curve_nodes import CurveNodes
from polars_cred.numerics.graphs import Chain, Map
from polars_cred.numerics.ordering import Order
from polars_cred.numerics.segments import Segments
from polars_cred.results.keys.labels import position_of
from polars_cred.results.prediction.rows import PricedRows
from polars_cred.results.terms.factors import KeyedFactor, PortfolioFactor
from polars_cred.results.terms.priors import CurvePrior, DensePrior, EffectPrior, IndependentPrior
from polars_cred.results.terms.term import TermShape
from polars_cred.shards.lookups import Axis


@dataclass(frozen=True, eq=False)
class CurveFactor(KeyedFactor):
    """Its `levels` also have the curve, as each level's `complement`."""

    # A row for each portfolio: the variances of a level's own departure from the curve, of the
    # curve's steps, and of its trend.
    variances: pl.DataFrame

    has_neighbours = True

    def listing(self) -> pl.DataFrame:
        return super().listing().with_columns(self.levels["complement"])


@dataclass(frozen=True, eq=False)
class SmoothFactor(CurveFactor):
    """The levels have an order, so the curve gives a price for any value between them.

    This class alone is the curve of release 0.3.0, which is straight between evenly spaced levels.
    """

    monotone: str | None = None

    kind, shape = "smooth", TermShape.ORDERED

    @property
    def direction(self) -> str | None:
        return self.monotone

    def _scale(self) -> pl.DataFrame:
        """For each level: whether it `is_off_curve`, and the `shift` of `ordering.on_scale`."""
        return self.levels.select(is_off_curve=pl.repeat(False, pl.len()), shift=np.nan)

    def listing(self) -> pl.DataFrame:
        return super().listing().with_columns(self._scale())

    def value(self, rows: PricedRows) -> pl.Expr:
        listed, scale = rows.look_up(self.lookup), self._scale()
        seen, geometric = (self.levels["weight"] > 0) & ~scale["is_off_curve"], self.is_geometric
        effects, curve, shift = (
            each.filter(seen).to_numpy()
            for each in (self.levels["effect"], self.levels["complement"], scale["shift"])
        )
        effect = rows.in_order(
            side_by_side(self.keys).filter(seen).get_columns(),
            listed,
            lambda order, *asked: order.priced(effects, curve, *asked, shift, geometric=geometric),
        )
        # The curve is a sound price for a new level, so only one without a place is warned of.
        why = f"{self.name!r} is smooth, and that level has no place in its order"
        known = listed if rows.checks.on_unseen == "raise" else effect
        rows.check_unseen(known, self.lookup, self._unprotected(0, why))
        return effect.fill_null(self.link.neutral)

    def curve(self, factor: PortfolioFactor) -> pl.DataFrame:
        return factor.table.filter(pl.col("weight") > 0, ~pl.col("is_off_curve"))

    def priced_unseen(self, factor: PortfolioFactor, unseen: pl.DataFrame) -> pl.DataFrame:
        if isinstance(dtype := self.keys[-1].dtype, pl.Enum):
            # The other part's Enum may have other places for the same labels.
            unseen = unseen.with_columns(
                position=position_of(unseen["level"].cast(dtype, strict=False))
            )
        position, seen = unseen["position"].to_numpy(), self.curve(factor)
        effect = np.full(len(position), self.link.neutral)
        if seen.height:
            order = Order(np.zeros(seen.height, dtype=np.intp), seen["position"].to_numpy())
            between = order.priced(
                seen["effect"].to_numpy(),
                seen["complement"].to_numpy(),
                np.zeros(len(position), dtype=np.intp),
                position,
                seen["shift"].to_numpy(),
                geometric=self.is_geometric,
            )
            effect = np.where(np.isnan(position), effect, between)
        return unseen.with_columns(effect=effect, complement=effect)

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        seen, position = factor.table["weight"].to_numpy() > 0, factor.table["position"].to_numpy()
        if not seen.any():
            return IndependentPrior.without_effects(len(seen))
        # A level without weight has the error of the level below it.
        one_portfolio = np.zeros(len(seen), dtype=np.intp)
        nodes, _ = Order(one_portfolio[seen], position[seen]).around(one_portfolio, position)
        chain = Chain(Segments(one_portfolio[seen]))
        return CurvePrior(nodes, int(seen.sum()), chain, self.variances.row(factor.portfolio))

    def with_effects(self, effects: Vector) -> Self:
        """The curve moves with the effects, so that unseen levels follow a selection."""
        change = self.link.remove(effects, self.levels["effect"].to_numpy())
        curve = self.link.join(self.levels["complement"].to_numpy(), change)
        term = super().with_effects(effects)
        return replace(term, levels=term.levels.with_columns(complement=curve))


@dataclass(frozen=True, eq=False)
class KnottedCurve(SmoothFactor):
    """Its `variances` are those of the parts in `curve_nodes.py`, as the errors take them."""

    # A row for each level, with these fields of `CurveNodes`.
    roles: pl.DataFrame = field(kw_only=True)

    kind = "curve"
    ROLES: ClassVar[tuple[str, ...]] = ("shift", "is_off", "is_knot", "departs")

    @property
    def is_geometric(self) -> bool:
        return self.multiplies

    def _scale(self) -> pl.DataFrame:
        return self.roles.select(is_off_curve="is_off", shift="shift")

    def entry_axis(self, rows: Axis) -> Axis:
        owner = np.repeat(np.arange(len(rows.starts) - 1), np.diff(rows.starts))
        basis = self._nodes(owner, self.listing(), self.roles).basis()
        basis = basis.of_levels(slice(None), np.arange(len(basis.sizes)))
        starts = np.append(0, basis.sizes.cumsum())
        places = np.where(basis.shares > 0, starts[owner] + basis.nodes, -1)
        # A share of 0 can go to any node, and a place of −1 would cost time.
        places = np.where(places < 0, places.max(axis=0), places)
        return Axis((replace(rows.lookups[0], places=places, shares=basis.shares),), starts)

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        roles, unseen = self.roles[factor.rows], factor.table.height - factor.seen_levels
        roles = pl.concat([roles, roles.clear(unseen).fill_null(False)])
        nodes = self._nodes(np.zeros(roles.height, dtype=np.intp), factor.table, roles)
        covariance = nodes.covariance(self.variances.row(factor.portfolio, named=True))
        return DensePrior.of(covariance, nodes.basis().matrix())

    def _nodes(self, portfolio: Index, listing: pl.DataFrame, roles: pl.DataFrame) -> CurveNodes:
        position, weight = (listing[name].to_numpy() for name in ("position", "weight"))
        return CurveNodes(portfolio, position, weight, *(roles[n].to_numpy() for n in self.ROLES))


@dataclass(frozen=True, eq=False)
class SpatialFactor(CurveFactor):
    """The levels are places. Each portfolio's `levels` have all the places of the map."""

    # The places that touch, by their row within a portfolio.
    pairs: pl.DataFrame

    kind = "spatial"

    def prior(self, factor: PortfolioFactor) -> EffectPrior:
        rows = np.arange(factor.table.height)
        graph = Map(self.pairs.to_numpy().astype(np.intp).reshape(-1, 2), factor.seen_levels, 1)
        nodes = np.where(rows < factor.seen_levels, rows, -1)
        return CurvePrior(nodes, factor.seen_levels, graph, self.variances.row(factor.portfolio))
