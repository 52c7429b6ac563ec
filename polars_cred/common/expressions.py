"""The formulas that every model shares, as Polars expressions."""

from collections.abc import Sequence

import polars as pl

from polars_cred.common import arguments

Operand = pl.Expr | str | float


def as_float(value: Operand) -> pl.Expr:
    """A name, an expression or a number as Float64: integer sums wrap, Decimal products round."""
    if isinstance(value, str):
        value = pl.col(value)
    return value.cast(pl.Float64) if isinstance(value, pl.Expr) else pl.lit(float(value))


def quotient(numerator: pl.Expr, denominator: pl.Expr) -> pl.Expr:
    """Null, not NaN, where the denominator is 0."""
    return pl.when(denominator != 0).then(numerator / denominator)


def weighted_mean(value: pl.Expr, weight: Operand) -> pl.Expr:
    x, w = as_float(value), as_float(weight)
    counts = x.is_not_null() & (w != 0)
    return quotient(pl.when(counts).then(x * w).sum(), pl.when(counts).then(w).sum())


def credibility_factor(weight: pl.Expr, k: Operand) -> pl.Expr:
    if not isinstance(k, pl.Expr | str):
        arguments.number("k", k, at_least=0, infinite=True)
    w = as_float(weight)
    return pl.when(w > 0).then(w / (w + as_float(k))).when(w == 0).then(0.0)


def blend(observed: pl.Expr, z: Operand, complement: Operand) -> pl.Expr:
    if not isinstance(z, pl.Expr | str):
        arguments.number("z", z, at_least=0, at_most=1)
    x, share, other = as_float(observed), as_float(z), as_float(complement)
    # A value whose share is 0 may be null: a new risk has nothing observed.
    own = pl.when(share.ne_missing(0.0)).then(x * share).otherwise(0.0)
    return own + pl.when(share.ne_missing(1.0)).then((1 - share) * other).otherwise(0.0)


def without_rounding(squares: pl.Expr, mean: pl.Expr, weight: pl.Expr) -> pl.Expr:
    """A sum of squares, or 0 where it is only the rounding of values that are all equal."""
    return pl.when(squares > weight * (1e-14 * mean) ** 2).then(squares).otherwise(0.0)


class Groups:
    """Aggregates broadcast back to the rows. Unlike a self-join, this reads the source once."""

    def __init__(self, keys: Sequence[str]) -> None:
        self.keys = list(keys)

    def over(self, aggregate: pl.Expr) -> pl.Expr:
        return aggregate.over(self.keys) if self.keys else aggregate

    def sum(self, value: pl.Expr) -> pl.Expr:
        return self.over(value.cast(pl.Float64).sum())

    def mean(self, value: pl.Expr, weight: pl.Expr) -> pl.Expr:
        """The weighted mean; null where there is no weight."""
        return quotient(self.sum(weight * value), self.sum(weight))
