"""A tariff's factors as `estimation.outliers` takes them, and what to do about large claims."""

from collections.abc import Iterator

import numpy as np

from polars_cred.estimation import doubts, outliers
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.term import Finding
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import ratio

_CAP = "If they are right, use `multiplicative` with a `cap`, such as the 99th percentile."


def findings(outcome: Outcome, within_is_given: bool) -> Iterator[Finding]:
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
    decided, matters = np.zeros((2, portfolios.count), dtype=bool)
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
        decided |= outliers.few_decide(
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
    loss = tariff_cells.values("loss")
    costs = portfolios.any((loss <= 0) & (tariff_cells.values("weight") > 0))
    if "free_w_w" in tariff_cells.frame:
        costs |= portfolios.any(tariff_cells.values("free_w_w") > 0)
    relative = (
        solution.within if structure.multiplies else ratio(solution.within, solution.collective)
    )
    counts = doubts.are_counts(portfolios, loss, relative) & (structure.power <= 1)
    capped = "capped" in tariff_cells.layout.sums
    if not (within_is_given or capped):
        amounts = matters & ~counts & ~portfolios.any(loss < 0)
        if amounts.any():
            decided |= amounts & _heavy_tailed(outcome, scores, costs)
    decided, start = decided & (solution.within > 0), doubts.FEW_DECIDE
    yield decided & counts, start + "If they are right, group the thinnest levels."
    yield (
        decided & ~counts & costs,
        start + "If they are right, use `multiplicative` on the claim counts, and on the claim "
        "sizes with a `cap`.",
    )
    yield (
        decided & ~counts & ~costs,
        start + ("If they are right, lower the cap." if capped else _CAP),
    )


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
