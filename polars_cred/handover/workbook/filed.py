"""The relativities as the workbook shows them."""

import polars as pl

from polars_cred.results.labels import as_text, natural_order
from polars_cred.results.record import Record, part_names, severity_of
from polars_cred.results.relativities import frequency_first, public_columns

# Excel's number for 1 January 1970.
EPOCH = 25_569


def filed(
    record: Record, table: pl.DataFrame, shifts: dict[str, float]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The table in the sheet's order, with its dates as Excel counts them; and the sheet's columns.

    `shifts` has the ordered factors.
    """
    by, parts = table.columns[: len(record.by)], frequency_first(record)
    schema = {name: dtype for part in parts for name, dtype in part.table.schema.items()}
    dated = [name for name, dtype in schema.items() if dtype.is_temporal()]
    codes = [
        name
        for name in table["factor"].unique()
        if all(
            schema.get(key) in (pl.String, pl.Categorical)
            for key in ([name] if name in schema else name.split(":"))
        )
    ]
    factor, plain = pl.col("factor"), pl.col("kind") == "plain"
    table = table.with_columns(
        *(as_text(table[key]) for key in by),
        position=pl.col("position") + EPOCH * factor.is_in(dated),
        base_value=pl.col("origin") + EPOCH * pl.col("is_date"),
    )
    run = pl.struct(*by, "factor", "kind").rle_id()
    within = pl.when(plain & factor.is_in(codes)).then(natural_order(pl.col("level")))
    table = table.sort(run, within, maintain_order=True)

    columns = [pl.col(name) for name in [*by, *public_columns(record)]]
    if severity_of(parts[0], parts) is not None:
        columns.insert(
            len(by) + 3,
            pl.coalesce(
                "loss_0",
                pl.when(
                    pl.col("relativity_0").is_null() & pl.col("relativity_1").is_not_null()
                ).then("weight"),
            ).alias("claims"),
        )
    for index, name in enumerate(part_names(record, parts) if record.parts else ()):
        columns += [
            pl.col(f"relativity_{index}").alias(
                f"{name} {'indicated' if record.indicated else 'relativity'}"
            ),
            pl.col(f"z_{index}").alias(f"{name} z"),
        ]
    if shifts:
        columns.append(pl.when(factor.is_in(list(shifts))).then("position"))
    if table["origin"].count():
        columns += map(pl.col, ["base_value", "slope"])
    return table, table.select(columns)
