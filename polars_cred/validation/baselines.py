"""The baselines of a backtest or a cross-validation, and its table."""

from collections.abc import Iterable, Sequence

import polars as pl

from polars_cred.common.expressions import Groups, quotient
from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import loss, weight
from polars_cred.validation.measures import SCORES, measures

BASELINES = ["own_mean", "collective_mean"]
period_column = pl.col("period")


def with_baselines(
    actual: pl.DataFrame, target: Layout, first: Layout, *, in_time: bool
) -> pl.DataFrame:
    """Add the means of the earlier periods, or of the other folds, by the `first` model's keys.

    A risk that had no weight there has the collective mean as its own.
    """
    actual = _with_seen_mean(actual, target, first.by_names + first.key_names, "own_mean", in_time)
    actual = _with_seen_mean(actual, target, first.by_names, "collective_mean", in_time)
    return actual.with_columns(pl.coalesce(BASELINES))


def with_is_new(
    actual: pl.DataFrame, target: Layout, units: Iterable[Sequence[str]]
) -> pl.DataFrame:
    """Add `is_new`: whether any of a row's units, such as its policy, had no weight before."""
    ours = {name: key for key, name in target.path_names.items()}
    order = period_column.rank("dense")
    first = (Groups([ours[name] for name in unit]).over(pl.min("order")) for unit in units)
    is_new = pl.any_horizontal(pl.col("order") == each for each in first)
    return actual.with_columns(order=order).with_columns(is_new=is_new).drop("order")


def _with_seen_mean(
    actual: pl.DataFrame, target: Layout, names: Sequence[str], alias: str, in_time: bool
) -> pl.DataFrame:
    ours = {name: key for key, name in target.path_names.items()}

    def training_total(total: pl.Expr) -> pl.Expr:
        before = total.cum_sum().shift(fill_value=0.0)
        return before if in_time else before + total.cum_sum(reverse=True).shift(-1, fill_value=0.0)

    keys = [ours[name] for name in names]
    sums = actual.group_by(*keys, "period").agg(weight.sum(), loss.sum()).sort("period")
    seen = (Groups(keys).over(training_total(total)) for total in (loss, weight))
    means = sums.select(*keys, period_column, quotient(*seen).alias(alias))
    return actual.join(means, on=[*keys, "period"])


def scores_by_period(
    predicted: pl.DataFrame, names: list[str], power: float, *, gini: bool = False
) -> pl.DataFrame:
    columns = [*map(str, range(len(names) - len(BASELINES))), *BASELINES]
    scores = measures(predicted, columns, ["period"], power, gini=gini, pooled=True)
    model = pl.col("estimate").replace_strict(dict(zip(columns, names, strict=True))).alias("model")
    return scores.select(model, period_column, *SCORES, *["gini"] * gini)
