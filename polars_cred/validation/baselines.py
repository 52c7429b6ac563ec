"""The baselines of a backtest or a cross-validation, and its table."""

from collections.abc import Sequence

import polars as pl

from polars_cred.common.expressions import Groups, quotient
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import loss, weight
from polars_cred.validation.measures import SCORES, measures

BASELINES = ["own_mean", "collective_mean"]
when = pl.col("period")


def with_baselines(
    actual: pl.DataFrame, target: Layout, first: Layout, *, in_time: bool
) -> pl.DataFrame:
    """The means of the earlier periods, or of the other folds."""
    ours = {name: key for key, name in target.path_names.items()}

    def elsewhere(total: pl.Expr) -> pl.Expr:
        before = total.cum_sum().shift(fill_value=0.0)
        return before if in_time else before + total.cum_sum(reverse=True).shift(-1, fill_value=0.0)

    def seen_mean(names: Sequence[str], alias: str) -> pl.DataFrame:
        keys = [ours[name] for name in names]
        sums = actual.group_by(*keys, "period").agg(weight.sum(), loss.sum()).sort("period")
        seen = (Groups(keys).over(elsewhere(total)) for total in (loss, weight))
        means = sums.select(*keys, when, quotient(*seen).alias(alias))
        return actual.join(means, on=[*keys, "period"])

    actual = seen_mean(first.by_names + first.key_names, "own_mean")
    return seen_mean(first.by_names, "collective_mean")


def scores_by_period(
    predicted: pl.DataFrame, names: list[str], power: float, *, new_risks: bool, gini: bool = False
) -> pl.DataFrame:
    columns = [*map(str, range(len(names) - len(BASELINES))), *BASELINES]
    if new_risks:
        predicted = predicted.with_columns(pl.coalesce(BASELINES))
    found = measures(predicted, columns, ["period"], power, gini=gini, pooled=True)
    model = pl.col("estimate").replace_strict(dict(zip(columns, names, strict=True))).alias("model")
    return found.select(model, when, *SCORES, *["gini"] * gini)
