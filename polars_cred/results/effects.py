"""The effects in a tariff's table. They are looked up when asked for, and not kept by cell."""

import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.numerics.arrays import Vector
from polars_cred.results.record import Record


def factor_effects(record: Record) -> dict[str, Vector]:
    """On each row of the table, by the name of their column. All the interactions share one."""
    link, effects = record.predictor.link, dict[str, Vector]()
    for factor in record.predictor.factors:
        effect, name = factor.effects_on(record.table), factor.effect_column
        effects[name] = link.join(effects[name], effect) if name in effects else effect
    return effects


def table_with_effects(record: Record) -> pl.DataFrame:
    """The table as the user gets it."""
    if not record.effect_columns:
        return record.table
    columns = {column.name: column for column in record.table}
    columns |= {name: pl.Series(name, each) for name, each in factor_effects(record).items()}
    # The search may have found no interaction.
    neutral = pl.repeat(record.predictor.link.neutral, record.table.height, eager=True)
    effects = [columns.pop(name, neutral).alias(name) for name in record.effect_columns]
    return side_by_side([*columns.values(), *effects])
