"""The baselines, and how predictions are scored."""

from collections.abc import Sequence

import polars as pl

from polars_cred.common.expressions import Groups, quotient
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import loss, weight

BASELINES = ["own_mean", "collective_mean"]
SCORES = [
    "n",
    "weight",
    "squared_error",
    "relative_error",
    "deviance",
    "actual_to_expected",
    "unscored_weight",
]
x, when = pl.col("observed"), pl.col("period")


def with_baselines(actual: pl.DataFrame, target: Layout, first: Layout) -> pl.DataFrame:
    ours = {name: key for key, name in target.path_names.items()}

    def mean_before(names: Sequence[str], alias: str) -> pl.DataFrame:
        keys = [ours[name] for name in names]
        sums = actual.group_by(*keys, "period").agg(weight.sum(), loss.sum()).sort("period")
        earlier = (Groups(keys).over(total.cum_sum().shift()) for total in (loss, weight))
        means = sums.select(*keys, when, quotient(*earlier).alias(alias))
        return actual.join(means, on=[*keys, "period"])

    actual = mean_before(first.by_names + first.key_names, "own_mean")
    return mean_before(first.by_names, "collective_mean")


def score(predicted: pl.DataFrame, names: list[str], new_risks: bool, power: float) -> pl.DataFrame:
    columns = [*map(str, range(len(names) - len(BASELINES))), *BASELINES]
    if new_risks:
        predicted = predicted.with_columns(pl.coalesce(BASELINES))
    # Every model is scored on the same observations.
    scored = pl.all_horizontal(pl.col(columns).is_not_null())

    def total(value: pl.Expr) -> pl.Expr:
        return (weight * value).filter(scored).sum()

    parts = []
    for name, mean in zip(names, map(pl.col, columns), strict=True):
        size, error = weight.filter(scored).sum(), total((x - mean) ** 2)
        applies = ((x > 0 if power == 2 else x >= 0) & (mean >= 0)).filter(scored).all()
        figures = [
            scored.sum(),
            size,
            quotient(error, size),
            quotient(error, total((x - pl.col("collective_mean")) ** 2)),
            pl.when(applies).then(quotient(total(_unit_deviance(mean, power)), size)),
            quotient(total(x), total(mean)),
            weight.filter(~scored).sum(),
        ]
        named = [
            figure.cast(pl.Float64).alias(n) for n, figure in zip(SCORES, figures, strict=True)
        ]
        each = predicted.group_by(when).agg(named).sort(when)
        both = pl.concat([each, predicted.select(named)], how="diagonal")
        parts.append(both.select(pl.lit(name).alias("model"), pl.all()))
    return pl.concat(parts)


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
