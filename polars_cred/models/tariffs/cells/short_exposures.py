"""Sums for a dispersion that policies which end at a claim do not inflate.

Such a policy has a small weight w, and so a huge w (X − f)². Its w² (X − f)² is the square of its
claims less its expected claims, whose mean does not depend on when it ended. So where observations
are often claim-free, each counts in proportion to its weight once more. Cells that are far larger
than the claim-free ones cannot have been cut short, and count no more for their size.
"""

from dataclasses import replace

import numpy as np

from polars_cred.experience.layout import Layout
from polars_cred.experience.rules import loss, weight
from polars_cred.models.tariffs.cells.cells import REWEIGHTED, ObservationSums
from polars_cred.numerics.arrays import Mask
from polars_cred.numerics.segments import ratio
from polars_cred.shards.batches import Batch, add_columns, sums_by
from polars_cred.shards.store import Shard, Shards

# A cell counts in full from this many times Σ w² over the claim-free observations, over all the
# weight. For policies that is several terms of cover. Without claim-free observations it is 0.
_FULL = 10


def with_sums(layout: Layout) -> Layout:
    """Of the observations as they are fitted: capped, or relative to a base rate."""
    w, wx = (layout.sums["w"], layout.sums["wx"]) if "wx" in layout.sums else (weight, loss)
    sums = {"w_w": w * w, "w_loss": w * wx, "loss_loss": wx * wx, "free_w_w": w * w * (wx == 0)}
    return replace(layout, extras=sums)


def add_reweighted(shards: Shards, portfolios: int) -> bool:
    """Whether the sums were added. They are not if they would make no difference.

    Experience from an early release lacks what they need.
    """
    if not shards.only([0]).total(lambda shard: "free_w_w" in shard):
        return False
    free, total = sums_by(shards, "portfolio", portfolios, lambda b: [b["free_w_w"], b["w"]])
    limit = _FULL * ratio(free, total)

    def is_short(batch: Batch) -> Mask:
        return np.asarray(batch["w_w"] < batch.spread(limit) * batch["w"])

    def reweighted(batch: Batch) -> Shard:
        ww, w_loss, full, short = (
            batch["w_w"],
            batch["w_loss"],
            batch.spread(limit),
            is_short(batch),
        )
        mean = ratio(w_loss, ww)
        squares = np.maximum(batch["loss_loss"] - mean * w_loss, 0)
        found = ObservationSums(
            ratio(batch["w"], full), ratio(ww, full), mean, ratio(squares, full)
        )
        return {
            REWEIGHTED + name: new if short.all() else np.where(short, new, batch[name])
            for name, new in found._asdict().items()
        }

    if not shards.total(lambda shard: int(is_short(Batch.whole(shard)).sum())):
        return False
    add_columns(shards, reweighted)
    return True
