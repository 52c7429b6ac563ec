"""The relativities as the workbook shows them."""

import polars as pl

from polars_cred.experience.rows import MICROSECONDS_A_DAY
from polars_cred.numerics.arrays import Vector
from polars_cred.results.keys.labels import as_text, natural_order
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import public_columns
from polars_cred.results.relativities.selected_rows import BASE_COLUMN
from polars_cred.results.terms.term import TermShape

# Excel's number for 1 January 1970.
EPOCH = 25_569


def on_sheet(positions: Vector, dtype: pl.DataType | None) -> Vector:
    """A key's positions as a user would type them: dates as Excel counts them, on local clocks."""
    if isinstance(dtype, pl.Datetime) and dtype.time_zone is not None:
        moments = pl.Series(positions * MICROSECONDS_A_DAY).round().cast(pl.Int64, strict=False)
        zoned = moments.cast(pl.Datetime("us", "UTC")).dt.convert_time_zone(dtype.time_zone)
        positions = zoned.dt.replace_time_zone(None).dt.epoch("us").to_numpy() / MICROSECONDS_A_DAY
    return positions + EPOCH * (dtype is not None and dtype.is_temporal())


def in_sheet_order(record: Record, table: pl.DataFrame, codes: list[str]) -> pl.DataFrame:
    """With dates as Excel counts them, and the levels of the factors `codes` in natural order."""
    by, factor = table.columns[: len(record.by)], pl.col("factor")
    position = table["position"].to_numpy().copy()
    for name, dtype in record.key_dtypes.items():
        rows = (table["factor"] == name).to_numpy()
        position[rows] = on_sheet(position[rows], dtype)
    table = table.with_columns(
        *(as_text(table[key]) for key in by),
        position=pl.Series(position, nan_to_null=True),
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
    # On every row, since a user who selects may delete the base level's own.
    base = pl.col("level").filter("is_base").first().over(*by, "factor", "shape")
    columns.append(
        pl.when(pl.col("shape") != TermShape.INTERACTION.value).then(base).alias(BASE_COLUMN)
    )
    if on_a_scale:
        columns.append(pl.when(pl.col("factor").is_in(on_a_scale)).then("position"))
    if table["base_value"].count():
        columns += map(pl.col, ["base_value", "slope"])
    return table.select(columns)
