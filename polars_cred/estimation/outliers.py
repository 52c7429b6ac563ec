"""Whether the variances hang on the largest few observations.

There are two signs. Estimated again without those observations, the variances give a z that moves
the prices by more than the fit's own standard errors. Or the observations are larger than a gamma
law can explain, and hold much of the noise. Only sums are at hand, so scatter beyond the usual is
taken for one observation.
"""

from dataclasses import dataclass

import numpy as np

from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio

FEW = 3
_MANY = 1_000
# An observation is large if its squared distance is this many times what the others' suggest.
_LARGE = 20
# Without the largest observations, at least this share of the within variance is taken to be left.
_LEAST_LEFT = 0.1
# The largest observations are unlikely below this chance, and matter from this share of the noise.
_CHANCE, _SHARE = 0.005, 0.1
# Only values at or near 0 can take a gamma law's variance past this many squared means.
MOST_VARIATION = 2.75


@dataclass(frozen=True)
class Risks:
    """The risks of all portfolios, or the levels of a tariff's factor."""

    portfolios: Segments
    n: Vector
    weight: Vector
    # How far each risk's mean is from the complement, and how far its estimate is.
    distance: Vector
    credited: Vector
    # The variance of the mean, as the risk's own observations show it.
    scatter: Vector
    # For each portfolio. The between variance may be negative.
    within: Vector
    between: Vector
    within_is_given: bool


def largest(portfolios: Segments, values: Vector) -> Mask:
    """The FEW largest positive values of each portfolio, or fewer if more than that are tied."""
    chosen = np.zeros(len(values), dtype=bool)
    if portfolios.count == 1 and len(values) > _MANY:
        top = np.argpartition(values, -2 * FEW)[-2 * FEW :]
        chosen[top] = largest(Segments(portfolios.owner[top]), values[top])
        return chosen
    for _ in range(FEW):
        rest = np.where(chosen, 0, values)
        more = chosen | (
            (rest >= portfolios.spread(portfolios.max(rest)) * (1 - 1e-9)) & (rest > 0)
        )
        chosen = np.where(portfolios.spread(portfolios.sum(more) <= FEW), more, chosen)
    return chosen


def few_could_decide(
    portfolios: Segments, weight: Vector, distance: Vector, within: Vector, between: Vector
) -> Mask:
    """False for the portfolios in which `deciding` cannot find any risk. This is far cheaper.

    Leaving out a few observations lowers the between variance by at most a share `fall`, and so
    lowers no z by more than that. In a large portfolio this moves the prices by less than their
    least possible errors.
    """
    squares, total = weight * distance**2, portfolios.sum(weight)
    signal = np.fmax(between, 0) * (total - ratio(portfolios.sum(weight**2), total))
    fall = np.minimum(ratio(2 * FEW * portfolios.max(squares), signal), 1)
    most_moved = fall**2 * portfolios.sum(squares)
    least_z_sum = (1 - fall) * ratio(total * between, portfolios.max(weight) * between + within)
    return np.asarray((between > 0) & (most_moved >= _LEAST_LEFT * within * (1 + least_z_sum)))


def deciding(risks: Risks) -> Mask:
    """The first sign: the risks whose largest observations decide their portfolio's variances."""
    portfolios, u, d = risks.portfolios, risks.weight, np.abs(risks.distance)
    # An observation's `size` is its w·distance², and its `shift` what it adds to its risk's mean.
    excess = np.maximum(risks.scatter * u - portfolios.spread(risks.within), 0)
    size, shift = excess * risks.n, np.minimum(np.sqrt(ratio(excess, u)), d)
    chosen = largest(portfolios, size) | largest(portfolios, u * (d**2 - (d - shift) ** 2))
    within, between = _without(risks, size * chosen, shift * chosen)
    usual = portfolios.spread(within) + ratio(u, risks.n) * portfolios.spread(between)
    chosen &= size > _LARGE * usual
    if not chosen.any():
        return chosen
    within, between = _without(risks, size * chosen, shift * chosen)

    before = _credibility(risks, risks.within, np.fmax(risks.between, 0))
    after = _credibility(risks, within, between)
    # A robust model may already credit less than z says.
    too_much = np.maximum(np.minimum(np.abs(risks.credited), before * d) - after * d, 0)
    # The squared errors allow for a between variance that is one standard error higher.
    higher = between + ratio(within * np.sqrt(2 * portfolios.sum(u > 0)), portfolios.sum(u))
    errors = within + higher * portfolios.sum(u * (1 - _credibility(risks, within, higher)))
    return np.asarray(chosen & portfolios.spread(portfolios.sum(u * too_much**2) > errors))


def beyond_scatter(n: Vector, squares: Vector, variation: Vector) -> Vector:
    """The square of each cell's largest observation: what its usual scatter cannot explain.

    Each cell has `n` observations. Their `squares` are about their fitted mean, in units of their
    variance, and `variation` is that variance over the squared mean.
    """
    others = np.maximum(n - 1, 0)
    return np.asarray(squares - others - 3 * np.sqrt(others * (2 + 6 * variation)))


def heavy_tailed(
    owner: Index, size: Vector, variation: Vector, count: Vector, total: Vector, has_zeros: Mask
) -> Mask:
    """The second sign, for each portfolio.

    The first three are of the `largest` cells by `beyond_scatter`: their portfolio, that size and
    their variation. `count` and `total` are each portfolio's sums of `n` and `squares`.
    """
    share = ratio(np.bincount(owner, size, len(total)), total)
    if not (suspect := share > _SHARE).any():
        return suspect
    from scipy.special import gammaincc

    # Without the largest, the noise is only this part of what it seemed. The smaller the sample,
    # the less that is to be trusted.
    left = np.minimum(ratio(total, count) * (1 - share), 1) * (1 + ratio(40, count))
    distance = np.sqrt(size * variation)
    most = np.where(has_zeros, 1e6, MOST_VARIATION)[owner]
    shape = 1 / np.clip(variation * left[owner], 1e-6, most)
    chance = gammaincc(shape, shape * (1 + distance))
    unlikely = np.bincount(owner, chance * count[owner] < _CHANCE, len(total)) > 0
    return np.asarray(suspect & unlikely)


def _without(risks: Risks, size: Vector, shift: Vector) -> tuple[Vector, Vector]:
    """The within and the between variance without the observations of these sizes and shifts."""
    portfolios, u, d = risks.portfolios, risks.weight, np.abs(risks.distance)
    members, within = portfolios.sum(u > 0), risks.within
    if not risks.within_is_given:
        lost = portfolios.sum(size * (1 - ratio(1, risks.n)))
        within = np.maximum(
            within - ratio(lost, portfolios.sum(risks.n) - members), _LEAST_LEFT * within
        )
    share = ratio(u, portfolios.spread(portfolios.sum(u)))
    spread = portfolios.sum(u * (1 - share) * (d**2 - (d - shift) ** 2))
    change = ratio(
        (members - 1) * (risks.within - within) - spread, portfolios.sum(u * (1 - share))
    )
    return within, np.fmax(risks.between + change, 0)


def _credibility(risks: Risks, within: Vector, between: Vector) -> Vector:
    signal = risks.weight * risks.portfolios.spread(between)
    return ratio(signal, signal + risks.portfolios.spread(within))
