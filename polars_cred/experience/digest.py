"""A few cells that stand for many, wherever a fit reports on its input."""

import polars as pl

from polars_cred.experience.layout import Layout, is_text
from polars_cred.experience.rules import FIRST_FAULT, OBSERVED, loss, status, weight

_SUMS = ("rows", "weight", "loss")


def digest(with_status: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Cells with the same totals, text labels, periods and first example of each fault.

    The digest of several digests is that of all their cells.
    """
    cells = with_status.select(*layout.labels, "status", pl.col("rows").cast(pl.Int64), *_SUMS[1:])
    invalid = cells.filter(status >= FIRST_FAULT).sort(*layout.labels)
    nulls = [pl.col(name).is_null() for name in layout.labels]
    examples = [invalid.filter(pl.struct(status, *nulls).is_first_distinct())]
    numbered = cells.lazy().with_row_index()
    text = [name for name in layout.labels if is_text(cells.schema[name])]
    firsts = [numbered.group_by(name).agg(pl.min("index")).select("index") for name in text]
    if firsts:
        examples.append(cells[pl.concat(firsts).collect(engine="streaming")["index"]])
    if layout.period is not None:
        observed = cells.filter(status == OBSERVED)
        examples.append(observed.filter(pl.col("period").is_first_distinct()))

    # Each status has its totals in a few cells. Those keep a negative loss or a null key in sight.
    kinds = {"negative": (loss < 0).fill_null(False), "blank": _is_blank(layout, cells)}
    finite = [pl.when(each.is_finite()).then(each) for each in (weight, loss)]
    totals = (
        cells.lazy()
        .select(status, "rows", *finite, **kinds, first=pl.int_range(pl.len(), dtype=pl.UInt32))
        .group_by(status, *kinds)
        .agg(pl.sum(*_SUMS), pl.min("first"))
        .collect(engine="streaming")
    )
    nothing = [pl.lit(0, cells.schema[name]).alias(name) for name in _SUMS]
    carriers = cells[totals["first"]].with_columns(totals.select(_SUMS))
    return pl.concat([carriers, *(each.with_columns(nothing) for each in examples)])


def _is_blank(layout: Layout, cells: pl.DataFrame) -> pl.Expr:
    nulls = [pl.col(name).is_null() for name in layout.path if cells[name].has_nulls()]
    return pl.any_horizontal(status.is_null(), *nulls)
