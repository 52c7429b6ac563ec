"""From a solved tariff's cells to its table, or else to the sums that a fit keeps in its place.

Regressors make several cells of one key. The key's row of the table then has their means.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.estimation.variance import weight
from polars_cred.experience.checked import starts_run
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import packed
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Effects
from polars_cred.models.tariffs.cells.tariff_cells import keys_of_cells
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.numerics.arrays import Vector
from polars_cred.results.cell_sums import CodedCells, row_column
from polars_cred.results.record import Record
from polars_cred.results.relativities.without_cells import with_cell_sums
from polars_cred.results.table_sums import TableSums
from polars_cred.results.terms.slope import REGRESSORS_EFFECT
from polars_cred.shards.batches import Batch, compact, filtered
from polars_cred.shards.regrouping import FRAME, summed_by
from polars_cred.shards.store import InMemory, Shard, Shards

base, estimate = pl.col("base"), pl.col("estimate")


@dataclass(frozen=True)
class TableRows:
    """Makes the rows of the table from a shard. It holds no cells, so it can go to a worker."""

    layout: Layout
    level_keys: list[pl.DataFrame]
    loading: Vector
    slopes: Effects
    neutral: float

    @classmethod
    def of(cls, outcome: Outcome) -> "TableRows":
        tariff_cells, structure = outcome.tariff_cells, outcome.structure
        slopes = outcome.cells.effects(structure.join, {}, slopes=outcome.solution.slopes)
        keys, loading = tariff_cells.level_keys, tariff_cells.loading
        return cls(tariff_cells.layout, keys, loading, slopes, structure.neutral)

    @property
    def levels(self) -> list[str]:
        return list(map(level_column, range(len(self.level_keys))))

    def of_cells(self, shard: Shard) -> pl.DataFrame:
        """A row for each cell, with its levels. With regressors, the other columns are sums."""
        batch, names = (
            Batch.whole(shard),
            ["n", "weight", "loss", "base", "base_plain", "base_rows"],
        )
        columns = {name: shard[name] for name in [*self.levels, *names] if name in shard}
        columns["estimate"] = batch["rate"] * batch.spread(self.loading)
        cells = pl.DataFrame(columns, nan_to_null=True)
        rate = base if "base" in cells else pl.lit(1.0)
        cells = cells.with_columns(estimate * rate)
        if not self.slopes:
            return cells
        return cells.with_columns(
            premium=weight * estimate,
            priced=estimate.is_not_null().cast(pl.Float64),
            expected=weight * rate,
            effect=weight * rate * pl.Series(self.slopes.on(batch)),
        )

    def of_keys(self, cells: pl.DataFrame) -> pl.DataFrame:
        """From a row of `of_cells` for each key: the solved rows, with the keys under our names."""
        rows = cells.drop(self.levels).with_columns(observed=quotient(pl.col("loss"), weight))
        if self.slopes:
            expected = pl.col("expected")
            means = {
                "estimate": _mean("premium", "estimate", "priced"),
                REGRESSORS_EFFECT: quotient(pl.col("effect"), expected).fill_null(self.neutral),
            }
            if self.layout.base_rate is not None:
                means["base"] = _mean("expected", "base_plain", "base_rows")
            rows = rows.with_columns(**means)
        keys = keys_of_cells(self.level_keys, {name: cells[name] for name in self.levels})
        return pl.DataFrame([*(keys[name] for name in self.layout.path), *rows])


def whole_table(outcome: Outcome) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The solved rows in order, and the record's `cells`. This consumes the shards."""
    maker, layout = TableRows.of(outcome), outcome.tariff_cells.layout
    dispersion = outcome.known_dispersion
    shard = _in_one_shard(outcome, maker.levels)
    cells, row = maker.of_cells(shard), pl.int_range(len(shard["n"]), dtype=pl.UInt32, eager=True)
    if layout.regressors:
        row = cells.select(starts_run(maker.levels).cum_sum() - 1).to_series()
        cells = cells.group_by(maker.levels, maintain_order=True).sum()
    names = [*layout.regressors, "weight", *["base"] * bool(layout.regressors and layout.base_rate)]
    for_errors = pl.DataFrame({name: shard[name] for name in names}).with_columns(
        row=row.cast(pl.UInt32),
        working=pl.Series(shard["working"]),
        dispersion=pl.Series(dispersion[shard["portfolio"]], nan_to_null=True),
    )
    del shard
    if not (informs := for_errors["working"] > 0).all():
        for_errors = for_errors.filter(informs)
    return maker.of_keys(cells), for_errors


def table_in_shards(outcome: Outcome) -> tuple[Shards, Callable[[Shard], pl.DataFrame]]:
    """Shards that each hold whole keys, and the function that gives a shard's solved rows."""
    maker, shards = TableRows.of(outcome), outcome.cells.shards
    if not maker.slopes:
        return shards, lambda shard: maker.of_keys(maker.of_cells(shard))
    by_key = summed_by(shards.map(lambda shard: {FRAME: maker.of_cells(shard)}), maker.levels)
    return by_key, lambda shard: maker.of_keys(shard[FRAME])


def with_sums(
    record: Record, outcome: Outcome, shards: Shards, rows: Callable[[Shard], pl.DataFrame]
) -> Record:
    """The record with sums in place of its table and its cells, from `table_in_shards`."""
    by = outcome.tariff_cells.layout.by

    def sums_of(shard: Shard) -> TableSums:
        table = rows(shard)
        premium = table["weight"] * table["estimate"]
        return TableSums.of(table, [table[key] for key in by], table["loss"], premium)

    record = shards.total(sums_of).put_in(record)
    return with_cell_sums(record, _coded_cells(outcome, record))


def _coded_cells(outcome: Outcome, record: Record) -> CodedCells:
    factors = [each for each in outcome.results if each.rows is not None]
    rows = [compact(np.asarray(each.rows), each.fitted.levels.height) for each in factors]
    same = [np.array_equal(each, np.arange(len(each))) for each in rows]
    names = ["portfolio", "weight", "working", "base", *outcome.tariff_cells.layout.regressors]

    def coded(shard: Shard) -> Shard:
        columns = {name: shard[name] for name in names if name in shard}
        for index, (row, is_same) in enumerate(zip(rows, same, strict=True)):
            levels = shard[level_column(index)]
            columns[row_column(index)] = levels if is_same else row[levels]
        return filtered(columns, shard["working"] > 0)

    return CodedCells.of(outcome.cells.shards.map(coded), record, outcome.known_dispersion)


def _in_one_shard(outcome: Outcome, levels: list[str]) -> Shard:
    """What the table needs of all the cells, in its order. Each shard is in that order already."""
    names = {*levels, *outcome.tariff_cells.layout.regressors, "portfolio", "design", "n"}
    names |= {"weight", "loss", "base", "base_plain", "base_rows", "rate", "working"}
    shards = outcome.cells.shards.map(lambda s: {n: s[n] for n in s if n in names}, consume=True)
    assert isinstance(shards, InMemory)
    sizes = [factor.size for factor in outcome.cells.factors]

    def order_of(column: Callable[[str], Vector]) -> pl.Series:
        numbers = (
            (column(name).astype(np.intp), size) for name, size in zip(levels, sizes, strict=False)
        )
        return pl.Series(packed(numbers)[0]).arg_sort()

    return shards.joined(order_of)


def _mean(weighted: str, plain: str, count: str) -> pl.Expr:
    """The weighted mean, or the plain one for a key without weight."""
    return pl.coalesce(quotient(pl.col(weighted), weight), quotient(pl.col(plain), pl.col(count)))
