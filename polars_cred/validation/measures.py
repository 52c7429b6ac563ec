"""How predictions are scored, by `backtest`, `cross_validate` and `score`."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.rules import loss, weight
from polars_cred.numerics.segments import Segments

SCORES = [
    "n",
    "weight",
    "squared_error",
    "relative_error",
    "deviance",
    "actual_to_expected",
    "unscored_weight",
]
x = pl.col("observed")
# Estimates that agree to this share are tied, since rounding alone tells them apart.
_TIED = 1e-12


def measures(
    rows: pl.DataFrame,
    columns: Sequence[str],
    keys: list[str],
    power: float,
    *,
    gini: bool = False,
    pooled: bool = False,
) -> pl.DataFrame:
    """SCORES for each of `columns`, named in `estimate`, and each value of the keys.

    The rows have a `weight`, `loss`, `observed` mean and `collective_mean`. With `pooled`, a last
    row without keys has all values together. Risks are only ever ranked within one value.
    """
    # Every column is scored on the same observations.
    complete = not any(rows[name].has_nulls() for name in columns)
    scored = rows if complete else rows.drop_nulls(columns)
    everything = _summed(rows, keys, {"all": weight})
    parts = []
    for name in columns:
        mean = pl.col(name)
        terms = {
            "weight": weight,
            "error": weight * (x - mean) ** 2,
            "flat": weight * (x - pl.col("collective_mean")) ** 2,
            "deviance": weight * _unit_deviance(mean, power),
            "outside": (x <= 0 if power == 2 else x < 0) | (mean < 0),
            "actual": loss,
            "expected": weight * mean,
        }
        sums = _beside(everything.drop("n"), _summed(scored, keys, terms), keys)
        if gini:
            sums = _beside(sums, gini_parts(scored, keys, name), keys)
        sums = sums.with_columns(pl.exclude(keys).cast(pl.Float64).fill_null(0))
        sums = sums.with_columns(pairs=pl.col("actual") * weight, all=pl.col("all") - weight)
        if pooled:
            sums = pl.concat([sums, sums.drop(keys).sum()], how="diagonal")
        parts.append(sums.with_columns(estimate=pl.lit(name)))
    error = pl.col("error")
    return pl.concat(parts).with_columns(
        squared_error=quotient(error, weight),
        relative_error=quotient(error, pl.col("flat")),
        deviance=pl.when(pl.col("outside") == 0).then(quotient(pl.col("deviance"), weight)),
        actual_to_expected=quotient(pl.col("actual"), pl.col("expected")),
        # Two sums of the same weights differ by rounding, which is not unscored weight.
        unscored_weight=pl.when(pl.col("all") > _TIED * weight).then("all").otherwise(0.0),
        gini=quotient(pl.col("area"), pl.col("pairs")) if gini else pl.lit(None),
    )


def gini_parts(rows: pl.DataFrame, keys: list[str], column: str) -> pl.DataFrame:
    """For each value of the keys, the `area`: its Gini index times its loss and its weight.

    Each loss counts with the weight priced below it, less that priced above. Ties are neither.
    """
    rows = rows.select(*keys, weight, loss, rate=column)
    if rows.is_empty():
        return rows.select(*keys, area=weight)
    if not keys and (free := (rows["rate"] == 0)).sum() > rows.height / 2:
        # In a perfect ranking most rows are tied at 0, and need no sorting.
        tied = rows.select(pl.col("weight", "loss").filter(free).sum(), rate=0.0)
        rows = pl.concat([rows.filter(~free), tied])
    rows = rows.lazy().sort(*keys, "rate").collect(engine="streaming")
    group = portfolio_numbers(rows, keys) if keys else np.zeros(1, dtype=np.intp)
    w, losses, rate = (rows[name].to_numpy() for name in ("weight", "loss", "rate"))
    new = np.append(True, np.diff(rate) > _TIED * np.abs(rate[1:]))
    groups = Segments(group)
    new[groups.starts] = True
    runs = np.append(np.flatnonzero(new), len(new))
    upto, (claims,) = np.append(0, np.cumsum(w)), np.nonzero(losses)
    run, owner = np.searchsorted(runs, claims, side="right"), group[claims] if keys else 0 * claims
    ends = upto[groups.starts] + upto[np.append(groups.starts[1:], len(w))]
    ranks = upto[runs[run - 1]] + upto[runs[run]] - ends[owner]
    area = np.bincount(owner, losses[claims] * ranks, groups.count).astype(float)
    return rows[groups.starts].select(*keys, area=pl.Series(area))


def _summed(rows: pl.DataFrame, keys: list[str], terms: dict[str, pl.Expr]) -> pl.DataFrame:
    values, sums = rows.lazy().select(*keys, **terms), [pl.len().alias("n"), pl.sum(*terms)]
    found = values.group_by(keys).agg(sums).sort(keys) if keys else values.select(sums)
    return found.collect(engine="streaming")


def _beside(table: pl.DataFrame, more: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    if not keys:
        return table.with_columns(**{column.name: column.first() for column in more})
    return table.join(more, on=keys, how="left", nulls_equal=True, maintain_order="left")


def _unit_deviance(mean: pl.Expr, p: float) -> pl.Expr:
    if p == 1:
        half = pl.when(x > 0).then(x * (x / mean).log()).otherwise(0.0) - (x - mean)
    elif p == 2:
        half = x / mean - 1 - (x / mean).log()
    else:
        half = (
            x ** (2 - p) / ((1 - p) * (2 - p))
            - x * mean ** (1 - p) / (1 - p)
            + mean ** (2 - p) / (2 - p)
        )
    # A price of 0 is right for no loss, and infinitely wrong for any.
    return pl.when(mean > 0).then(2 * half).when(x > 0).then(float("inf")).otherwise(0.0)
