"""From merged cells to the checked cells that a model prices."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.common.expressions import Groups, quotient, without_rounding
from polars_cred.common.frames import in_memory
from polars_cred.experience.cells import observed, summarise
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import in_order
from polars_cred.experience.rules import (
    EMPTY,
    OBSERVED,
    key_status,
    loss,
    period_status,
    status,
    weight,
)

# A sum of several rows that is under this share of its portfolio's largest is a rounded 0.
_CANCELLED = 1e-13


def assign_status(merged: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Give each cell its final status. This waits until every part has been merged."""
    cells = merged.lazy()
    if layout.period is not None:
        portfolio = Groups(layout.by)
        cells = cells.with_columns(_settled(weight, portfolio), _settled(loss, portfolio))
        cells = cells.with_columns(
            *(pl.col(name) / weight for name in layout.averaged), observed=loss / weight
        ).with_columns(status=period_status(layout))
    return in_memory(cells.with_columns(status=key_status(layout)))


def drop_invalid(with_status: pl.DataFrame, layout: Layout) -> pl.LazyFrame:
    """Leave out what is invalid, and sum each key's periods."""
    cells = with_status.lazy().filter(
        status <= EMPTY, *(pl.col(key).is_not_null() for key in layout.path)
    )
    if layout.keep_observations:
        return in_memory(cells).lazy()
    if layout.period is None:
        return in_memory(cells.rename({"rows": "n"})).lazy()
    return summarise(cells, layout, "n").lazy()


def sort_cells(checked: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """What a model prices: the keys, `n`, `weight`, `loss`, `observed` and the layout's sums.

    There is one cell for each key, in order. One without any observation has `n` 0 and `observed`
    null. With `regressors` a key has several cells, in any order. With `keep_observations` too,
    and they hold `observed`, `weight` and the period.
    """
    counts = pl.when(status == OBSERVED)
    if layout.keep_observations:
        return checked.select(
            *layout.labels,
            *layout.covariates,
            *layout.row_totals,
            observed=counts.then(loss / weight),
            weight=counts.then(weight).otherwise(0.0),
        )
    sums = ["n", "weight", "loss", *layout.sums, *(["squares"] if layout.squares else [])]
    sums += [*layout.regressors, *(n for n in layout.extras if n in checked.collect_schema())]
    cells = checked.select(
        *layout.path, *layout.row_totals, counts.then(pl.col(sums).cast(pl.Float64)).otherwise(0.0)
    ).with_columns(observed=quotient(loss, weight))
    if layout.squares:
        cells = cells.with_columns(squares=without_rounding(pl.col("squares"), observed, weight))
    if layout.regressors:
        return cells
    cells = in_order(in_memory(cells), layout.path).lazy()
    # A key can have a cell of observations and one of empty rows. Keep the second only if it is
    # the key's only cell.
    first, seen = starts_run(layout.path), pl.col("n") > 0
    return cells.filter(
        pl.when(seen.all()).then(seen).otherwise(seen | (first & first.shift(-1, fill_value=True)))
    )


def starts_run(keys: list[str]) -> pl.Expr:
    """True on the first row of each key, in a frame sorted by them."""
    if not keys:
        return pl.int_range(pl.len()) == 0
    return pl.any_horizontal(pl.col(key).ne_missing(pl.col(key).shift()) for key in keys)


def portfolio_numbers(frame: pl.DataFrame, by: list[str]) -> NDArray[np.intp]:
    """Each row's portfolio, from 0, in a frame sorted by them."""
    if not by:
        return np.zeros(frame.height, dtype=np.intp)
    return frame.select(starts_run(by).cum_sum() - 1).to_series().to_numpy().astype(np.intp)


def _settled(total: pl.Expr, portfolio: Groups) -> pl.Expr:
    """0.1 + 0.2 − 0.3 of exposure is a full refund, not a tiny or a negative weight."""
    largest = portfolio.over(pl.when(status == OBSERVED).then(total.abs()).max())
    stands = (pl.col("rows") == 1) | (total.abs() > _CANCELLED * largest) | (status != OBSERVED)
    return pl.when(stands).then(total).otherwise(0.0)
