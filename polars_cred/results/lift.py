"""Bands of equal weight, from the lowest estimates to the highest."""

from collections.abc import Collection

import polars as pl

from polars_cred.common.expressions import Groups
from polars_cred.results.record import Record

SUMS = ("weight", "actual", "expected")
# These can be joined into any number of equal bands up to 10, and into 12, 15 or 20.
_NARROW_BANDS = 2_520
_MOST_ESTIMATES = 100_000


def fitted_lift(record: Record) -> pl.DataFrame | None:
    """Narrow bands of a fit's own table. None if it has no observed rates beside its estimates."""
    table = record.table
    if not record.keeps_cells:
        return record.lift
    if not (table["observed"].count() and record.balance["premium"].count()):
        return None
    return narrow_bands(of_rows(table))


def of_rows(table: pl.DataFrame) -> pl.DataFrame:
    """The sums of a table's rows, with their estimate as the `order`."""
    cells = pl.DataFrame({name: table[name] for name in ("estimate", "weight", "observed")})
    weight = pl.col("weight")
    return cells.drop_nulls().select(
        order="estimate",
        weight=weight,
        actual=weight * pl.col("observed"),
        expected=weight * pl.col("estimate"),
    )


def merged(parts: list[pl.DataFrame]) -> pl.DataFrame:
    """Several results of `of_rows`. If they have many rows, close estimates count as one."""
    sums = pl.concat(parts)
    if sums.height <= _MOST_ESTIMATES:
        return sums
    return sums.group_by(pl.col("order").round_sig_figs(4)).agg(pl.sum(*SUMS))


def narrow_bands(sums: pl.DataFrame) -> pl.DataFrame:
    return in_bands(sums, [], _NARROW_BANDS)


def in_bands(
    cells: pl.DataFrame, by: list[str], bands: int, squares: Collection[str] = ()
) -> pl.DataFrame:
    """Each `band`'s sums, from those of each value of `order`. All other columns are sums.

    A value that straddles a border is shared between the bands, and its `squares` by the squares of
    the shares. So the bands have exactly equal weight, and the order of tied rows plays no part.
    """
    w, start, end, band = map(pl.col, ("weight", "start", "end", "band"))
    portfolio, sums = Groups(by), [name for name in cells.columns if name not in (*by, "order")]
    rates = cells.lazy().group_by(*by, "order").agg(pl.sum(*sums)).sort(*by, "order")
    rates = rates.with_columns(scale=(bands / portfolio.sum(w)).replace(float("inf"), 0.0))
    rates = rates.with_columns(end=portfolio.over(w.cum_sum()) * pl.col("scale"))
    rates = rates.with_columns(start=portfolio.over(end.shift(fill_value=0.0)))
    first = start.floor().cast(pl.Int64).clip(0, bands - 1)
    spans = rates.with_columns(
        band=pl.int_ranges(first, end.ceil().cast(pl.Int64).clip(first + 1, bands))
    )
    overlap = (pl.min_horizontal(end, band + 1) - pl.max_horizontal(start, band)).clip(
        lower_bound=0
    )
    shares = spans.with_columns(whole=band.list.len() == 1).explode("band", empty_as_null=False)
    share = pl.when("whole").then(1.0).otherwise(overlap / (end - start))
    shares = shares.with_columns(pl.col(name) * share ** (1 + (name in squares)) for name in sums)
    return shares.group_by(*by, band + 1).agg(pl.sum(*sums)).sort(*by, "band").collect()
