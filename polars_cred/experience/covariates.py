"""A column that a model needs as each cell's mean: a base rate, a complement or a standard."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.experience.layout import Column, Layout
from polars_cred.experience.rules import weight


def carry(
    layout: Layout, ours: str, name: Column, usable: pl.Expr | bool = True, **sums: pl.Expr
) -> Layout:
    """The layout with the user's column `name` as `ours`, and any further `sums`."""
    value = pl.col(ours)
    # A row without weight escapes the input rules, so its value may be anything.
    counts = value.is_finite() & usable
    return replace(
        layout,
        covariates={**layout.covariates, ours: name},
        sums={**layout.sums, f"{ours}_weighted": weight * value, **sums},
        row_sums={
            **layout.row_sums,
            f"{ours}_plain": pl.when(counts).then(value),
            f"{ours}_rows": counts.cast(pl.Float64),
        },
    )


def with_regressors(layout: Layout, names: Sequence[str]) -> Layout:
    ours = {f"regressor_{index}": name for index, name in enumerate(names)}
    return replace(layout, covariates={**layout.covariates, **ours}, regressors=tuple(ours))


def mean(ours: str) -> pl.Expr:
    """The weighted mean, or the plain one for a cell without weight."""
    return pl.coalesce(
        quotient(pl.col(f"{ours}_weighted"), weight),
        quotient(pl.col(f"{ours}_plain"), pl.col(f"{ours}_rows")),
    )
