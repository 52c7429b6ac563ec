"""Where a curve or a table has its knots, and their prior. See docs/models/solver.md.

The functions here are for one portfolio. A value's `share` is how far it lies along the range, on
the factor's scale.
"""

from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.components import Component
from polars_cred.numerics.ordering import on_scale

# The logarithm must bring the values this much nearer to even spacing.
_MORE_EVEN = 0.1
# The stretch of the range at its start is this many times that at its end.
_EARLY = 50
# Knots count as crowded if one lies this far from where even spacing would put it.
_CROWDED = 0.3


def log_shift(values: Vector) -> float:
    """What is added to these distinct values before their logarithm is taken. NaN: take none."""
    if len(values) < 3:
        return np.nan
    # A lowest value of 0 or less is moved up to the size of the gap above it.
    shift = 0.0 if values[0] > 0 else float(values[1] - 2 * values[0])
    ranks = np.linspace(0, 1, len(values))
    plain, logged = (np.abs(shares(values, each) - ranks).max() for each in (np.nan, shift))
    return shift if logged < plain - _MORE_EVEN else np.nan


def shares(values: Vector, shift: float) -> Vector:
    scaled = on_scale(values, shift)
    return np.asarray((scaled - scaled[0]) / ((scaled[-1] - scaled[0]) or 1))


def early(share: Vector) -> Vector:
    """The shares of a range that is stretched at its start."""
    return np.asarray(np.log1p(_EARLY * share) / np.log1p(_EARLY))


def knots_among(share: Vector, weight: Vector, most: int) -> Index:
    """All the values, or those at equal steps of the mean of their share and the running weight."""
    if len(share) <= most:
        return np.arange(len(share))
    running = np.cumsum(weight) - weight / 2 - weight[0] / 2
    # Rounded, so that equal steps stay equal however the weights were summed.
    along = np.round((share + running / running[-1]) / 2, 9)
    nearest = np.interp(np.linspace(0, 1, most), along, np.arange(len(share)))
    return np.unique(np.floor(nearest + 0.5 + 1e-4).astype(np.intp))


def curve_parts(share: Vector, values: int) -> dict[str, Array]:
    """The smooth parts of the covariance of a curve's knots, for a factor with so many values.

    A variance of `line` is that of the rise over the whole range, and one of `walk` that of the
    step from one value to the next. The other two parts have an average variance of 1.
    """
    parts = {"line": _centred(np.outer(share, share)) * (1 - 1 / values) ** 2}
    parts["walk"] = _centred(np.minimum.outer(share, share)) * (values - 1)
    if len(share) > 3:
        lesser, greater = np.minimum.outer(share, share), np.maximum.outer(share, share)
        straight = np.linalg.qr(np.column_stack([np.ones_like(share), share]))[0]
        beside = np.eye(len(share)) - straight @ straight.T
        parts["bend"] = _scaled(beside @ (lesser**2 * (3 * greater - lesser) / 6) @ beside)
        # Where even the knots crowd together, as between two long tails, change is fast there.
        ranks = np.linspace(0, 1, len(share))
        crowd = values > len(share) and np.abs(share - ranks).max() > _CROWDED
        parts["early"] = _scaled(
            _centred(np.minimum.outer(*[ranks if crowd else early(share)] * 2))
        )
    return parts


class TableSide(NamedTuple):
    # Each node's weight, and its share if the nodes have an order.
    weight: Vector
    share: Vector | None

    def own_root(self) -> Array:
        """The root of the covariance of independent nodes, less their weighted mean."""
        centring = np.eye(len(self.weight)) - self.weight / self.weight.sum()
        return np.asarray(centring / np.sqrt(np.sum(centring**2) / len(centring) or 1))

    def parts(self) -> tuple[Array, Array]:
        """The covariances of such nodes and of a smooth pattern, whose weighted mean is 0 too."""
        root = self.own_root()
        own = root @ root.T
        if self.share is None:
            return own, own
        return own, _scaled(_centred(np.minimum.outer(*[early(self.share)] * 2), self.weight))


def table_prior(down: TableSide, across: TableSide) -> Component:
    """The table's cells are numbered row by row. It cannot take either factor's own effect."""
    size = len(down.weight) * len(across.weight)
    if all(side.share is None or len(side.share) < 3 for side in (down, across)):
        return Component(size, ("own",), None, (down.own_root(), across.own_root()))
    parts = [np.kron(*both) for both in zip(down.parts(), across.parts(), strict=True)]
    return Component(size, ("own", "pattern"), np.array(parts))


def _centred(covariance: Array, weight: Vector | None = None) -> Array:
    weight = np.ones(len(covariance)) if weight is None else weight
    centring = np.eye(len(covariance)) - weight / weight.sum()
    return np.asarray(centring @ covariance @ centring.T)


def _scaled(covariance: Array) -> Array:
    return np.asarray(covariance / (covariance.diagonal().mean() or 1))
