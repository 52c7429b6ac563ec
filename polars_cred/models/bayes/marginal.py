"""Prior parameters by marginal likelihood, for one portfolio.

Each is the root of its score. With two unknown, the second is solved for each value of the first.
Without heterogeneity the likelihood keeps rising, and the search ends at a bound where z is tiny.
"""

from collections.abc import Callable

import numpy as np

from polars_cred.numerics.arrays import Vector

Score = Callable[[float, float], float]
# How far beyond the data's own scale a parameter is sought, either way.
_REACH = 1e6


def poisson_gamma(
    w: Vector, loss: Vector, shape: float | None, rate: float | None
) -> tuple[float, float]:
    def by_shape(shape: float, rate: float) -> float:
        return float(np.sum(_digamma_step(shape, loss) - np.log1p(w / rate)))

    def by_rate(shape: float, rate: float) -> float:
        return float(np.sum((shape * w - rate * loss) / (rate + w)))

    top = _REACH * max(loss.max(), 1)
    return _solve(
        by_shape, by_rate, shape, rate, (1 / _REACH, top), lambda s: s * w.sum() / loss.sum()
    )


def binomial_beta(w: Vector, loss: Vector, a: float | None, b: float | None) -> tuple[float, float]:
    # Few pairs of trials and successes are distinct, and digammas are dear.
    (w, loss), count = np.unique([w, loss], axis=1, return_counts=True)

    def by_a(a: float, b: float) -> float:
        return float(np.sum(count * (_digamma_step(a, loss) - _digamma_step(a + b, w))))

    def by_b(a: float, b: float) -> float:
        return float(np.sum(count * (_digamma_step(b, w - loss) - _digamma_step(a + b, w))))

    odds = np.sum(count * (w - loss)) / np.sum(count * loss)
    return _solve(by_a, by_b, a, b, (1 / _REACH, _REACH * max(loss.max(), 1)), lambda a: a * odds)


def normal_normal(
    w: Vector,
    x: Vector,
    squares: float,
    freedom: float,
    mean: float | None,
    prior_sd: float | None,
    sd: float | None,
) -> tuple[float, float, float]:
    def centre(between: float, within: float) -> float:
        return float(np.average(x, weights=1 / (between + within / w))) if mean is None else mean

    def surprise(between: float, within: float) -> Vector:
        precision = 1 / (between + within / w)
        return (precision * (x - centre(between, within))) ** 2 - precision

    def by_between(between: float, within: float) -> float:
        return float(surprise(between, within).sum())

    def by_within(between: float, within: float) -> float:
        return float(np.sum(surprise(between, within) / w) + (squares / within - freedom) / within)

    spread = float(np.mean((x - centre(1, 0)) ** 2))
    noise = sd**2 if sd else squares / freedom or 1e-20 * spread * w.min() or 1e-100
    bounds = noise / w.max() / _REACH, _REACH * (spread + noise / w.min())
    given = (None if value is None else value**2 for value in (prior_sd, sd))
    between, within = _solve(
        by_between, by_within, next(given), next(given), bounds, lambda _: noise
    )
    return centre(between, within), between**0.5, within**0.5


def _solve(
    by_first: Score,
    by_second: Score,
    first: float | None,
    second: float | None,
    bounds: tuple[float, float],
    guess_second: Callable[[float], float],
) -> tuple[float, float]:
    def best_second(first: float) -> float:
        if second is not None:
            return second
        guess = guess_second(first)
        return _peak(lambda value: by_second(first, value), guess / _REACH, guess * _REACH, 3)

    if first is None:
        first = _peak(lambda value: by_first(value, best_second(value)), *bounds, 13)
    return first, best_second(first)


def _peak(score: Callable[[float], float], low: float, high: float, points: int) -> float:
    """Where the score first turns negative, or the bound towards which the likelihood rises."""
    from scipy.optimize import brentq

    def on_log_scale(log: float) -> float:
        return score(float(np.exp(log)))

    rising = None
    for log in np.linspace(np.log(low), np.log(high), points):
        if on_log_scale(log) > 0:
            rising = log
        elif rising is not None:
            return float(np.exp(brentq(on_log_scale, rising, log, xtol=1e-14)))
    return low if rising is None else high


def _digamma_step(start: float, step: Vector) -> Vector:
    """ψ(start + step) − ψ(start), without the cancellation at a large `start`."""
    from scipy.special import digamma

    end = start + step
    if start < 1e3:
        return np.asarray(digamma(end) - digamma(start))
    return np.log1p(step / start) + step / (2 * start * end) * (
        1 + (start + end) / (6 * start * end)
    )
