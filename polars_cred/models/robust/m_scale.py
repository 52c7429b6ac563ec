"""Künsch's (1992) M-estimator of scale, exactly: by a sort and running sums.

T solves Σ w χ(X/T) = 0, with χ(y) = max(−c₁, min(y − 1, c₂)). That is, T is the weighted mean of
the observations once they are truncated to [(1 − c₁)T, (1 + c₂)T].
"""

import math

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Operand, as_float, quotient

# Sums of weights that agree this closely are taken as equal, as lemma 3.1's cases need.
TIE = 1e-12


def check_constants(c1: float, c2: float) -> None:
    arguments.number("c1", c1, above=0, at_most=1)
    arguments.number("c2", c2, above=0, infinite=True)


def m_scale(value: pl.Expr, c1: float, c2: float, weight: Operand | None) -> pl.Expr:
    """Null where there is no observation, or one that is negative or not finite."""
    check_constants(c1, c2)
    x = as_float(value)
    w = x.is_not_null().cast(pl.Float64) * (1.0 if weight is None else as_float(weight))
    counts = (x.is_not_null() & (w != 0)).fill_null(False)
    x, w = x.filter(counts), w.filter(counts)
    valid = (x.is_finite() & w.is_finite() & (x >= 0) & (w > 0)).all() & counts.any()
    scale = _scale_of_sorted(x.sort(), w.sort_by(x), c1, c2)
    return pl.when(valid).then(scale)


def _scale_of_sorted(x: pl.Expr, w: pl.Expr, c1: float, c2: float) -> pl.Expr:
    """T of ascending values `x` with positive weights `w`."""
    if c2 == math.inf and c1 == 1:
        return quotient((x * w).sum(), w.sum())
    root = _root_truncating_above(x, w, c2) if c1 == 1 else _root(x, w, c1, c2)
    if c2 == math.inf:
        return root
    # The solutions are an interval if the values split into a lower and an upper part whose χ
    # cancel, and all are truncated. Its midpoint is taken.
    tied = (w.cum_sum() * (c1 + c2) - w.sum() * c2).abs() <= TIE * w.sum()
    below = x.filter(tied).min()
    left = below / (1 - c1) if c1 < 1 else pl.when(below == 0).then(below)
    right = x.filter(tied.shift()).min() / (1 + c2)
    return pl.when(left < right).then((left + right) / 2).otherwise(root)


def _root_truncating_above(x: pl.Expr, w: pl.Expr, c2: float) -> pl.Expr:
    """Equation (3.1) for every number of truncated values. With c₁ = 1 the least is the root."""
    divisor = w.cum_sum() * (1 + c2) - w.sum() * c2
    return ((x * w).cum_sum() / divisor).filter(divisor > TIE * w.sum()).min()


def _root(x: pl.Expr, w: pl.Expr, c1: float, c2: float) -> pl.Expr:
    """Σ w χ(X/t) = inside/t − divisor, and both change only where t passes a value's two limits."""
    if c2 == math.inf:
        # Only values below are truncated, and the greatest of (3.1)'s candidates is the root.
        rest = w.cum_sum(reverse=True)
        return ((x * w).cum_sum(reverse=True) / (c1 * w.sum() + (1 - c1) * rest)).max()
    limits = (x / (1 + c2)).append(x / (1 - c1))
    inside = (x * w).append(-x * w).sort_by(limits, maintain_order=True).cum_sum()
    steps = (w * (1 + c2)).append(-w * (1 - c1)).sort_by(limits, maintain_order=True)
    divisor = steps.cum_sum() - c2 * w.sum()
    # The root lies in the first stretch that ends with the sum at or below 0.
    ends = limits.sort().shift(-1)
    crosses = (ends > 0) & (divisor > TIE * w.sum()) & (inside <= divisor * ends * (1 + TIE))
    return (inside / divisor).filter(crosses).first().clip(lower_bound=0).fill_null(0.0)
