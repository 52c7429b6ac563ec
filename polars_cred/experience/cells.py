"""Reduce a batch of rows to cells, and merge cells.

The status is one of a cell's keys. So invalid rows land in cells of their own, where they are
counted and can spoil no sum.
"""

from collections.abc import Sequence

import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.common.frames import in_memory
from polars_cred.experience import grouping
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import (
    OBSERVED,
    all_ordinary,
    loss,
    row_status,
    status,
    value,
    weight,
)

observed, squares = pl.col("observed"), pl.col("squares")
# Squares about a mean are found as those about 0, less a correction. That keeps 12 digits if those
# about 0 are at most this many times as large.
_MOST_CANCELLED = 1e4


def reduce(batch: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """From the output of `part_of` to sums that can be merged."""
    rows = batch.lazy()
    if layout.weight is None:
        rows = rows.with_columns(weight=1.0)
    rows = rows.with_columns(loss=value * weight if layout.is_ratio else value)
    rows = rows.with_columns(**layout.row_sums)
    if layout.summed and all_ordinary(batch, rows, layout):
        cells = _reduced(rows.with_columns(status=pl.lit(OBSERVED, pl.UInt8)), layout)
        # One NaN or infinity among the rows shows in a sum.
        if cells.select(
            pl.all_horizontal(pl.col("weight", "loss", *layout.totals).sum().is_finite())
        ).item():
            return cells
    return _reduced(rows.with_columns(status=row_status(layout)), layout)


def _reduced(rows: pl.LazyFrame, layout: Layout) -> pl.DataFrame:
    if layout.period is not None:
        # A claim row without weight needs no covariate, so what it holds there is ignored.
        weighted = [pl.when(weight != 0).then(pl.col(name) * weight) for name in layout.averaged]
        sums = ["weight", "loss", *layout.averaged, *layout.row_totals]
        return grouping.summed(rows.with_columns(weighted), cell_keys(layout), "rows", sums)
    if not layout.summed:
        return in_memory(
            rows.select(
                *cell_keys(layout),
                "weight",
                "loss",
                *layout.covariates,
                *layout.row_totals,
                rows=pl.lit(1, pl.UInt8),
            )
        )
    rows = rows.with_columns(observed=value if layout.is_ratio else loss / weight)
    return summarise(rows, layout, "rows")


def summarise(observations: pl.LazyFrame, layout: Layout, count: str) -> pl.DataFrame:
    """Sum observations into one cell for each key and status."""
    rows, keys = observations.with_columns(**layout.sums, **layout.extras), _summary_keys(layout)
    sums = ["weight", "loss", *layout.row_totals, *layout.sums, *layout.extras]
    if not layout.squares:
        return grouping.summed(rows, keys, count, sums)
    return _with_squares(rows, keys, count, sums, layout.by)


def merge(parts: Sequence[pl.DataFrame], *, summed: bool) -> pl.DataFrame:
    """The cells that reducing all the parts' rows at once would have given."""
    stacked = pl.concat(parts, rechunk=False)
    if len(parts) == 1 or not summed:
        return stacked
    columns = stacked.columns
    keys = columns[: columns.index("status") + 1]
    sums = columns[len(keys) :]
    if "squares" not in columns:
        return grouping.summed(stacked.lazy(), keys, None, sums)
    # The parts' own squares, plus those of their means about the common mean.
    means = stacked.lazy().rename({"squares": "own"}).with_columns(observed=loss / weight)
    sums[sums.index("squares")] = "own"
    merged = _with_squares(
        means, keys, "parts", sums, [key for key in keys if key.startswith("by_")]
    )
    return merged.with_columns(squares + pl.col("own")).select(columns)


def cell_keys(layout: Layout) -> list[str]:
    if layout.period is None:
        return _summary_keys(layout)
    return [*layout.labels, *(layout.regressors if layout.split_periods else ()), "status"]


def _summary_keys(layout: Layout) -> list[str]:
    return [*layout.path, *layout.regressors, "status"]


def _with_squares(
    rows: pl.LazyFrame, keys: list[str], count: str, sums: list[str], by: list[str]
) -> pl.DataFrame:
    """The sums, and `squares`: Σ w (x − m)², with m the cell's mean."""
    about_zero = pl.col("about_zero")
    cells = grouping.summed(
        rows.with_columns(about_zero=loss * observed), keys, count, [*sums, "about_zero"]
    )
    several = pl.when((status == OBSERVED) & (pl.col(count) > 1))
    cells = cells.with_columns(
        about_zero=several.then(about_zero).otherwise(0.0),
        squares=several.then((about_zero - loss**2 / weight).clip(lower_bound=0)).otherwise(0.0),
    )
    portfolio, all_squares = Groups(by), squares + pl.col("own") if "own" in sums else squares
    kept = portfolio.sum(about_zero) <= _MOST_CANCELLED * portfolio.sum(all_squares)
    if cells.select((kept & about_zero.is_finite() & squares.is_finite()).all()).item():
        return cells.drop("about_zero")

    # The mean is far larger than the spread. n·[cov(wx, x) − m·cov(w, x)] keeps its digits there,
    # and unlike x − mean(x) it streams.
    spread = pl.cov(loss, observed, ddof=0) - loss.sum() / weight.sum() * pl.cov(
        weight, observed, ddof=0
    )
    exact = rows.group_by(keys).agg(
        pl.len().cast(pl.Int64).alias(count), pl.sum(*sums), squares=spread
    )
    counted = pl.when(status == OBSERVED).then(pl.col(count) * squares).otherwise(0.0)
    return exact.with_columns(squares=counted).collect(engine="streaming")
