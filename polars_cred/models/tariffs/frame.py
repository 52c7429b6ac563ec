"""The frame of cells before and after the solver, where regressors make several cells of a key."""

import polars as pl

from polars_cred.common.expressions import Groups, quotient, without_rounding
from polars_cred.estimation.variance import weight
from polars_cred.experience import covariates
from polars_cred.experience.checked import starts_run
from polars_cred.experience.layout import Layout
from polars_cred.models.tariffs.structures import Structure


def standardised(cells: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Regressors of mean 0 and variance 1, with each one's `barycentre` and `deviation`."""
    portfolio = Groups(layout.by)
    for index, name in enumerate(layout.regressors):
        x, centre, deviation = pl.col(name), f"barycentre_{index}", f"deviation_{index}"
        cells = cells.with_columns(portfolio.mean(x, weight).fill_null(0.0).alias(centre))
        apart = pl.when(weight > 0).then(x - pl.col(centre)).otherwise(0.0)
        variance = without_rounding(portfolio.mean(apart**2, weight), pl.col(centre), pl.lit(1.0))
        cells = cells.with_columns(variance.sqrt().alias(deviation))
        cells = cells.with_columns(quotient(apart, pl.col(deviation)).fill_null(0.0).alias(name))
    return cells


def _working(structure: Structure) -> pl.Expr:
    w, rate = pl.col("w"), pl.col("rate")
    return pl.when(rate > 0).then(w * rate ** (2 - structure.power)) if structure.neutral else w


def slope_may_be_chance(
    index: int, layout: Layout, structure: Structure, dispersion: pl.Expr
) -> pl.Expr:
    """By its least possible error, over one deviation of the regressor."""
    error = quotient(dispersion, Groups(layout.by).sum(_working(structure))).sqrt()
    level = pl.lit(1.0) if structure.neutral else pl.col("collective").abs()
    fitted = (pl.col(f"deviation_{index}") > 0) & (pl.col("aliased") == 0)
    return fitted & (error > 0.05 * level) & (pl.col(f"slope_{index}").abs() < 4 * error)


def design(
    solved: pl.DataFrame, layout: Layout, structure: Structure, dispersion: pl.Expr
) -> pl.DataFrame:
    """The record's `design`."""
    working = _working(structure)
    row = starts_run(layout.path).cum_sum() - 1 if layout.regressors else pl.int_range(pl.len())
    cells = solved.select(
        *layout.regressors, weight, row=row.cast(pl.UInt32), working=working, dispersion=dispersion
    )
    return cells.filter(pl.col("working") > 0)


def by_key(
    solved: pl.DataFrame, layout: Layout, factors: int, structure: Structure
) -> pl.DataFrame:
    """A row for each key, with its cells' mean estimate, and slopes in the regressors' units."""
    if not layout.regressors:
        return solved
    expected, effect = weight * pl.col("base"), pl.col(f"effect_{factors}")
    totals = ["n", "weight", "loss", *layout.row_totals, *layout.sums]
    means = {
        "observed": quotient(pl.sum("loss"), weight.sum()),
        "estimate": pl.coalesce(
            quotient((weight * pl.col("estimate")).sum(), weight.sum()), pl.mean("estimate")
        ),
        f"effect_{factors}": quotient((expected * effect).sum(), expected.sum()).fill_null(
            structure.neutral
        ),
    }
    others = pl.exclude(*layout.path, *totals, *means).first()
    rows = solved.group_by(layout.path, maintain_order=True).agg(pl.sum(*totals), others, **means)
    if layout.base_rate is not None:
        rows = rows.with_columns(base=covariates.mean("base"))
    return rows.with_columns(
        quotient(pl.col(f"slope_{index}"), pl.col(f"deviation_{index}")).fill_null(0.0)
        for index in range(len(layout.regressors))
    )
