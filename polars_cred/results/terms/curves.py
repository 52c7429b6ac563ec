"""Factors whose levels are shrunk towards their neighbours, in an order or on a map."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.graphs import Chain, Map
from polars_cred.numerics.ordering import Order
from polars_cred.numerics.segments import Segments
from polars_cred.results.keys.labels import position_of
from polars_cred.results.prediction.rows import PricedRows
from polars_cred.results.terms.factors import KeyedFactor, PortfolioFactor
from polars_cred.results.terms.priors import CurvePrior, EffectPrior, IndependentPrior
from polars_cred.results.terms.term import TermShape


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
    """The levels have an order, so the curve gives a price for any value between them."""

    monotone: str | None = None

    kind, shape = "smooth", TermShape.ORDERED

    @property
    def direction(self) -> str | None:
        return self.monotone

    def value(self, rows: PricedRows) -> pl.Expr:
        listed, seen = rows.look_up(self.lookup), self.levels["weight"] > 0
        effects, curve = (
            self.levels[name].filter(seen).to_numpy() for name in ("effect", "complement")
        )
        effect = rows.in_order(
            side_by_side(self.keys).filter(seen).get_columns(),
            listed,
            lambda order, portfolio, position: order.priced(effects, curve, portfolio, position),
        )
        # The curve is a sound price for a new level, so only one without a place is warned of.
        why = f"{self.name!r} is smooth, and that level has no place in its order"
        known = listed if rows.checks.on_unseen == "raise" else effect
        rows.check_unseen(known, self.lookup, self._unprotected(0, why))
        return effect.fill_null(self.link.neutral)

    def curve(self, factor: PortfolioFactor) -> pl.DataFrame:
        return factor.table.filter(pl.col("weight") > 0)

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
