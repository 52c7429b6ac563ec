"""Roots of a function of one number, for all portfolios in step."""

from collections.abc import Callable

import numpy as np

from polars_cred.numerics.arrays import Vector

_MOST_STEPS = 200


def root_between(
    function: Callable[[Vector], Vector], low: Vector, high: Vector, tolerance: Vector | float
) -> Vector:
    """Chandrupatla's (1997) mix of bisection and inverse quadratic interpolation.

    Where the function has the same sign at both ends, this gives the end where it is nearer 0.
    """
    a, b, fa, fb = low, high, function(low), function(high)
    share, open_ = np.full_like(low, 0.5), fa * fb < 0
    for _ in range(_MOST_STEPS):
        if not open_.any():
            break
        x = np.where(open_, a + share * (b - a), a)
        fx = function(x)
        # `a` is the newest point, `b` the other end of the bracket, and `c` the one given up.
        kept = (np.sign(fx) == np.sign(fa)) | ~open_
        c, fc = np.where(kept, a, b), np.where(kept, fa, fb)
        b, fb, a, fa = np.where(kept, b, a), np.where(kept, fb, fa), x, fx
        with np.errstate(all="ignore"):
            least = (tolerance + 4e-16 * np.abs(a)) / np.abs(b - a)
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            curve = fa / (fb - fa) * fc / (fb - fc)
            curve += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            smooth = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        open_ &= (least < 0.5) & (fa != 0)
        share = np.where(open_, np.clip(np.where(smooth, curve, 0.5), least, 1 - least), 0.0)
    return np.where(np.abs(fa) < np.abs(fb), a, b)
