"""The sums over a tariff's cells from which its relativities and their errors follow.

They grow with the levels and not with the cells, so a fit can keep them in place of its cells.
"Working" is a cell's weight in the GLM, and a "line" is a regressor less its barycentre.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.lookups import Axis, two_way_sums
from polars_cred.shards.regrouping import FRAME, summed_by
from polars_cred.shards.store import Shard, Shards

if TYPE_CHECKING:
    from polars_cred.results.record import Record


@dataclass(frozen=True, eq=False)
class CellSums:
    # A row for each portfolio: its `weight`, `working` and `dispersion`. For each regressor i, its
    # `usual_<i>` value, and the sums of working times `line_<i>`, and times `line_<i>_<j>`.
    portfolios: pl.DataFrame
    # For each factor, a row for each of its levels: its `working` weight, its mean `base` rate, and
    # the sums of working times `line_<i>`.
    levels: tuple[pl.DataFrame, ...]
    # By the places of two factors: a `row` in the first's entries, a `column` in the second's,
    # and their cells' `working` weight. A factor's entries are its levels, or a curve's nodes.
    # A fit only keeps the pairs that its standard errors need.
    pairs: dict[tuple[int, int], pl.DataFrame]


def row_column(factor: int) -> str:
    """The column with each cell's row of the factor's levels. An interaction has none."""
    return f"row_{factor}"


def axes_of(record: "Record") -> tuple[list[Axis], list[Axis]]:
    """For each factor: from a cell to its rows of the levels, and to its entries."""
    factors = record.predictor.factors
    rows = [term.row_axis(factors, record.portfolio_keys) for term in factors]
    return rows, [term.entry_axis(axis) for term, axis in zip(factors, rows, strict=True)]


@dataclass(frozen=True, eq=False)
class CodedCells:
    """A tariff's cells that have a working weight.

    The shards have each cell's `portfolio`, `row_<i>`, `weight`, `working` weight, `regressor_<i>`
    and any `base` rate.
    """

    shards: Shards
    # For each factor, a cell's rows of its levels.
    rows: list[Axis]
    # And a cell's places in the two-way tables.
    entries: list[Axis]
    # For each portfolio: its dispersion, and each regressor's barycentre.
    dispersion: Vector
    barycentres: list[Vector]

    @classmethod
    def of(cls, shards: Shards, record: "Record", dispersion: Vector) -> "CodedCells":
        predictor = record.predictor
        rows, entries = axes_of(record)
        return cls(
            shards, rows, entries, dispersion, [term.barycentres for term in predictor.slopes]
        )

    def sums(self) -> CellSums:
        """Without any pairs."""
        levels = tuple(map(self._by_level, range(len(self.rows))))
        return CellSums(self._by_portfolio(), levels, {})

    def pair(self, first: int, second: int) -> pl.DataFrame:
        """The two-way table of the working weights, without its empty entries."""
        down, across = self.entries[first], self.entries[second]
        row, column, (working,) = two_way_sums(self.shards, down, across, lambda b: [b["working"]])
        table = pl.DataFrame({"row": row, "column": column, "working": working})
        return table.cast({"row": pl.UInt32, "column": pl.UInt32, "working": pl.Float64})

    def _by_level(self, place: int) -> pl.DataFrame:
        barycentres, axis = self.barycentres, self.rows[place]

        def sums_of(batch: Batch) -> Array:
            working = batch["working"]
            summands = [working, *(working * line for line in _lines(batch, barycentres))]
            if "base" in batch:
                summands += [batch["weight"] * batch["base"], batch["weight"]]
            return axis.sums(batch, summands)

        names = ["working", *(f"line_{index}" for index in range(len(barycentres)))]
        sums, rated = np.split(batches.total(self.shards, sums_of, axis.size), [len(names)])
        base = ratio(*rated) if len(rated) else np.ones(axis.size)
        return pl.DataFrame(dict(zip(names, sums, strict=True)) | {"base": base})

    def _by_portfolio(self) -> pl.DataFrame:
        barycentres, slopes = self.barycentres, range(len(self.barycentres))

        def summands(batch: Batch) -> list[Vector]:
            working, lines = batch["working"], _lines(batch, barycentres)
            squares = (working * one * other for one in lines for other in lines)
            return [batch["weight"], working, *(working * line for line in lines), *squares]

        names = ["weight", "working", *(f"line_{i}" for i in slopes)]
        names += [f"line_{i}_{j}" for i in slopes for j in slopes]
        sums = batches.sums_by(self.shards, "portfolio", len(self.dispersion), summands)
        totals = dict(zip(names, sums, strict=True))
        totals["dispersion"] = np.where(totals["working"] > 0, self.dispersion, np.nan)
        return pl.DataFrame(totals | {f"usual_{index}": self._usual(index) for index in slopes})

    def _usual(self, regressor: int) -> Vector:
        """Each portfolio's value of most weight. Of several, it is the lowest."""

        def values(shard: Shard) -> Shard:
            x = shard[f"regressor_{regressor}"].round(9)
            return {FRAME: pl.DataFrame({"of": shard["portfolio"], "x": x, "w": shard["weight"]})}

        def heaviest(*frames: pl.DataFrame) -> pl.DataFrame:
            # Rounded, so that equal weights stay equal however their sums were taken.
            w = pl.col("w").round_sig_figs(12)
            tied = pl.concat(frames).filter(w == w.max().over("of"))
            return tied.group_by("of").agg(pl.min("x"), pl.max("w"))

        totals = summed_by(self.shards.map(values), ["of", "x"])
        best = totals.total(lambda shard: heaviest(shard[FRAME]), heaviest)
        usual = np.zeros(len(self.dispersion))
        usual[best["of"].to_numpy()] = best["x"].to_numpy()
        return usual


def _lines(batch: Batch, barycentres: list[Vector]) -> list[Vector]:
    return [batch[f"regressor_{i}"] - batch.spread(each) for i, each in enumerate(barycentres)]
