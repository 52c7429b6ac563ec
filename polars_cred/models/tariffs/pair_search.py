"""The search for pairs of factors whose effects the tariff misses.

Each pair's table is tried on what the tariff leaves. The best is taken out of the residuals, and
the others are tried again. The caller then fits all the terms together.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.outcome import Outcome, squared_scores
from polars_cred.models.tariffs.terms.interaction import Interaction
from polars_cred.models.tariffs.terms.monotone import Monotone
from polars_cred.models.tariffs.terms.sides import FactorSide
from polars_cred.numerics import design, knots
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.blas import matmul
from polars_cred.numerics.mixed_model import MixedModel, likeliest
from polars_cred.numerics.segments import ratio
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.lookups import two_way_sums
from polars_cred.shards.store import Shard

# The log likelihood that the best of three pairs must gain. The best of more must gain more.
_LEAST_GAIN = 3.0
# From this many pairs on, most are taken to have no interaction, and so show how large chance is.
_MANY_PAIRS = 6
_SUMMED = ("working", "residual", "scatter")


def found_in(outcome: Outcome, most: int) -> list[Interaction]:
    """At most so many for each portfolio."""
    terms = outcome.terms
    sides = [FactorSide.of(t) for t in terms if len(t.columns) == 1 and not isinstance(t, Monotone)]
    taken = {frozenset(term.columns) for term in terms} | {term.name for term in terms}
    pairs = [
        (one, other)
        for one, other in combinations(sides, 2)
        if not {frozenset([one.name, other.name]), f"{one.name}:{other.name}"} & taken
    ]
    if not pairs:
        return []
    usable = np.array([can_have(*pair) for pair in pairs])
    usable &= (outcome.solution.failure == 0) & (outcome.solution.within > 0)
    search, every = _PairSearch(outcome, pairs), np.arange(outcome.cells.portfolios)
    gains, chosen = search.first_gains(usable), dict[int, Mask]()
    least = _LEAST_GAIN + np.log(np.maximum(usable.sum(axis=0) / 3, 1))
    fresh = np.ones_like(usable)
    for _ in range(most):
        # A gain seldom rises, so only those that lead are worked out again.
        while True:
            leading = gains.argmax(axis=0)
            going = gains[leading, every] > least
            if not (stale := going & ~fresh[leading, every]).any():
                break
            for pair in np.unique(leading[stale]).tolist():
                for place, table in search.tables(pair, stale & (leading == pair)):
                    gains[pair, place], fresh[pair, place] = search.gain(pair, place, table), True
        for pair in np.unique(leading[going]).tolist():
            places = going & (leading == pair)
            search.take_out(pair, places)
            chosen[pair] = chosen.get(pair, places) | places
            gains[pair, places] = 0
        fresh[:] = False
    return [
        Interaction.of(pairs[pair], having).guessing(
            {place: search.found[pair, place] for place in np.flatnonzero(having).tolist()}
        )
        for pair, having in chosen.items()
    ]


def can_have(one: FactorSide, other: FactorSide) -> Mask:
    """The portfolios in which both factors vary."""
    return (one.basis.sizes > 1) & (other.basis.sizes > 1)


class _Table(NamedTuple):
    """One portfolio's sums on a pair's nodes, with both factors' own effects projected out."""

    information: Array
    score: Vector
    # From the table's effects to the two factors' effects that make up for them.
    margins: Array
    to_margins: Array
    # The information again, from the observations' squared residuals in place of their expectation.
    scatter: Array

    def chi_square(self) -> float:
        """For each of its degrees of freedom. Chance alone gives about 1."""
        from scipy.linalg import solve_triangular

        total = self.information.diagonal()
        length = np.sqrt(np.where(total > 1e-9 * total.max(), total, np.inf))
        root, order, rank = design.pivoted(self.information / np.outer(length, length))
        if not rank:
            return np.nan
        scores = solve_triangular(root[:rank, :rank], (self.score / length)[order[:rank]], trans=1)
        return float(scores @ scores / rank)


