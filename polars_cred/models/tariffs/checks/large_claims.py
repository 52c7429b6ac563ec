"""A tariff's factors as `estimation.outliers` takes them, and what to do about large claims."""

from functools import partial

import numpy as np

from polars_cred.estimation import outliers
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.estimation.large_observations import FEW_DECIDE
from polars_cred.experience.layout import describe
from polars_cred.models.tariffs.outcome import Outcome, squared_scores
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.terms.term import Shrinkage
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.store import Shard

# An interaction's effects above the first must rest on at least the second number of claims.
_STEEP, _HANDFUL = 3, 4


def diagnose(diagnosis: Diagnosis, outcome: Outcome, within_is_given: bool) -> None:
    if not any(term.estimates_variance for term in outcome.terms):
        return
    tariff_cells, solution, structure = outcome.tariff_cells, outcome.solution, outcome.structure
    deciding, matters = _deciding_levels(outcome, within_is_given)
    (claim_free,) = outcome.cells.by_portfolio(lambda batch: [_has_claim_free(batch)])
    costs, counts = claim_free > 0, outcome.has_counts
    capped, heavy = "capped" in tariff_cells.layout.sums, np.zeros_like(matters)
    if not (within_is_given or capped):
        amounts = matters & ~counts & (tariff_cells.totals["recoveries"] == 0)
        heavy = amounts & _heavy_tailed(outcome, costs) if amounts.any() else amounts
    decided = heavy.copy()
    for index, levels in deciding.items():
        decided |= outcome.cells.factors[index].levels.any(levels > 0)
    decided &= solution.within > 0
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
    suspect = outcome.cells.effects(np.add, deciding, heavy.astype(float))
    cells = outcome.most_suspect(
        lambda batch: squared_scores(batch, structure) * (suspect.on(batch) > 0), outliers.FEW + 1
    )
    cells = _largest(cells, least_share=0.05)
    rows = tariff_cells.suspect_cells(batches.filtered(cells, np.argsort(-cells["score"])))
    column = describe(tariff_cells.layout.value)
    for text, suits in cures.items():
        cure = f"If they are right, {text}."
        diagnosis.warn(decided & suits, FEW_DECIDE, cure, column=column, rows=rows)


def _deciding_levels(outcome: Outcome, within_is_given: bool) -> tuple[dict[int, Vector], Mask]:
    """By factor, 1 for the levels that have deciding observations; and where variances matter."""
    structure, within = outcome.structure, np.nan_to_num(outcome.solution.within)
    scores = outcome.cells.by_level(lambda batch: [squared_scores(batch, structure)])
    deciding, matters = {}, np.zeros(outcome.cells.portfolios, dtype=bool)
    for index, (term, estimate) in enumerate(
        zip(outcome.terms, outcome.solution.terms, strict=True)
    ):
        if not term.estimates_by_moments:
            matters |= term.estimates_variance
            if term.shrinkage is Shrinkage.TABLE and structure.multiplies:
                deciding[index] = _on_few_claims(outcome, index)
            continue
        n, seen = outcome.tariff_cells.level_sums[index][0], estimate.weight > 0
        u, x = structure.margin(
            np.where(seen, estimate.weight, 1), estimate.residual, estimate.effect
        )
        # An observation draws its own level's effect towards itself.
        reach = estimate.weight * (1 - ratio(estimate.z, n))
        reach /= estimate.effect if structure.multiplies else 1
        # Where every z is high, the variances hardly matter.
        matters |= term.levels.mean(estimate.z, seen.astype(float)) < 0.8
        between = estimate.values["between"]
        risks = outliers.Risks(
            term.levels,
            n,
            u * seen,
            x - structure.neutral,
            estimate.effect - structure.neutral,
            ratio(scores[index][0], reach**2),
            within * structure.noise_factor(np.fmax(between, 0)),
            between,
            within_is_given,
        )
        deciding[index] = outliers.deciding(risks).astype(float)
    return deciding, matters


def _on_few_claims(outcome: Outcome, index: int) -> Vector:
    """1 for an interaction's steep effects, if together they rest on a handful of claim amounts."""
    levels, effect = outcome.terms[index].levels, outcome.solution.terms[index].effect
    if not (steep := (effect > _STEEP) & ~levels.spread(outcome.has_counts)).any():
        return np.zeros_like(effect)

    def summands(batch: Batch) -> list[Vector]:
        squares = batch["loss_loss"] if "w_w" in batch else ratio(batch["loss"] ** 2, batch["n"])
        return [batch["loss"], squares]

    loss, squares = levels.sum(outcome.cells.by_level(summands, [index])[0] * steep, axis=1)
    return np.asarray(steep & levels.spread(loss**2 < _HANDFUL * squares), dtype=float)


def _heavy_tailed(outcome: Outcome, has_zeros: Mask) -> Mask:
    cells, structure = outcome.cells, outcome.structure
    (rates,) = cells.by_portfolio(lambda batch: [batch["w"] * abs(np.nan_to_num(batch["rate"]))])
    scatter = partial(
        _scatter,
        structure=structure,
        noise=np.nan_to_num(outcome.solution.within),
        flat=ratio(rates, cells.totals.w),
    )

    def summands(batch: Batch) -> list[Vector]:
        n, squares, variation = scatter(batch)
        return [n, squares, batch["w"] * variation]

    def sizes(batch: Batch) -> Shard:
        n, squares, variation = scatter(batch)
        return {"score": outliers.beyond_scatter(n, squares, variation), "variation": variation}

    count, total, variation = cells.by_portfolio(summands)
    top = _largest(batches.highest(cells.shards, sizes, outliers.FEW + 1))
    owner = top["portfolio"].astype(np.intp)
    heavy = outliers.heavy_tailed(owner, top["score"], top["variation"], count, total, has_zeros)
    if structure.power == 2:
        # Claim sizes do not vary this much without a long tail, even if no few of them stand out.
        heavy |= ~has_zeros & (ratio(variation, cells.totals.w) > outliers.MOST_VARIATION)
    return heavy


def _scatter(
    batch: Batch, structure: TariffStructure, noise: Vector, flat: Vector
) -> tuple[Vector, Vector, Vector]:
    """Each cell's `n`, `squares` and `variation`, as `outliers.beyond_scatter` takes them."""
    w, rate, noise = batch["w"], np.abs(np.nan_to_num(batch["rate"])), batch.spread(noise)
    typical = ratio(batch["w_w"], w) if "w_w" in batch else ratio(w, batch["n"])
    if not structure.power:
        # The noise may grow with the square of the mean.
        rate = np.maximum(rate, batch.spread(flat))
        noise = noise * ratio(rate, batch.spread(flat)) ** 2
    squares = ratio(squared_scores(batch, structure) * w, noise * batch["working"] * typical)
    # Observations of very unequal weight count as fewer, of the typical weight.
    return ratio(w, typical), squares, ratio(noise, typical * rate ** (2 - structure.power))


def _largest(cells: Shard, least_share: float = 0) -> Shard:
    """From `batches.highest`: the `outliers.largest` that have this share of the highest score."""
    if not len(score := cells["score"]):
        return cells
    portfolios = Segments(np.unique(cells["portfolio"], return_inverse=True)[1])
    score = score * (score > least_share * portfolios.spread(portfolios.max(score)))
    return batches.filtered(cells, outliers.largest(portfolios, score))


def _has_claim_free(batch: Batch) -> Mask:
    whole_cell: Mask = (batch["loss"] <= 0) & (batch["weight"] > 0)
    return whole_cell | (batch["free_w_w"] > 0) if "free_w_w" in batch else whole_cell
