"""Reduce rows to cells, and merge cells.

The status is one of the group-by's keys. Invalid rows so land in cells of their own, where they
are counted at no further cost and can spoil no sum.
"""

from collections.abc import Sequence

import polars as pl

from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import OBSERVED, loss, row_status, status, value, weight

observed = pl.col("observed")
_COVARIANCES = [
    pl.cov(loss, observed, ddof=0).alias("cov_loss"),
    pl.cov(weight, observed, ddof=0).alias("cov_weight"),
]


def reduce(rows: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """One streaming group-by, from the output of `select_rows` to sums that can be merged."""
    if layout.weight is None:
        rows = rows.with_columns(weight=1.0)
    rows = rows.with_columns(loss=value * weight if layout.is_ratio else value)
    rows = rows.with_columns(status=row_status(layout), **layout.row_sums)

    if layout.period is not None:
        # A claim row without weight needs no covariate, so what it holds there is ignored.
        weighted = [pl.when(weight != 0).then(pl.col(name) * weight) for name in layout.covariates]
        return (
            rows.with_columns(weighted)
            .group_by(cell_keys(layout))
            .agg(_count("rows"), pl.sum("weight", "loss", *layout.covariates, *layout.row_totals))
        )
    if not layout.summed:
        return rows.select(*cell_keys(layout), "weight", "loss", rows=pl.lit(1, pl.UInt8))
    rows = rows.with_columns(observed=value if layout.is_ratio else loss / weight)
    return summarise(rows, layout, "rows")


def summarise(observations: pl.LazyFrame, layout: Layout, count: str) -> pl.LazyFrame:
    """Sum observations into one cell for each key and status."""
    cells = observations.with_columns(**layout.sums).group_by(_summary_keys(layout))
    sums = [_count(count), pl.sum("weight", "loss", *layout.row_totals, *layout.sums)]
    if not layout.squares:
        return cells.agg(sums)
    return _with_squares(cells.agg(*sums, *_COVARIANCES), pl.col(count), pl.lit(0.0))


def merge(parts: Sequence[pl.DataFrame], *, summed: bool) -> pl.DataFrame:
    """The cells that reducing all the parts' rows at once would have given."""
    stacked = pl.concat(parts, rechunk=False)
    if len(parts) == 1 or not summed:
        return stacked
    cells, columns = stacked.lazy(), stacked.columns
    keys = columns[: columns.index("status") + 1]
    sums = pl.col(columns[len(keys) :]).sum()
    if "squares" not in columns:
        return cells.group_by(keys).agg(sums).collect(engine="streaming")
    # The parts' own squares, plus those of their means about the common mean.
    merged = (
        cells.with_columns(observed=loss / weight)
        .group_by(keys)
        .agg(sums, _count("parts"), *_COVARIANCES)
    )
    merged = _with_squares(merged, pl.col("parts"), pl.col("squares"))
    return merged.select(columns).collect(engine="streaming")


def cell_keys(layout: Layout) -> list[str]:
    return _summary_keys(layout) if layout.period is None else [*layout.labels, "status"]


def _summary_keys(layout: Layout) -> list[str]:
    return [*layout.path, *(layout.covariates if layout.regressors else ()), "status"]


def _count(name: str) -> pl.Expr:
    # Polars counts in 32 bits, which merged cells could outgrow.
    return pl.len().cast(pl.Int64).alias(name)


def _with_squares(cells: pl.LazyFrame, count: pl.Expr, own: pl.Expr) -> pl.LazyFrame:
    """Σw(x − m)² = n·[cov(wx, x) − m·cov(w, x)].

    Unlike x − mean(x) this streams, and unlike Σwx² − (Σwx)²/Σw it keeps its digits when the mean
    is far larger than the spread.
    """
    squares = own + count * (pl.col("cov_loss") - loss / weight * pl.col("cov_weight"))
    counted = pl.when(status == OBSERVED).then(squares).otherwise(0.0)
    return cells.with_columns(squares=counted).drop("cov_loss", "cov_weight")
