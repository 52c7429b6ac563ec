"""A base rate R on each row: a manual rate, last year's, or any model's price.

X/R with the weight w·R^(2−p) follows the model without a base rate, where the variance is in
proportion to the mean to the power p. The one-way models take p = 1: the loss is then unchanged,
the weight is the expected loss, and the estimate is a modifier.
"""

from dataclasses import replace

import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.common.frames import in_memory
from polars_cred.experience import covariates
from polars_cred.experience.layout import Layout, Rule
from polars_cred.experience.rules import weight

base, observed, exposure = pl.col("base"), pl.col("observed"), pl.col("exposure")
# The columns that are rates. The model gives them as multiples of the base rate.
_RATES = r"^(observed|estimate(_\d+)?|complement|std_error|robust_mean|truncation_point|loading)$"


def relative_sums(
    x: pl.Expr = observed, rate: pl.Expr = base, power: float = 1
) -> dict[str, pl.Expr]:
    """What `relative` needs, for the observations `x` against a `rate`."""
    w, x = weight * rate ** (2 - power), x / rate
    return {"w": w, "wx": w * x, "wxx": w * x**2}


def with_base_rate(layout: Layout, name: str | None, power: float = 1) -> Layout:
    if name is None:
        return layout
    positive = Rule(
        (base <= 0) & (weight != 0),
        f"a base rate of 0 or less in {name!r}",
        "Supply a positive rate.",
        name="positive base rate",
    )
    return replace(
        covariates.carry(layout, "base", name, usable=base > 0, **relative_sums(power=power)),
        row_rules=(*layout.row_rules, positive),
        squares=False,
        variant=f"power {float(power)}",
        base_rate=name,
    )


def relative(cells: pl.LazyFrame, rate: pl.Expr | None = None) -> pl.LazyFrame:
    """Cells with their `w`, `x` and `squares` relative to the base rate, and its mean as `base`."""
    x, about_zero = quotient(pl.col("wx"), pl.col("w")), pl.col("wxx")
    squares = about_zero - x * pl.col("wx")
    return cells.with_columns(
        x=x,
        squares=pl.when(squares > 1e-14 * about_zero).then(squares).otherwise(0.0),
        base=covariates.mean("base") if rate is None else rate,
    )


def as_modifiers(cells: pl.LazyFrame, layout: Layout) -> pl.LazyFrame:
    """The cells that a one-way model prices."""
    if layout.keep_observations:
        expected = pl.when(weight > 0).then(weight * base).otherwise(0.0)
        return cells.with_columns(observed=observed / base, weight=expected, exposure=weight)
    return relative(cells).with_columns(observed="x", weight="w").drop("x", "base")


def with_exposure(solved: pl.DataFrame, cells: pl.LazyFrame, layout: Layout) -> pl.DataFrame:
    """Give the solved rows the user's weight as `exposure`, and their mean `base` rate."""
    if layout.keep_observations:
        cells = cells.with_columns(base_weighted=pl.when(weight > 0).then(weight * base))
    sums = cells.group_by(layout.path).agg(
        pl.sum("weight", "base_weighted", "base_plain", "base_rows")
    )
    found = sums.select(*layout.path, exposure=weight, base=covariates.mean("base"))
    return in_memory(solved.lazy().join(found, on=layout.path, how="left", maintain_order="left"))


def in_users_units(table: pl.DataFrame) -> pl.DataFrame:
    """A table from `with_exposure` with rates for a unit of the user's weight, and `modifier`."""
    if "exposure" not in table:
        return table
    rated = table.with_columns(
        pl.col(_RATES) * base, weight=exposure, base_rate=base, modifier="estimate"
    )
    return rated.drop("exposure", "base")