class _PairSearch:
    def __init__(self, outcome: Outcome, pairs: list[tuple[FactorSide, FactorSide]]) -> None:
        coarse = {side.index: side for pair in pairs for side in pair}
        coarse = {index: side.coarse() for index, side in coarse.items()}
        self._pairs = [(coarse[one.index], coarse[other.index]) for one, other in pairs]
        self._priors = {index: side.priors() for index, side in coarse.items()}
        self._structure, self._noise = outcome.structure, outcome.solution.within.copy()
        # By the pair and the portfolio: the linked effects that it would take out of the residuals.
        self._effects: dict[tuple[int, int], Vector] = {}
        # The same for its nodes, with their variances.
        self.found: dict[tuple[int, int], tuple[Vector, Vector]] = {}
        names, scale = ["portfolio", "w", "wx", *map(level_column, coarse)], outcome.solution.scale

        structure, has_amounts = outcome.structure, ~outcome.has_counts

        def informing(shard: Shard) -> Shard:
            batch = Batch.whole(shard)
            own = {"rate": shard["rate"] / batch.spread(scale)}
            own["scatter"] = squared_scores(batch, structure) * batch.spread(has_amounts)
            return batches.filtered({n: shard[n] for n in names} | own, shard["working"] > 0)

        self._shards = outcome.cells.shards.map(informing)
        self._set_rates(lambda batch: batch["rate"])

    def first_gains(self, usable: Mask) -> Array:
        """Rows that share a policy make every pair look real, so that is first allowed for."""
        sums = [self._sums(pair) for pair in range(len(usable))]
        gains = np.zeros(usable.shape)
        for place in np.flatnonzero(usable.any(axis=0)).tolist():
            pairs = np.flatnonzero(usable[:, place]).tolist()
            if len(pairs) >= _MANY_PAIRS:
                chance = np.array([self._table(p, place, sums[p]).chi_square() for p in pairs])
                if np.isfinite(chance).any():
                    self._noise[place] *= max(np.nanmedian(chance), 1)
            for pair in pairs:
                gains[pair, place] = self.gain(pair, place, self._table(pair, place, sums[pair]))
        return gains

    def tables(self, pair: int, wanted: Mask) -> Iterator[tuple[int, _Table]]:
        sums = self._sums(pair)
        return (
            (place, self._table(pair, place, sums)) for place in np.flatnonzero(wanted).tolist()
        )

    def gain(self, pair: int, place: int, table: _Table) -> float:
        """In the restricted log likelihood, with the table's likeliest variances."""
        prior = knots.table_prior(*(self._priors[s.index][place] for s in self._pairs[pair]))
        free = np.ones(len(prior.names), dtype=bool)
        start = MixedModel(table.information, table.score, [prior], np.zeros(len(free)))
        model, _ = likeliest(start, free, enough=1e-2, most=20)
        effects = model.effects
        self.found[pair, place] = np.clip(effects, -1, 1), model.variances
        net = effects - matmul(table.margins, matmul(table.to_margins, effects))
        self._effects[pair, place] = net
        # A table that rests on one large claim has a scatter as large as its gain.
        seen, due = (net @ matmul(each, net) for each in (table.scatter, table.information))
        return float(-model.criterion / 2 / max(float(ratio(seen, due)), 1))

    def take_out(self, pair: int, places: Mask) -> None:
        (down, across), structure = self._pairs[pair], self._structure
        rows, columns = down.axis, across.axis
        width = int(np.diff(columns.starts).max())
        linked = np.zeros((rows.size, width))
        for place in np.flatnonzero(places).tolist():
            own = [slice(*axis.starts[place : place + 2]) for axis in (rows, columns)]
            one, other = (
                side.basis.of_levels(groups, np.array([place])).matrix()
                for side, groups in zip((down, across), own, strict=True)
            )
            table = self._effects[pair, place].reshape(one.shape[1], other.shape[1])
            linked[own[0], : other.shape[0]] = one @ (other @ table.T).T
        # One step of Newton's method gave them. To first order they are changes of the rate.
        change = np.maximum(1 + linked, 0.2) if structure.multiplies else linked

        def rates(batch: Batch) -> Vector:
            column = columns.on(batch)[0].places - batch.spread(columns.starts[:-1])
            effects = change.take(rows.on(batch)[0].places * width + column)
            return np.asarray(structure.join(batch["rate"], effects))

        self._set_rates(rates)

    def _set_rates(self, rates: Callable[[Batch], Vector]) -> None:
        structure = self._structure

        def columns(batch: Batch) -> Shard:
            weight, residual = structure.working(batch["w"], batch["wx"], rate := rates(batch))
            return {"rate": rate, "working": weight, "residual": residual}

        batches.add_columns(self._shards, columns)

    def _sums(self, pair: int) -> tuple[Index, Index, Array]:
        down, across = (side.axis for side in self._pairs[pair])
        return two_way_sums(self._shards, down, across, lambda b: [b[name] for name in _SUMMED])

    def _table(self, pair: int, place: int, sums: tuple[Index, Index, Array]) -> _Table:
        (down, across), (rows, columns, values) = self._pairs[pair], sums
        own = slice(*np.searchsorted(down.basis.owner[rows], [place, place + 1]))
        basis = down.basis.crossed(across.basis, rows[own], columns[own])
        basis = basis.of_levels(slice(None), np.array([place]))
        weight, residual, scatter = values[:, own] / self._noise[place]
        information, score = basis.squares(weight), basis.by_node(residual)[0]
        height, width = down.basis.sizes[place], across.basis.sizes[place]
        margins = np.hstack(
            [np.repeat(np.eye(height), width, axis=0), np.tile(np.eye(width), (height, 1))]
        )
        cross = matmul(margins.T, information)
        to_margins = matmul(design.inverse_where_known(matmul(cross, margins)), cross)
        left = information - matmul(cross.T, to_margins)
        score -= matmul(to_margins.T, matmul(margins.T, score))
        return _Table(left, score, margins, to_margins, basis.squares(scatter / self._noise[place]))
