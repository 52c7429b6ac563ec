"""Bands of equal weight, from the lowest estimates to the highest."""

import polars as pl

from polars_cred.common.expressions import Groups

_SUMS = ("weight", "actual", "expected")


def in_bands(cells: pl.DataFrame, by: list[str], bands: int) -> pl.DataFrame:
    """Each `band`'s sums, from those of each `estimate`.

    An estimate that straddles a border is shared between the bands. So they have exactly equal
    weight, and the order of rows with the same estimate plays no part.
    """
    w, start, end, band = map(pl.col, ("weight", "start", "end", "band"))
    portfolio = Groups(by)
    rates = cells.lazy().group_by(*by, "estimate").agg(pl.sum(*_SUMS)).sort(*by, "estimate")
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
    shares = shares.with_columns(
        pl.col(_SUMS) * pl.when("whole").then(1.0).otherwise(overlap / (end - start))
    )
    return shares.group_by(*by, band + 1).agg(pl.sum(*_SUMS)).sort(*by, "band").collect()
