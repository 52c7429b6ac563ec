"""A tariff's factors as `estimation.outliers` takes them, and what to do about large claims."""

import numpy as np

from polars_cred.estimation import outliers
from polars_cred.estimation.diagnosis import (
    Diagnosis,
)
from polars_cred.estimation.large_observations import (
    FEW_DECIDE,
    are_counts,
)
from polars_cred.experience.layout import describe
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import ratio


def diagnose(diagnosis: Diagnosis, outcome: Outcome, within_is_given: bool) -> None:
    tariff_cells, solution, portfolios = (
        outcome.tariff_cells,
        outcome.solution,
        outcome.tariff_cells.portfolios,
    )
    structure, within = tariff_cells.structure, np.nan_to_num(solution.within)
    if not any(term.estimates_variance for term in outcome.terms):
        return
    scores = _squared_scores(tariff_cells)
    by_level = tariff_cells.passes.by_level(scores)
    matters = np.zeros(portfolios.count, dtype=bool)
    # The cells among which the deciding observations lie.
    suspect = np.zeros(len(scores), dtype=bool)
    for term, estimate in zip(outcome.terms, solution.terms, strict=True):
        if (between := term.moments(estimate)) is None:
            matters |= term.estimates_variance
            continue
        n, seen = tariff_cells.level_sums[term.context.index][0], estimate.weight > 0
        u, x = structure.margin(
            np.where(seen, estimate.weight, 1), estimate.residual, estimate.effect
        )
        # An observation draws its own level's effect towards itself.
        reach = (
            estimate.weight
            * (1 - ratio(estimate.z, n))
            / (estimate.effect if structure.multiplies else 1)
        )
        # Where every z is high, the variances hardly matter.
        matters |= term.levels.mean(estimate.z, seen.astype(float)) < 0.8
        deciding = outliers.deciding(
            outliers.Risks(
                term.levels,
                n,
                u * seen,
                x - structure.neutral,
                estimate.effect - structure.neutral,
                ratio(by_level[term.context.index], reach**2),
                within * structure.noise_factor(np.fmax(between, 0)),
                between,
                within_is_given,
            )
        )
        if deciding.any():
            suspect |= deciding[term.factor.codes]
    loss = tariff_cells.values("loss")
    costs = portfolios.any((loss <= 0) & (tariff_cells.values("weight") > 0))
    if "free_w_w" in tariff_cells.frame:
        costs |= portfolios.any(tariff_cells.values("free_w_w") > 0)
    relative = (
        solution.within if structure.multiplies else ratio(solution.within, solution.collective)
    )
    counts = are_counts(portfolios, loss, relative) & (structure.power <= 1)
    capped = "capped" in tariff_cells.layout.sums
    if not (within_is_given or capped):
        amounts = matters & ~counts & ~portfolios.any(loss < 0)
        if amounts.any():
            suspect |= portfolios.spread(amounts & _heavy_tailed(outcome, scores, costs))
    decided = portfolios.any(suspect) & (solution.within > 0)
    if not decided.any():
        return

    if capped:
        cap = "lower the cap"
    elif structure.multiplies:
        cap = "pass a `cap`, such as the 99th percentile"
    else:
        cap = "use `multiplicative` with a `cap`, such as the 99th percentile"
    can_split = costs & (structure.power < 2 and not capped and not diagnosis.run.is_severity)
    cures = {
        "group the thinnest levels": counts,
        "fit the claim counts and the claim sizes apart, the sizes with a `cap`": ~counts
        & can_split,
        cap: ~counts & ~can_split,
    }
    scores = scores * suspect
    stands_out = scores > 0.05 * portfolios.spread(portfolios.max(scores))
    cells = np.flatnonzero(outliers.largest(portfolios, scores * stands_out))
    layout = tariff_cells.layout
    rows = tariff_cells.suspects(cells[np.argsort(-scores[cells])], layout.key_names)
    for text, suits in cures.items():
        cure = f"If they are right, {text}."
        diagnosis.warn(decided & suits, FEW_DECIDE, cure, column=describe(layout.value), rows=rows)


def _heavy_tailed(outcome: Outcome, scores: Vector, has_zeros: Mask) -> Mask:
    tariff_cells, portfolios, p = (
        outcome.tariff_cells,
        outcome.tariff_cells.portfolios,
        outcome.tariff_cells.structure.power,
    )
    n, w, rate = (
        tariff_cells.values("n"),
        tariff_cells.values("w"),
        np.abs(np.nan_to_num(tariff_cells.rate)),
    )
    typical = ratio(tariff_cells.values("w_w"), w) if "w_w" in tariff_cells.frame else ratio(w, n)
    noise, working = portfolios.spread(np.nan_to_num(outcome.solution.within)), tariff_cells.working
    if not p:
        # The noise may grow with the square of the mean.
        flat = portfolios.spread(np.abs(portfolios.mean(rate, w)))
        rate = np.maximum(rate, flat)
        noise = noise * ratio(rate, flat) ** 2
    # Observations of very unequal weight count as fewer, of the typical weight.
    squares = ratio(scores * w, noise * working * typical)
    variation = ratio(noise, typical * rate ** (2 - p))
    heavy = outliers.heavy_tailed(portfolios, ratio(w, typical), squares, variation, has_zeros)
    if p == 2:
        # Claim sizes do not vary this much without a long tail, even if no few of them stand out.
        heavy |= ~has_zeros & (portfolios.mean(variation, w) > outliers.MOST_VARIATION)
    return heavy


def _squared_scores(tariff_cells: TariffCells) -> Vector:
    """For each cell, Σ (w (X − f) f^(1−p))² over its observations."""
    n, w, x, squares = map(tariff_cells.values, ("n", "w", "x", "squares"))
    rate, structure = np.nan_to_num(tariff_cells.rate), tariff_cells.structure
    if "w_w" in tariff_cells.frame:
        ww, w_loss, loss_loss = map(tariff_cells.values, ("w_w", "w_loss", "loss_loss"))
        scores = np.maximum(loss_loss - 2 * rate * w_loss + rate**2 * ww, 0)
        # What is left of far larger terms is rounding.
        scores *= scores > 1e-10 * loss_loss
    else:
        scores = ratio(w, n) * (squares + w * (x - rate) ** 2)
    if not structure.multiplies or structure.power == 1:
        return scores
    return ratio(scores, np.where(rate > 0, rate, 1) ** (2 * structure.power - 2))
