"""Sums for a dispersion that policies which end at a claim do not inflate.

Such a policy has a small weight w, and so a huge w (X − f)². Its w² (X − f)² is the square of its
claims less its expected claims, whose mean does not depend on when it ended. So where observations
are often claim-free, each counts in proportion to its weight once more. Cells that are far larger
than the claim-free ones cannot have been cut short, and count no more for their size.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import loss, weight
from polars_cred.models.tariffs.cells import Sums
from polars_cred.numerics.segments import Segments, ratio

# A cell counts in full from this many times Σ w² over the claim-free observations, over all the
# weight. For policies that is several terms of cover. Without claim-free observations it is 0.
_FULL = 10


def with_sums(layout: Layout) -> Layout:
    """Of the observations as they are fitted: capped, or relative to a base rate."""
    w, wx = (layout.sums["w"], layout.sums["wx"]) if "wx" in layout.sums else (weight, loss)
    sums = {"w_w": w * w, "w_loss": w * wx, "loss_loss": wx * wx, "free_w_w": w * w * (wx == 0)}
    return replace(layout, extras=sums)


def reweighted(frame: pl.DataFrame, portfolios: Segments, plain: Sums) -> Sums | None:
    """None if it would make no difference, or the experience is too old to have the sums."""
    if "free_w_w" not in frame:
        return None
    ww, w_loss, loss_loss, free = (
        frame[name].to_numpy() for name in ("w_w", "w_loss", "loss_loss", "free_w_w")
    )
    full = portfolios.spread(_FULL * ratio(portfolios.sum(free), portfolios.sum(plain.weight)))
    short = ww < full * plain.weight
    if not short.any():
        return None
    mean = ratio(w_loss, ww)
    squares = np.maximum(loss_loss - mean * w_loss, 0)
    found = ratio(plain.weight, full), ratio(ww, full), mean, ratio(squares, full)
    if short.all():
        return Sums(*found)
    return Sums(*(np.where(short, new, old) for new, old in zip(found, plain, strict=True)))
