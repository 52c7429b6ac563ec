"""A table of effects over the bands of two factors. `pair_search.py` finds it and its variances.

Its dense linear algebra takes one portfolio at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.experience.numbering import Numbers
from polars_cred.models.tariffs.cells.tariff_cells import Numbering, TariffCells
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.bands import Bands
from polars_cred.models.tariffs.terms.term import Shrinkage, Term, TermResult, Value
from polars_cred.numerics import interaction_prior
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.interaction_prior import InteractionPrior
from polars_cred.results.terms.interaction import FittedInteraction
from polars_cred.shards.batches import Batch

_LONGEST_STEP = 1.5


@dataclass
class Interaction(Term):
    sides: tuple[Bands, ...] = ()
    # For the portfolios that have this pair, by their place.
    tables: dict[int, InteractionPrior] = field(default_factory=dict)
    # For each of the fit's levels: its cell in its portfolio's table, or −1.
    cells: Index = field(default_factory=lambda: np.empty(0, dtype=np.intp))

    shrinkage = Shrinkage.TABLE

    @property
    def _most(self) -> int:
        return max(table.size for table in self.tables.values())

    def numbering(self) -> Numbering:
        """Each cell's place in its portfolio's table, from 1. It is 0 for a cell outside it."""
        sides, bound = self.sides, self._most + 1
        has_pair = np.isin(np.arange(len(sides[0].counts)), list(self.tables))

        def numbers(batch: Batch) -> Numbers:
            first, second = (side.of_cells(batch) for side in sides)
            placed = batch.spread(has_pair) & (first >= 0) & (second >= 0)
            return np.where(placed, first * batch.spread(sides[1].counts) + second + 1, 0), bound

        return numbers

    def flat(self) -> Estimate:
        estimate = super().flat()
        estimate.values["table"] = np.full(
            (self.levels.count, self._most), self.context.structure.neutral
        )
        return estimate

    @cached_property
    def _parts(self) -> list[tuple[int, slice, InteractionPrior, Index, Array]]:
        """Each portfolio in hand that has the pair: its levels, table, cells and covariance."""
        parts, levels = [], self.levels
        for index, place in enumerate(self.context.cells.places.tolist()):
            if table := self.tables.get(place):
                rows = slice(levels.starts[index], levels.starts[index] + levels.sizes[index])
                cells = self.cells[self.factor.labels[rows]]
                parts.append((index, rows, table, cells, table.covariance(cells, cells)))
        return parts

    def update(self, solution: Solution, estimate: Estimate) -> None:
        structure, weight, residual = self.context.structure, estimate.weight, estimate.residual
        old = structure.link(estimate.effect)
        new, estimate.details["weights"] = np.zeros((2, len(old)))
        precision = weight / self.levels.spread(np.where(solution.within > 0, solution.within, 1))
        for index, rows, _, _, covariance in self._parts:
            y = old[rows] + residual[rows] / weight[rows]
            estimate.details["weights"][rows] = interaction_prior.shrunk(
                covariance, precision[rows], y
            )
            new[rows] = covariance @ estimate.details["weights"][rows]
            if self._is_due[index]:
                self._z[rows] = interaction_prior.credibility(covariance, precision[rows])
        self._is_due[:] = False
        if structure.multiplies:
            new = np.clip(new, old - _LONGEST_STEP, old + _LONGEST_STEP)
        estimate.effect, estimate.z = structure.unlink(new), self._z.copy()

    def end_sweep(self, solution: Solution, estimate: Estimate) -> None:
        self._is_due[:] = True

    @cached_property
    def _z(self) -> Vector:
        return np.zeros(self.factor.size)

    @cached_property
    def _is_due(self) -> Mask:
        """z costs more than the effects, and only the end of a sweep needs it."""
        return np.ones(self.levels.count, dtype=bool)

    def freedom(self, estimate: Estimate, z: Vector) -> Vector:
        return z

    def finish(self, estimate: Estimate, offset: Vector) -> None:
        weights = estimate.details.pop("weights")
        for index, rows, table, cells, _ in self._parts:
            linked = table.covariance(np.arange(table.size), cells) @ weights[rows]
            estimate.values["table"][index, : table.size] = self.context.structure.unlink(linked)

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        placed = self.cells >= 0
        estimate.effect[placed] = estimate.values["table"][
            self.levels.owner[placed], self.cells[placed]
        ]

    def assumptions(self) -> list[str]:
        return []

    def _parameters(self) -> list[Value]:
        return [
            (name, self.name, self._each(key))
            for name, key in [("between_variance", "own"), ("curve_variance", "pattern")]
        ]

    def _each(self, key: str) -> Vector:
        values = np.full(self.levels.count, np.nan)
        values[list(self.tables)] = [getattr(table, key) for table in self.tables.values()]
        return values

    def result(self, solution: Solution) -> TermResult:
        """A row's two bands give two numbers, whose sum is its place in the table."""
        tariff_cells, estimate = self.context.tariff_cells, solution.terms[self.context.index]
        having = np.array(sorted(self.tables))
        sizes = np.zeros(self.levels.count, dtype=np.intp)
        sizes[having] = [self.tables[place].size for place in having]
        starts, portfolio = sizes.cumsum() - sizes, np.repeat(np.arange(len(sizes)), sizes)
        cell = np.arange(sizes.sum()) - starts[portfolio]
        bands = np.divmod(cell, self.sides[1].counts[portfolio])
        places = np.where(self.cells >= 0, starts[self.levels.owner] + self.cells, -1)
        z = np.zeros(len(cell))
        z[places[places >= 0]] = estimate.z[places >= 0]
        values = pl.DataFrame({"z": z, "effect": estimate.values["table"][portfolio, cell]})

        band_tables, labels = [], []
        steps = [(starts, self.sides[1].counts), (0 * starts, np.ones_like(starts))]
        for side, band, step in zip(self.sides, bands, steps, strict=True):
            lookups, texts = zip(*self._side(tariff_cells, side, having, *step), strict=True)
            band_tables.append(pl.concat(lookups))
            first = np.zeros_like(starts)
            first[having] = side.counts[having].cumsum() - side.counts[having]
            every = pl.Series(side.name, [text for each in texts for text in each])
            labels.append(every[first[portfolio] + band])
        variances = pl.DataFrame({"own": self._each("own"), "curve": self._each("pattern")})
        sums = tariff_cells.sums(self.context.index, places, len(cell))
        fitted = FittedInteraction(
            self.name,
            self.context.structure.multiplies,
            self.columns,
            levels=side_by_side([*tariff_cells.by(portfolio), *labels, *sums, *values]),
            bands=tuple(band_tables),
            ordered=(self.sides[0].ordered, self.sides[1].ordered),
            variances=variances.fill_nan(0),
        )
        return TermResult(fitted, self._parameters(), places)

    def _side(
        self, tariff_cells: TariffCells, side: Bands, having: Index, start: Index, step: Index
    ) -> Iterator[tuple[pl.DataFrame, list[str]]]:
        """For each portfolio: each band's leading level and its number, and the bands' labels."""
        keys, owner = tariff_cells.keys(side.index)[-1], side.factor.levels.owner
        for place in having.tolist():
            firsts, count = keys.filter(side.leads & (owner == place)), side.counts[place]
            number = pl.Series("number", start[place] + step[place] * np.arange(count), pl.Float64)
            # The band of all other levels has a null.
            padded = firsts.alias("key").extend_constant(None, count - len(firsts)).alias(side.name)
            by = tariff_cells.by(np.full(count, place))
            yield side_by_side([*by, padded, number]), side.labels(place, firsts)
