"""What can be wrong with time itself: periods that move all risks together, and coded dates."""

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import ratio

# Common moves are real below this chance, and matter from this share of the squared errors.
_CHANCE, _SHARE = 0.001, 0.1


def move_together(
    cells: pl.DataFrame, precision: Vector, surprise: Vector, within: Vector, error: Vector
) -> Mask:
    """For each portfolio. Under the model, the cells' surprises are independent.

    Each has the variance `within`/`precision`, and `error` is a typical estimate's squared error.
    """
    from scipy.special import chdtrc

    q, e = pl.col("q"), pl.col("e")
    periods = (
        cells.lazy()
        .select("portfolio", "time", q=pl.Series(precision), e=pl.Series(surprise))
        .with_columns(qe=q * e, qq=q * q, qqe=q * q * e, qqee=(q * e) ** 2)
        .group_by("portfolio", "time")
        .agg(pl.sum("q", "qe", "qq", "qqe", "qqee"), pl.len())
        .filter(pl.col("len") > 1)
        .collect(engine="streaming")
    )
    owner, total, qe, qq, qqe, qqee = (
        periods[name].to_numpy() for name in ("portfolio", "q", "qe", "qq", "qqe", "qqee")
    )
    move = qe / total
    # Large claims can make a period noisier than the model says.
    noise = np.maximum(within[owner] * total, qqee - 2 * move * qqe + move**2 * qq) / total**2

    def summed(values: Vector) -> Vector:
        return np.bincount(owner, values, len(within)).astype(float)

    count = summed(np.ones_like(move))
    real = chdtrc(np.maximum(count, 1), summed(ratio(move**2, noise))) < _CHANCE
    size = ratio(summed(total * (move**2 - noise)), summed(total))
    return np.asarray(real & (count > 1) & (size > _SHARE * error))


def coded_as(periods: pl.Series) -> str | None:
    """What whole numbers such as 202412 look like, if that makes some steps far too long."""
    if not periods.dtype.is_numeric():
        return None
    codes = periods.unique().sort().cast(pl.Float64).to_numpy()
    if len(codes) < 2 or (codes % 1).any() or codes[0] < 19_000 or codes[-1] > 22_000_000:
        return None
    for name, digits, parts in [("quarter", 1, 4), ("month", 2, 12), ("day", 4, 1231)]:
        year, part = np.divmod(codes, 10**digits)
        valid = (year >= 1900) & (year <= 2200) & (part >= 1) & (part <= parts)
        # Within one year, or at the same date of each, the codes count evenly.
        larger = codes // (100 if name == "day" else 10**digits)
        if valid.all() and larger[0] < larger[-1] and part.min() < part.max():
            return name
    return None
