"""The sums over a tariff's cells from which its relativities and their errors follow.

They grow with the levels and not with the cells, so a fit can keep them in place of its cells.
"Working" is a cell's weight in the GLM, and a "line" is a regressor less its barycentre.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Codes, Index, Vector
from polars_cred.numerics.batches import slices, total
from polars_cred.numerics.segments import ratio

# A two-way table is summed in full if it has at most this many entries for each cell, or in all.
_DENSE_SHARE, _DENSE_SIZE = 1, 1_000_000


@dataclass(frozen=True, eq=False)
class CellSums:
    # A row for each portfolio: its `weight`, `working` and `dispersion`. For each regressor i, its
    # `usual_<i>` value, and the sums of working times `line_<i>`, and times `line_<i>_<j>`.
    portfolios: pl.DataFrame
    # For each factor, a row for each of its levels: its `working` weight, its mean `base` rate, and
    # the sums of working times `line_<i>`.
    levels: tuple[pl.DataFrame, ...]
    # By the places of two factors: a `row` of the first's levels, a `column` of the second's, and
    # their cells' `working` weight. A fit only keeps the pairs that its standard errors need.
    pairs: dict[tuple[int, int], pl.DataFrame]


@dataclass(frozen=True, eq=False)
class CodedCells:
    """A tariff's cells that have a working weight, in the order of their portfolios."""

    portfolio: Index
    portfolios: int
    # For each factor: each cell's row of its levels, or −1; and where each portfolio's rows start.
    codes: list[Codes]
    starts: list[Index]
    weight: Vector
    working: Vector
    dispersion: Vector
    base_rate: Vector | None
    # For each regressor: its values, and each portfolio's barycentre.
    regressors: list[tuple[Vector, Vector]]

    def sums(self) -> CellSums:
        """Without any pairs."""
        lines = [x - barycentre[self.portfolio] for x, barycentre in self.regressors]
        weighted = {f"line_{i}": self.working * line for i, line in enumerate(lines)}
        levels = []
        for codes, starts in zip(self.codes, self.starts, strict=True):
            places, size = codes.astype(np.intp), int(starts[-1])
            base = np.ones(size)
            if self.base_rate is not None:
                expected = _summed(places, self.weight * self.base_rate, size)
                base = ratio(expected, _summed(places, self.weight, size))
            columns = {"working": self.working} | weighted
            sums = {name: _summed(places, each, size) for name, each in columns.items()}
            levels.append(pl.DataFrame(sums | {"base": base}))

        columns = {"weight": self.weight, "working": self.working} | weighted
        for i, one in enumerate(lines):
            columns |= {
                f"line_{i}_{j}": self.working * one * other for j, other in enumerate(lines)
            }
        totals = {n: _summed(self.portfolio, each, self.portfolios) for n, each in columns.items()}
        totals["dispersion"] = np.full(self.portfolios, np.nan)
        totals["dispersion"][self.portfolio] = self.dispersion
        totals |= {f"usual_{i}": self._usual(x) for i, (x, _) in enumerate(self.regressors)}
        return CellSums(pl.DataFrame(totals), tuple(levels), {})

    def pair(self, first: int, second: int) -> pl.DataFrame:
        """The two-way table of the working weights, without its empty entries."""
        starts = self.starts[second]
        width = int(np.diff(starts).max())
        size = int(self.starts[first][-1]) * width

        def entries(cells: slice) -> tuple[Index, Vector]:
            rows, columns = self.codes[first][cells], self.codes[second][cells]
            keys, working = rows * np.intp(width) + columns, self.working[cells]
            if self.portfolios > 1:
                # Two levels only meet within a portfolio, so columns are counted from its first.
                keys -= starts[self.portfolio[cells]]
            if min(rows.min(initial=0), columns.min(initial=0)) >= 0:
                return keys, working
            placed = (rows >= 0) & (columns >= 0)
            return keys[placed], working[placed]

        if size <= _DENSE_SHARE * len(self.working) + _DENSE_SIZE:
            batches = slices(len(self.working), size)
            totals = total(lambda cells: np.bincount(*entries(cells), size).astype(float), batches)
            keys, totals = np.flatnonzero(totals), totals[totals != 0]
        else:
            keys, working = entries(slice(None))
            keys, places = np.unique(keys, return_inverse=True)
            totals = np.bincount(places, working).astype(float)
        row, column = np.divmod(keys, width)
        column += starts[np.searchsorted(self.starts[first], row, "right") - 1]
        table = pl.DataFrame({"row": row, "column": column, "working": totals})
        return table.cast({"row": pl.UInt32, "column": pl.UInt32, "working": pl.Float64})

    def _usual(self, values: Vector) -> Vector:
        """Each portfolio's value of most weight. Of several, it is the lowest."""
        cells = pl.DataFrame({"portfolio": self.portfolio, "x": values.round(9), "w": self.weight})
        totals = cells.group_by("portfolio", "x").sum().sort("x")
        # Rounded, so that equal weights stay equal however their sums were taken.
        heaviest = pl.col("x").get(pl.col("w").round_sig_figs(12).arg_max())
        best, usual = totals.group_by("portfolio").agg(heaviest), np.zeros(self.portfolios)
        usual[best["portfolio"].to_numpy()] = best["x"].to_numpy()
        return usual


def _summed(places: Index, values: Vector, size: int) -> Vector:
    """A cell whose place is −1 counts nowhere."""
    return np.bincount(places + 1, values, size + 1)[1:].astype(float)
