"""A factor as one side of an interaction's table: a few knots, or its largest levels."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.numerics import knots
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.curve_nodes import CurveNodes
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.results.keys.labels import as_text
from polars_cred.shards.lookups import Axis, CodeLookup

_MOST_KNOTS, _MOST_LEVELS = 12, 32
# The search treats the values between two knots as so many groups.
_GROUPS_BETWEEN = 16


@dataclass(frozen=True)
class FactorSide:
    name: str
    # The factor's place among the tariff's.
    index: int
    levels: Segments
    # For each level: whether a node is named after it, and its group.
    leads: Mask
    group: Index
    # For each group of levels that the table treats alike: its nodes, and its weight.
    basis: Basis
    weight: Vector
    # For an ordered side.
    curve: CurveNodes | None
    # The labels that are off its curve.
    codes: pl.Series

    @classmethod
    def of(cls, term: Term) -> "FactorSide":
        index, levels = term.context.index, term.levels
        weight = term.context.tariff_cells.level_sums[index][1]
        if isinstance(term, Smooth):
            curve = _with_few_knots(term.nodes)
            basis = curve.basis().of_levels(slice(None), np.arange(levels.count))
            group = np.arange(len(weight))
            return cls(
                term.name, index, levels, curve.is_knot, group, basis, weight, curve, term.codes
            )
        leads, basis = _largest_levels(levels, weight)
        none = term.context.tariff_cells.keys(index)[-1].clear()
        side = cls(
            term.name, index, levels, leads, np.arange(len(weight)), basis, weight, None, none
        )
        return side._grouped(np.where(basis.shares[0] > 0, basis.nodes[0], -1))

    def coarse(self) -> "FactorSide":
        """With close values taken together, so that a two-way table stays small."""
        if self.curve is None:
            return self
        place = _GROUPS_BETWEEN * np.sum(self.basis.nodes * self.basis.shares, axis=0)
        return self._grouped(
            np.where(self.basis.shares.any(axis=0), place + 1e-6, -1).astype(np.intp)
        )

    def _grouped(self, key: Index) -> "FactorSide":
        """A portfolio's levels with the same key have the same nodes, and average their shares."""
        keys = self.levels.owner * (key.max() + 2) + key + 1
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        weight = np.bincount(group, self.weight).astype(float)
        shares = [
            ratio(np.bincount(group, self.weight * each), weight) for each in self.basis.shares
        ]
        nodes, owner = self.basis.nodes[:, first], self.levels.owner[first]
        basis = Basis(nodes, np.array(shares), owner, self.basis.sizes)
        return replace(self, group=group, basis=basis, weight=weight)

    @property
    def axis(self) -> Axis:
        """From a cell to its group."""
        starts = np.searchsorted(self.basis.owner, np.arange(self.levels.count + 1))
        return Axis((CodeLookup(level_column(self.index), self.group[None]),), starts)

    def priors(self) -> list[knots.TableSide]:
        """For each portfolio."""
        weights: Array = self.basis.by_node(self.weight)
        sides = []
        for place, rows in enumerate(self.levels.slices):
            share = None
            if self.curve is not None and self.basis.sizes[place]:
                positions = self.curve.position[rows][self.leads[rows]]
                share = knots.shares(positions, self.curve.shift[rows.start])
            sides.append(knots.TableSide(weights[place, : self.basis.sizes[place]], share))
        return sides

    def labels(self, portfolio: int, leading: pl.Series) -> list[str]:
        texts, other = as_text(leading).to_list(), "other"
        while other in texts:
            other += " levels"
        return [*texts, other][: self.basis.sizes[portfolio]]


def _with_few_knots(curve: CurveNodes) -> CurveNodes:
    """They are closer together at the start. The level of most weight, the usual base, is one."""
    is_knot = np.zeros_like(curve.is_knot)
    for rows in curve.levels.slices:
        if len(seen := rows.start + np.flatnonzero(curve.on_curve[rows])):
            share = knots.early(knots.shares(curve.position[seen], curve.shift[rows.start]))
            chosen = knots.knots_among(share, curve.weight[seen], _MOST_KNOTS)
            heaviest = np.argmax(np.round(curve.weight[seen] / curve.weight[seen].sum(), 12))
            if heaviest not in chosen and len(inner := chosen[1:-1]):
                inner[np.argmin(np.round(np.abs(share[inner] - share[heaviest]), 9))] = heaviest
            is_knot[seen[chosen]] = True
    # A level off the curve has no place in the table.
    weight, none = curve.weight * ~curve.is_off, np.zeros_like(is_knot)
    return replace(curve, weight=weight, is_knot=is_knot, departs=none)


def _largest_levels(levels: Segments, weight: Vector) -> tuple[Mask, Basis]:
    """If there are many levels, the last node stands for all but the largest."""
    seen = weight > 0
    many = levels.sum(seen) > _MOST_LEVELS
    # Rounded, so that equal weights stay equal however their sums were taken.
    share = np.round(ratio(weight, levels.spread(levels.sum(weight))), 12)
    rank = np.empty(len(weight), dtype=np.intp)
    rank[np.lexsort((-share, levels.owner))] = np.arange(len(weight))
    largest = rank - levels.spread(levels.starts) < _MOST_LEVELS - 1
    leads = seen & (largest | levels.spread(~many))
    nodes = np.where(leads, levels.running(leads) - 1, levels.spread(many * (_MOST_LEVELS - 1)))
    shares, sizes = leads | levels.spread(many), (levels.sum(leads) + many).astype(np.intp)
    return leads, Basis(nodes[None].astype(np.intp), shares[None] * 1.0, levels.owner, sizes)
