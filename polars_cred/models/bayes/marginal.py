"""Prior parameters by marginal likelihood, for all portfolios in step.

Each is the root of its score. With two unknown, the second is solved for each value of the first.
Without heterogeneity the likelihood keeps rising, and the search ends at a bound where z is tiny.
Parameters have an entry for each portfolio, and data one for each risk.
"""

from collections.abc import Callable

import numpy as np

from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.roots import root_between
from polars_cred.numerics.segments import Segments

Score = Callable[[Vector, Vector], Vector]
# How far beyond the data's own scale a parameter is sought, either way.
_REACH = 1e6


def poisson_gamma(
    risks: Segments, w: Vector, loss: Vector, shape: float | None, rate: float | None
) -> tuple[Vector, Vector]:
    each = risks.spread

    def by_shape(shape: Vector, rate: Vector) -> Vector:
        return risks.sum(_digamma_step(each(shape), loss) - np.log1p(w / each(rate)))

    def by_rate(shape: Vector, rate: Vector) -> Vector:
        return risks.sum((each(shape) * w - each(rate) * loss) / (each(rate) + w))

    mean = risks.sum(loss) / risks.sum(w)
    return _solve(by_shape, by_rate, shape, rate, _count_bounds(risks, loss), lambda s: s / mean)


def binomial_beta(
    risks: Segments, w: Vector, loss: Vector, a: float | None, b: float | None
) -> tuple[Vector, Vector]:
    # Few pairs of trials and successes are distinct, and digammas are dear.
    (owner, w, loss), count = np.unique([risks.owner, w, loss], axis=1, return_counts=True)
    pairs = Segments(owner.astype(np.intp))

    def score(own: Vector, both: Vector, events: Vector) -> Vector:
        steps = _digamma_step(pairs.spread(own), events) - _digamma_step(pairs.spread(both), w)
        return pairs.sum(count * steps)

    odds = pairs.sum(count * (w - loss)) / pairs.sum(count * loss)
    return _solve(
        lambda a, b: score(a, a + b, loss),
        lambda a, b: score(b, a + b, w - loss),
        a,
        b,
        _count_bounds(pairs, loss),
        lambda a: a * odds,
    )


def normal_normal(
    risks: Segments,
    w: Vector,
    x: Vector,
    squares: Vector,
    freedom: Vector,
    mean: float | None,
    prior_sd: float | None,
    sd: float | None,
) -> tuple[Vector, Vector, Vector]:
    # From each portfolio's first risk, so that equal risks are equal to the last digit.
    each, ones, origin = risks.spread, np.ones(risks.count), x[risks.starts]
    x = x - each(origin)

    def precision(between: Vector, within: Vector) -> Vector:
        return np.asarray(1 / (each(between) + each(within) / w))

    def centre(weights: Vector) -> Vector:
        return risks.mean(x, weights) if mean is None else mean - origin

    def surprise(between: Vector, within: Vector) -> Vector:
        p = precision(between, within)
        return np.asarray((p * (x - each(centre(p)))) ** 2 - p)

    def by_between(between: Vector, within: Vector) -> Vector:
        return risks.sum(surprise(between, within))

    def by_within(between: Vector, within: Vector) -> Vector:
        return risks.sum(surprise(between, within) / w) + (squares / within - freedom) / within

    spread, least = risks.sum((x - each(centre(w**0))) ** 2) / risks.sizes, -risks.max(-w)
    noise = sd**2 * ones if sd else squares / freedom
    noise = np.where(noise > 0, noise, np.maximum(1e-20 * spread * least, 1e-100))
    # Without any spread the noise falls to its bound too, and z must stay near 0 even so.
    lowest = noise / risks.max(w) / np.where(spread > 0, _REACH, _REACH**2)
    bounds = lowest, _REACH * (spread + noise / least)
    given = (None if value is None else value**2 for value in (prior_sd, sd))
    between, within = _solve(
        by_between, by_within, next(given), next(given), bounds, lambda _: noise
    )
    return origin + centre(precision(between, within)), between**0.5, within**0.5


def _count_bounds(risks: Segments, loss: Vector) -> tuple[Vector, Vector]:
    return np.full(risks.count, 1 / _REACH), _REACH * np.maximum(risks.max(loss), 1)


def _solve(
    by_first: Score,
    by_second: Score,
    first: float | None,
    second: float | None,
    bounds: tuple[Vector, Vector],
    guess_second: Callable[[Vector], Vector],
) -> tuple[Vector, Vector]:
    def best_second(first: Vector) -> Vector:
        if second is not None:
            return np.full_like(first, second)
        guess = guess_second(first)
        return _peak(lambda value: by_second(first, value), guess / _REACH, guess * _REACH, 3)

    if first is None:
        found = _peak(lambda value: by_first(value, best_second(value)), *bounds, 13)
    else:
        found = np.full_like(bounds[0], first)
    return found, best_second(found)


def _peak(score: Callable[[Vector], Vector], low: Vector, high: Vector, points: int) -> Vector:
    """Where the score first turns negative, or the bound towards which the likelihood rises."""
    rising, falling = np.full((2, len(low)), np.nan)
    for log in np.linspace(np.log(low), np.log(high), points):
        rises, open_ = score(np.exp(log)) > 0, np.isnan(falling)
        falling = np.where(open_ & ~rises & ~np.isnan(rising), log, falling)
        rising = np.where(open_ & rises, log, rising)
        if not np.isnan(falling).any():
            break
    rising = np.where(np.isnan(rising), np.log(low), rising)
    falling = np.where(np.isnan(falling), rising, falling)
    return np.exp(root_between(lambda log: score(np.exp(log)), rising, falling, 1e-13))


def _digamma_step(start: Vector, step: Vector) -> Vector:
    """ψ(start + step) − ψ(start), without the cancellation at a large `start`."""
    from scipy.special import digamma

    end, small = start + step, start < 1e3
    if small.all():
        return np.asarray(digamma(end) - digamma(start))
    series = np.log1p(step / start) + step / (2 * start * end) * (
        1 + (start + end) / (6 * start * end)
    )
    return np.where(small, digamma(end) - digamma(start), series) if small.any() else series
