"""All of a fit's cells, with the labels that their numbers stand for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.estimation.diagnosis import Suspects
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import combined
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells, Factor
from polars_cred.models.tariffs.cells.numbering import own_numbers, share_numbers
from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.shards.batches import Batch, add_columns
from polars_cred.shards.store import Shard

# For each cell of a batch a number from 0, and a bound on them.
Numbering = Callable[[Batch], tuple[Index, int]]


def expected(batch: Batch) -> Vector:
    """Each cell's weight times its base rate."""
    return batch["weight"] * np.nan_to_num(batch["base"]) if "base" in batch else batch["weight"]


@dataclass(frozen=True)
class TariffCells:
    layout: Layout
    cells: Cells
    # Under our names: the `by` keys of each portfolio; and for each of the user's factors, the `by`
    # keys and its own keys of each level.
    portfolio_keys: pl.DataFrame
    level_keys: list[pl.DataFrame]
    # A row for each portfolio, with each regressor's mean and standard deviation.
    barycentre: Array
    deviation: Array
    # What the fit reports of its input follows from these few cells.
    digest: pl.DataFrame

    def with_factors(self, numberings: Sequence[Numbering]) -> tuple["TariffCells", list[Index]]:
        """With a factor for each, whose levels are the numbers that occur in each portfolio.

        It also gives those numbers. The shards change, so the old object is of no further use.
        """
        cells, portfolios = self.cells, self.cells.portfolios
        names = [level_column(len(cells.factors) + place) for place in range(len(numberings))]

        def numbered(batch: Batch) -> Shard:
            portfolio, columns = batch.codes("portfolio"), dict[str, object]()
            for name, numbering in zip(names, numberings, strict=True):
                numbers = numbering(batch)
                keys = {"portfolio": pl.Series(portfolio), "number": pl.Series(numbers[0])}
                columns |= own_numbers(name, combined([(portfolio, portfolios), numbers]), keys)
            return columns

        add_columns(cells.shards, numbered)
        tables = share_numbers(cells.shards, names).values()
        factors = [
            *cells.factors,
            *(Factor.of(each["portfolio"].to_numpy(), is_joint=True) for each in tables),
        ]
        more = Cells.of(cells.shards, cells.places, factors, cells.slopes, cells.is_reweighted)
        return replace(self, cells=more), [each["number"].to_numpy() for each in tables]

    # Sums in the user's units

    @cached_property
    def totals(self) -> dict[str, Vector]:
        """For each portfolio. `cells` counts those with weight."""
        sums = self.cells.by_portfolio(
            lambda b: [b["loss"], b["capped"], expected(b), b["weight"] > 0, b["loss"] < 0]
        )
        return dict(zip(("loss", "capped", "expected", "cells", "recoveries"), sums, strict=True))

    @cached_property
    def loading(self) -> Vector:
        """For each portfolio, the factor on all rates that pays for the losses above a cap."""
        loss, capped = self.totals["loss"], self.totals["capped"]
        return np.divide(loss, capped, out=np.ones_like(loss), where=(capped > 0) & (loss > capped))

    @cached_property
    def level_sums(self) -> list[Array]:
        """For each factor: its levels' `n`, `weight` and `loss`."""
        return self.cells.by_level(lambda batch: [batch["n"], batch["weight"], batch["loss"]])

    # Tables under the user's names

    def keys(self, index: int) -> list[pl.Series]:
        """The `by` keys and the factor's own, for each of its levels."""
        return [key.alias(self.layout.path_names[key.name]) for key in self.level_keys[index]]

    def suspect_levels(self, index: int, levels: Index) -> Suspects:
        names, owner = self.layout.path_names, self.cells.factors[index].levels.owner
        keys = [key.gather(levels).alias(names[key.name]) for key in self.level_keys[index]]
        return Suspects(keys, owner[levels])

    def suspect_cells(self, cells: Shard) -> Suspects:
        names, keys = self.layout.path_names, keys_of_cells(self.level_keys, cells)
        portfolio = cells["portfolio"].astype(np.intp)
        return Suspects([keys[ours].alias(name) for ours, name in names.items()], portfolio)

    def by(self, portfolios: Index | None = None) -> list[pl.Series]:
        """The `by` keys of these portfolios, or of all."""
        rows = np.arange(self.cells.portfolios) if portfolios is None else portfolios
        names = self.layout.path_names
        return [key.gather(rows).alias(names[key.name]) for key in self.portfolio_keys]

    def sums(self, index: int, rows: Index | None = None, size: int = 0) -> pl.DataFrame:
        """Each level's `n`, `weight` and `observed`, or on these `rows` of a table of this size."""
        n, weight, loss = self.level_sums[index]
        if rows is not None:
            n, weight, loss = (
                np.bincount(rows[rows >= 0], each[rows >= 0], size).astype(float)
                for each in (n, weight, loss)
            )
        observed = loss / np.where(weight == 0, np.nan, weight)
        return pl.DataFrame({"n": n, "weight": weight, "observed": observed}).fill_nan(None)

    def lookup(self, values: Vector) -> pl.DataFrame:
        """For predictions: a value for each portfolio."""
        return side_by_side([*self.by(), pl.Series("estimate", values, nan_to_null=True)])


def keys_of_cells(level_keys: Sequence[pl.DataFrame], cells: Shard) -> dict[str, pl.Series]:
    """Under our names."""
    keys: dict[str, pl.Series] = {}
    for index, table in enumerate(level_keys):
        levels = pl.Series(cells[level_column(index)])
        keys |= {key.name: key.gather(levels) for key in table if key.name not in keys}
    return keys
