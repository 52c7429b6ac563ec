"""The effects that make up an ordered factor, for all portfolios at once.

A portfolio's nodes are its knots, then its levels off the curve, and then the own departures of a
factor that has more values than knots. If every value is a knot, the knots hold the departures.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from polars_cred.numerics import knots
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.components import Component
from polars_cred.numerics.ordering import Order
from polars_cred.numerics.segments import Segments

_MOST_KNOTS = 100
# Between knots, a value departs from the curve only if it has this many observations and this
# share of the weight. Otherwise a sum insured would remember one policy's luck.
_LEAST_OBSERVATIONS, _LEAST_SHARE = 50, 1 / 2_000
# Fewer departures than this could not show their own variance.
_LEAST_DEPARTURES = 10
PARTS = ("own", "line", "walk", "bend", "early", "off")


@dataclass(frozen=True)
class CurveNodes:
    """Each of these has an entry for each level."""

    portfolio: Index
    position: Vector
    weight: Vector
    # The scale is the logarithm of the position plus this, or the position itself for NaN.
    shift: Vector
    is_off: Mask
    is_knot: Mask
    departs: Mask

    @classmethod
    def chosen(
        cls,
        levels: Segments,
        position: Vector,
        sums: tuple[Vector, Vector],
        is_off: Mask,
        *,
        may_log: bool,
        may_depart: bool,
    ) -> "CurveNodes":
        """`sums` has the levels' numbers of observations, and their weights."""
        n, weight = sums
        shift, (is_knot, departs) = np.full(levels.count, np.nan), np.zeros((2, len(n)), dtype=bool)
        for portfolio, rows in enumerate(levels.slices):
            seen = rows.start + np.flatnonzero((weight[rows] > 0) & ~is_off[rows])
            if not len(seen):
                continue
            if may_log:
                shift[portfolio] = knots.log_shift(position[seen])
            share = knots.shares(position[seen], shift[portfolio])
            is_knot[seen[knots.knots_among(share, weight[seen], _MOST_KNOTS)]] = True
            if may_depart and len(seen) > _MOST_KNOTS:
                heavy = np.round(weight[seen] / weight[seen].sum(), 12) >= _LEAST_SHARE
                heavy &= n[seen] >= _LEAST_OBSERVATIONS
                departs[seen] = heavy & (heavy.sum() >= _LEAST_DEPARTURES)
        return cls(levels.owner, position, weight, shift[levels.owner], is_off, is_knot, departs)

    @cached_property
    def levels(self) -> Segments:
        return Segments(self.portfolio)

    @property
    def on_curve(self) -> Mask:
        """The levels that the curve was fitted to."""
        return (self.weight > 0) & ~self.is_off

    def of_portfolio(self, portfolio: int) -> "CurveNodes":
        rows = self.levels.slices[portfolio]
        own, *others = (getattr(self, each.name)[rows] for each in fields(self))
        return CurveNodes(own - portfolio, *others)

    def basis(self) -> Basis:
        levels, kinds = self.levels, [self.is_knot, self.is_off & (self.weight > 0), self.departs]
        counts = np.array([levels.sum(each) for each in kinds], dtype=np.intp)
        knot, off, own = (
            levels.running(each).astype(np.intp) - 1 + levels.spread(before)
            for each, before in zip(kinds, counts.cumsum(axis=0) - counts, strict=True)
        )
        nodes, shares = np.zeros((3, len(knot)), dtype=np.intp), np.zeros((3, len(knot)))
        along = ~self.is_off & ~np.isnan(self.position) & levels.spread(counts[0] > 0)
        if along.any():
            order = Order(self.portfolio[self.is_knot], self.position[self.is_knot])
            below, above, share = order.between(
                self.portfolio[along], self.position[along], self.shift[self.is_knot]
            )
            nodes[:2, along] = knot[self.is_knot][np.array([below, above])]
            shares[:2, along] = 1 - share, share
        nodes[0, kinds[1]], shares[0, kinds[1]] = off[kinds[1]], 1
        nodes[2, self.departs], shares[2] = own[self.departs], self.departs
        return Basis(nodes, shares, self.portfolio, counts.sum(axis=0))

    # The rest is for one portfolio

    @cached_property
    def count(self) -> int:
        """How many knots it has."""
        return int(self.is_knot.sum())

    @cached_property
    def off_count(self) -> int:
        return int(np.sum(self.is_off & (self.weight > 0)))

    @property
    def has_every_value(self) -> bool:
        return self.count == int(self.on_curve.sum())

    @cached_property
    def knot_weights(self) -> Vector:
        """Their shares of the curve's weight."""
        weights = self.basis().by_node(self.weight * self.on_curve)[0, : self.count]
        return np.asarray(weights / weights.sum()) if self.count else weights

    def components(self) -> list[Component]:
        """A level off the curve has the curve's weighted mean, plus a departure of its own."""
        count, size, parts = self.count, self.count + self.off_count, dict[str, Array]()
        if count > 1:
            share = knots.shares(self.position[self.is_knot], self.shift[0])
            extended = np.vstack([np.eye(count), np.tile(self.knot_weights, (self.off_count, 1))])
            if self.has_every_value:
                parts["own"] = np.diag(np.arange(size) < count).astype(float)
            smooth = knots.curve_parts(share, int(self.on_curve.sum()))
            parts |= {name: extended @ each @ extended.T for name, each in smooth.items()}
        if self.off_count:
            parts["off"] = np.diag(np.arange(size) >= count).astype(float)
        curve = Component(
            size, tuple(parts), np.array([*parts.values()]).reshape(len(parts), size, size)
        )
        return [
            curve,
            *[Component(int(self.departs.sum()), ("own",), None)] * self.departs.any().item(),
        ]

    def covariance(self, variances: Mapping[str, float]) -> Array:
        from scipy.linalg import block_diag

        return np.asarray(
            block_diag(
                *(
                    c.covariance(np.array([variances[n] for n in c.names]))
                    for c in self.components()
                )
            )
        )

    def curve(self, nodes: Vector, variances: Mapping[str, float]) -> Vector:
        """The knots' values without the levels' own departures."""
        values = nodes[: self.count]
        if not (self.has_every_value and self.count > 1 and variances["own"] > 0):
            return values
        covariance = self.covariance(variances)[: self.count, : self.count]
        return np.asarray(values - variances["own"] * np.linalg.lstsq(covariance, values, None)[0])
