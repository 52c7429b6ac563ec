"""Actual against expected losses, by any columns or as a lift table."""

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import quotient
from polars_cred.common.frames import Frame
from polars_cred.experience.inputs import Inputs, is_bad
from polars_cred.experience.layout import Column
from polars_cred.results.lift import in_bands

_SUMS = ("weight", "actual", "expected")


@arguments.suggesting
def actual_to_expected(
    frame: Frame,
    estimate: Column,
    *,
    loss: Column,
    weight: Column | None = None,
    by: Names | None = None,
    bands: int | None = None,
) -> Frame:
    """The total `weight`, `actual` loss and `expected` loss, and the `ratio` of actual to expected.

    Args:
        estimate: The rate for a unit of weight, as from `fit.predict` or `held_out`.
        by: Give a row for each value of these columns.
        bands: Give a row for each `band` of equal weight, from the lowest estimates to the highest.
            With `by`, each of its values has its own bands.

    >>> rows = pl.DataFrame({"rate": [1, 3, 1, 3], "claims": [0, 4, 1, 5]})
    >>> actual_to_expected(rows, "rate", loss="claims", bands=2).rows()
    [(1, 2.0, 1.0, 2.0, 0.5), (2, 2.0, 9.0, 6.0, 1.5)]
    """
    if bands is not None:
        arguments.count("bands", bands)
    inputs: Inputs = Inputs(
        by, estimate=estimate, loss=loss, weight=1.0 if weight is None else weight
    )
    w, rate = pl.col("weight"), pl.col("estimate")
    # A row without weight expects nothing, so it needs an estimate only to find its band.
    needs_rate = (w != 0) | ((pl.col("loss") != 0) & (bands is not None))
    broken = {
        "weight": is_bad("weight", 0),
        "loss": is_bad("loss"),
        "estimate": is_bad("estimate") & needs_rate,
    }
    rows = inputs.select(frames.lazy(frame)).with_columns(
        fault=pl.coalesce(pl.when(holds).then(pl.lit(name)) for name, holds in broken.items()),
        example=pl.coalesce(pl.when(holds).then(name) for name, holds in broken.items()),
        expected=pl.when(w != 0).then(w * rate).otherwise(0.0),
        actual="loss",
    )
    keys = [*inputs.by, *(["estimate"] if bands else [])]
    sums = rows.group_by(*keys, "fault").agg(pl.sum(*_SUMS), pl.first("example"), pl.len())

    def table(cells: pl.DataFrame) -> pl.DataFrame:
        for (fault,), bad in (
            cells.drop_nulls("fault").sort("fault").group_by("fault", maintain_order=True)
        ):
            inputs.refuse(
                str(fault), int(bad["len"].sum()), bad["example"][0], "Correct or filter them."
            )
        cells = in_bands(cells, inputs.by, bands) if bands else cells.select(*inputs.by, *_SUMS)
        cells = cells.sort(inputs.by, maintain_order=True) if inputs.by else cells
        ratio = quotient(pl.col("actual"), pl.col("expected"))
        return frames.with_names(cells.with_columns(ratio=ratio), inputs.by_names)

    schema = table(pl.DataFrame(schema=sums.collect_schema())).schema
    return frames.transform(frame, lambda _: sums.map_batches(table, schema=schema))
