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


def score(
    predicted: pl.DataFrame, names: list[str], power: float, *, new_risks: bool, gini: bool = False
) -> pl.DataFrame:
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
        if gini:
            named.append(
                _gini(mean.filter(scored), weight.filter(scored), (weight * x).filter(scored))
            )
        each = predicted.group_by(when).agg(named).sort(when)
        both = pl.concat([each, predicted.select(named)], how="diagonal")
        parts.append(both.select(pl.lit(name).alias("model"), pl.all()))
    return pl.concat(parts)


def _gini(mean: pl.Expr, w: pl.Expr, losses: pl.Expr) -> pl.Expr:
    """Twice the area between the diagonal and the Lorenz curve of losses, in order of `mean`."""
    # Each loss counts with the weight priced below it, less that priced above. Ties are neither.
    mean = mean.round_sig_figs(12)
    ordered, running = mean.sort(), w.sort_by(mean).cum_sum()
    tie_starts, tie_ends = (ordered.ne_missing(ordered.shift(n)) for n in (1, -1))
    below = pl.when(tie_starts).then(running.shift(fill_value=0.0)).forward_fill()
    above = w.sum() - pl.when(tie_ends).then(running).backward_fill()
    return quotient((losses.sort_by(mean) * (below - above)).sum(), losses.sum() * w.sum()).alias(
        "gini"
    )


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
