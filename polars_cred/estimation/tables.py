"""Tables from a model's solved rows, under the user's names."""

import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.experience.base_rate import in_users_units
from polars_cred.experience.layout import Layout


def named(table: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    names = layout.path_names
    return table.select(pl.col(ours).alias(names.get(ours, ours)) for ours in table.columns)


def lookup(solved: pl.DataFrame, layout: Layout, keys: list[str], column: str) -> pl.DataFrame:
    """For predictions: the value of `column` for each of `keys`."""
    table = solved.select(*keys, estimate=pl.col(column).cast(pl.Float64))
    if keys != layout.path:
        table = table.unique(keys, maintain_order=True) if keys else table.head(1)
    return named(table, layout)


def level(
    solved: pl.DataFrame, layout: Layout, keys: list[str], **aggregates: pl.Expr
) -> pl.DataFrame:
    """A table of `fit.levels`: `n`, `weight`, `observed` and these aggregates, by `keys`."""
    keys = layout.by + keys
    mean = quotient(pl.sum("loss"), pl.sum("weight")).alias("observed")
    if layout.modifies:
        aggregates["exposure"] = pl.sum("exposure")
        aggregates["base"] = pl.coalesce(
            quotient(pl.sum("weight"), pl.sum("exposure")), pl.mean("base")
        )
    table = solved.lazy().group_by(keys).agg(pl.sum("n", "weight"), mean, **aggregates)
    return named(in_users_units(table.sort(keys).collect()), layout)
