"""The search for pairs of factors whose effects the tariff misses.

Each pair's table is tried on what the tariff leaves. The best is taken out of the residuals, and
the others are tried again. The caller then fits all the terms together.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.terms.bands import Bands
from polars_cred.models.tariffs.terms.interaction import Interaction
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.numerics import interaction_prior
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.interaction_prior import InteractionPrior
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.store import Shard

# The log likelihood that the best of three pairs must gain. The best of more must gain more.
_LEAST_GAIN = 3.0
# No table has more cells.
_MOST_CELLS = 1_024


def found_in(outcome: Outcome, most: int) -> list[Interaction]:
    """At most so many for each portfolio."""
    search = _PairSearch(outcome)
    count, pairs = outcome.cells.portfolios, search.pairs
    if not pairs:
        return []
    usable = np.array([(one.counts > 1) & (other.counts > 1) for one, other in pairs])
    usable &= (outcome.solution.failure == 0) & (outcome.solution.within > 0)
    least = _LEAST_GAIN + np.log(np.maximum(usable.sum(axis=0) / 3, 1))
    gains, every = np.where(usable, np.inf, 0.0), np.arange(count)
    chosen: dict[int, dict[int, InteractionPrior]] = {}
    for _ in range(most):
        # A gain seldom rises, so only those that lead are worked out again.
        tried, fresh = (
            dict[tuple[int, int], tuple[InteractionPrior, Vector]](),
            np.zeros_like(usable),
        )
        while True:
            leading = gains.argmax(axis=0)
            going = gains[leading, every] > least
            if not (stale := going & ~fresh[leading, every]).any():
                break
            for pair in np.unique(leading[stale]).tolist():
                for place, gain, table, effects in search.tried(pair, stale & (leading == pair)):
                    gains[pair, place], fresh[pair, place] = gain, True
                    tried[pair, place] = table, effects
        for pair in np.unique(leading[going]).tolist():
            places = np.flatnonzero(going & (leading == pair)).tolist()
            search.take_out(pair, {place: tried[pair, place][1] for place in places})
            chosen.setdefault(pair, {}).update({place: tried[pair, place][0] for place in places})
            gains[pair, places] = 0
    return [
        Interaction(
            ":".join(names := tuple(side.name for side in pairs[pair])), names, pairs[pair], own
        )
        for pair, own in chosen.items()
    ]


class _PairSearch:
    def __init__(self, outcome: Outcome) -> None:
        terms, structure, scale = outcome.terms, outcome.structure, outcome.solution.scale
        bands = [
            Bands.of(
                term.name,
                index,
                term.factor,
                outcome.tariff_cells.level_sums[index][1],
                ordered=isinstance(term, Smooth),
            )
            for index, term in enumerate(terms)
            if len(term.columns) == 1 and not (isinstance(term, Smooth) and term.direction)
        ]
        taken = {frozenset(term.columns) for term in terms} | {term.name for term in terms}
        self.pairs = [
            (one, other)
            for one, other in combinations(bands, 2)
            if not {frozenset([one.name, other.name]), f"{one.name}:{other.name}"} & taken
        ]
        self._structure, self._noise = structure, outcome.solution.within
        self._count = outcome.cells.portfolios

        def banded(shard: Shard) -> Shard:
            batch = Batch.whole(shard)
            columns = {name: shard[name] for name in ("portfolio", "w", "wx")}
            columns["rate"] = shard["rate"] / batch.spread(scale)
            columns |= {_column(each): each.of_cells(batch).astype(np.int8) for each in bands}
            return batches.filtered(columns, shard["working"] > 0)

        self._shards = outcome.cells.shards.map(banded)
        self._set_rates(lambda batch: batch["rate"])

    def _set_rates(self, rates: Callable[[Batch], Vector]) -> None:
        structure = self._structure

        def columns(batch: Batch) -> Shard:
            weight, residual = structure.working(batch["w"], batch["wx"], rate := rates(batch))
            return {"rate": rate, "working": weight, "residual": residual}

        batches.add_columns(self._shards, columns)

    def _key(self, pair: int) -> Callable[[Batch], Index]:
        """Each cell's place among the tables of all the portfolios."""
        (first, second), widths = map(_column, self.pairs[pair]), self.pairs[pair][1].counts
        starts = np.arange(self._count) * _MOST_CELLS
        return lambda b: b[first] * b.spread(widths) + (b[second] + b.spread(starts))

    def tried(self, pair: int, wanted: Mask) -> list[tuple[int, float, InteractionPrior, Vector]]:
        """For each portfolio: its place, the gain, the table and its linked effects."""
        key = self._key(pair)
        keys, (weight, residual) = batches.sparse_sums(
            self._shards,
            self._count * _MOST_CELLS,
            lambda b: (key(b), [b["working"], b["residual"]]),
        )
        portfolio, cells = np.divmod(keys, _MOST_CELLS)
        (one, other), found = self.pairs[pair], []
        for place in np.flatnonzero(wanted).tolist():
            rows = slice(*np.searchsorted(portfolio, [place, place + 1]))
            shape = int(one.counts[place]), int(other.counts[place])
            data: tuple[Index, Vector, Vector] = (
                cells[rows],
                weight[rows] / self._noise[place],
                residual[rows] / weight[rows],
            )
            table, gain = interaction_prior.best(
                InteractionPrior(shape, (one.ordered, other.ordered)), *data
            )
            effects = np.zeros(_MOST_CELLS)
            if gain > _LEAST_GAIN:
                covariance = table.covariance(data[0], data[0])
                effects[data[0]] = covariance @ interaction_prior.shrunk(covariance, *data[1:])
            found.append((place, gain, table, effects))
        return found

    def take_out(self, pair: int, effects: dict[int, Vector]) -> None:
        linked: Array = np.zeros((self._count, _MOST_CELLS))
        linked[list(effects)] = list(effects.values())
        key, join = self._key(pair), self._structure.join
        # One step of Newton's method gave them. To first order they are changes of the rate.
        change = np.maximum(1 + linked, 0.2) if self._structure.multiplies else linked
        self._set_rates(lambda batch: join(batch["rate"], change.take(key(batch))))


def _column(bands: Bands) -> str:
    return f"band_{bands.index}"
