"""Warn where a few large observations decide the variances of a model with a row for each risk."""

from collections.abc import Iterable

import numpy as np

from polars_cred.estimation import outliers
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.experience.layout import describe
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import ratio

FEW_DECIDE = "A few large observations decide the variances, so z may be far off."


def signs_of_counts(loss: Vector) -> list[Mask]:
    """Whether each loss is no whole number, whether it is 1, and whether it is above 0."""
    return [np.abs(loss - np.round(np.abs(loss))) > 1e-6, loss == 1, loss > 0]


def are_counts(signs: Iterable[Vector], dispersion: Vector) -> Mask:
    """From each portfolio's sums of `signs_of_counts`: whether its losses look like claim counts.

    They are whole numbers, and either vary not much more than Poisson's or are often 1.
    """
    broken, ones, positive = signs
    return np.asarray((broken == 0) & (~(dispersion > 10) | (ones > 0.1 * positive)))


def check_large_observations(
    diagnosis: Diagnosis,
    *,
    within_is_given: bool = False,
    squares: str = "squares",
    cure: str = "use `trimmed`",
) -> None:
    """A large observation can look like a large difference between risks, and raise every z.

    `squares` names the column with each risk's sum of squares. `cure` is the one for amounts.
    """

    def values(column: str) -> Vector:
        series = diagnosis.solved[column]
        return (
            (series.fill_null(0) if series.has_nulls() else series)
            .to_numpy()
            .astype(float, copy=False)
        )

    portfolios = diagnosis.portfolios
    n, weight, observed, own_squares = map(values, ("n", "weight", "observed", squares))
    total, members = portfolios.sum(weight), portfolios.sum(weight > 0)
    mean = ratio(portfolios.sum(weight * observed), total)
    distance = observed - portfolios.spread(mean)
    if within_is_given:
        within = portfolios.max(values("within_variance"))
    else:
        within = ratio(portfolios.sum(own_squares), portfolios.sum(n) - members)
    between = ratio(
        portfolios.sum(weight * distance**2) - (members - 1) * within,
        total - ratio(portfolios.sum(weight**2), total),
    )
    if not outliers.few_could_decide(portfolios, weight, distance, within, between).any():
        return

    distance *= weight > 0
    risks = outliers.Risks(
        portfolios,
        n,
        weight,
        distance,
        values("estimate") - portfolios.spread(mean),
        ratio(own_squares + weight * distance**2 * (n == 1), weight * np.maximum(n - 1, 1)),
        within,
        between,
        within_is_given,
    )
    deciding = outliers.deciding(risks) & portfolios.spread(within > 0)
    if not deciding.any():
        return
    counts = are_counts(map(portfolios.sum, signs_of_counts(values("loss"))), ratio(within, mean))
    can_split = portfolios.any((observed <= 0) & (weight > 0)) & (not diagnosis.run.is_severity)
    expected = ", and the expected counts as its `weight`" if diagnosis.layout.base_rate else ""
    cures = {
        f"use `bayes` with prior=PoissonGamma(){expected}": counts,
        "use `bayes` on the claim counts, and fit the claim sizes apart": ~counts & can_split,
        cure: ~counts & ~can_split,
    }
    rows = np.flatnonzero(deciding)
    suspects = diagnosis.suspects(rows[np.argsort(-(risks.scatter * weight * n)[rows])])
    for text, suits in cures.items():
        diagnosis.warn(
            deciding & portfolios.spread(suits),
            FEW_DECIDE,
            f"If they are right, {text}.",
            column=describe(diagnosis.layout.value),
            rows=suspects,
        )
