"""The relativities as the workbook shows them."""

import polars as pl

from polars_cred.results.keys.labels import as_text, natural_order
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import public_columns

# Excel's number for 1 January 1970.
EPOCH = 25_569


def in_sheet_order(record: Record, table: pl.DataFrame, codes: list[str]) -> pl.DataFrame:
    """With dates as Excel counts them, and the levels of the factors `codes` in natural order."""
    by, factor = table.columns[: len(record.by)], pl.col("factor")
    dated = [name for name, dtype in record.key_dtypes.items() if dtype.is_temporal()]
    table = table.with_columns(
        *(as_text(table[key]) for key in by),
        position=pl.col("position") + EPOCH * factor.is_in(dated),
        base_value=pl.col("base_value") + EPOCH * pl.col("is_date"),
    )
    term = pl.struct(*by, "factor", "shape").rle_id()
    within_term = pl.when(factor.is_in(codes)).then(natural_order(pl.col("level")))
    return table.sort(term, within_term, maintain_order=True)


def shown_columns(record: Record, table: pl.DataFrame, on_a_scale: list[str]) -> pl.DataFrame:
    """`on_a_scale` names the factors that are priced by their `position`."""
    by = table.columns[: len(record.by)]
    columns = [pl.col(name) for name in [*by, *public_columns(record)]]
    if record.roles.severity is not None:
        # The weight of a factor that only the severity has is claims.
        severity_only = pl.col("relativity_0").is_null() & pl.col("relativity_1").is_not_null()
        claims = pl.coalesce("loss_0", pl.when(severity_only).then("weight"))
        columns.insert(len(by) + 3, claims.alias("claims"))
    relativity = "indicated" if record.indicated else "relativity"
    for index, part in enumerate(record.each_part if record.parts else ()):
        name = record.name_of(part)
        columns.append(pl.col(f"relativity_{index}").alias(f"{name} {relativity}"))
        columns.append(pl.col(f"z_{index}").alias(f"{name} z"))
    if on_a_scale:
        columns.append(pl.when(pl.col("factor").is_in(on_a_scale)).then("position"))
    if table["base_value"].count():
        columns += map(pl.col, ["base_value", "slope"])
    return table.select(columns)
