"""The search for pairs of factors whose effects the tariff misses.

Each pair's table is tried on what the tariff leaves. The best is taken out of the residuals, and
the others are tried again. The caller then fits all the terms together.
"""

from itertools import combinations

import numpy as np
import polars as pl

from polars_cred.models.tariffs.bands import Bands
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.terms.interaction import Interaction
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.numerics import interaction_prior
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.interaction_prior import InteractionPrior

# The log likelihood that the best of three pairs must gain. The best of more must gain more.
_LEAST_GAIN = 3.0
# No table has more cells.
_MOST_CELLS = 1_024


def found_in(outcome: Outcome, most: int) -> list[Interaction]:
    """At most so many for each portfolio."""
    search = _PairSearch(outcome)
    count, pairs = outcome.tariff_cells.portfolios.count, search.pairs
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
        tariff_cells, terms, cells = (
            outcome.tariff_cells,
            outcome.terms,
            outcome.tariff_cells.passes.cells,
        )
        bands = [
            Bands.of(
                term.name,
                term.factor,
                tariff_cells.level_sums[term.context.index][1],
                ordered=isinstance(term, Smooth),
            )
            for term in terms
            if term.can_interact and len(term.columns) == 1
        ]
        taken = {frozenset(term.columns) for term in terms} | {term.name for term in terms}
        self.pairs = [
            (one, other)
            for one, other in combinations(bands, 2)
            if not {frozenset([one.name, other.name]), f"{one.name}:{other.name}"} & taken
        ]
        self._structure, self._noise = tariff_cells.structure, outcome.solution.within
        self._column = {each.name: str(index) for index, each in enumerate(bands)}
        owner, self._live = cells.portfolios.owner, tariff_cells.working > 0
        numbers = {self._column[each.name]: each.of_level[each.factor.codes] for each in bands}
        self._cells = (
            pl.DataFrame(numbers | {"portfolio": owner})
            .with_columns(
                rate=tariff_cells.rate / tariff_cells.scale[owner], w=cells.weight, x=cells.mean
            )
            .filter(self._live)
            .with_columns(pl.col("portfolio", *numbers).cast(pl.UInt32))
        )
        self._cells = self._cells.with_columns(**self._working())
        self._count = cells.portfolios.count

    def _working(self) -> dict[str, pl.Expr]:
        w, x, rate, power = pl.col("w"), pl.col("x"), pl.col("rate"), self._structure.power
        if not self._structure.multiplies:
            return {"weight": w, "residual": w * (x - rate)}
        w = w if power == 1 else w * rate ** (1 - power)
        return {"weight": w * rate, "residual": w * (x - rate)}

    def _key(self, pair: int) -> pl.Expr:
        one, other = self.pairs[pair]
        first, second = (pl.col(self._column[side.name]) for side in (one, other))
        if self._count == 1:
            return first * int(other.counts[0]) + second
        portfolio = pl.col("portfolio")
        width = pl.lit(pl.Series(other.counts, dtype=pl.UInt32)).gather(portfolio)
        return portfolio.cast(pl.Int64) * _MOST_CELLS + first * width + second

    def tried(self, pair: int, wanted: Mask) -> list[tuple[int, float, InteractionPrior, Vector]]:
        """For each portfolio: its place, the gain, the table and its linked effects."""
        sums = (
            self._cells.lazy()
            .select("weight", "residual", key=self._key(pair))
            .group_by("key")
            .sum()
            .collect(engine="streaming")
            .sort("key")
        )
        portfolio, cells = np.divmod(sums["key"].to_numpy().astype(np.intp), _MOST_CELLS)
        weight, residual = sums["weight"].to_numpy(), sums["residual"].to_numpy()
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
        rate, multiplies = pl.col("rate"), self._structure.multiplies
        # One step of Newton's method gave them. To first order they are changes of the rate.
        change = pl.lit(
            pl.Series(np.maximum(1 + linked, 0.2).ravel() if multiplies else linked.ravel())
        )
        change = change.gather(self._key(pair))
        self._cells = self._cells.with_columns(rate=rate * change if multiplies else rate + change)
        self._cells = self._cells.with_columns(**self._working())
