"""Values between the levels of an ordered factor, for all portfolios at once."""

import numpy as np

from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.segments import ratio


def on_scale(position: Vector, shift: Vector | float) -> Vector:
    """The logarithm of the position plus the shift, or the position itself where that is NaN."""
    return np.where(np.isnan(shift), position, np.log(position + shift))


class Order:
    def __init__(self, portfolio: Index, position: Vector) -> None:
        """The levels, in the order of these two."""
        self._portfolio, self._position, self._grid = portfolio, position, np.unique(position)
        self._keys = self._key(portfolio, position)

    def _key(self, portfolio: Index, x: Vector) -> Index:
        return portfolio * (len(self._grid) + 1) + np.searchsorted(self._grid, x, "right")

    def around(self, portfolio: Index, x: Vector) -> tuple[Index, Index]:
        """The level at or below each x, and the one above. Beyond an end, both are the last."""
        first, after = (
            np.searchsorted(self._portfolio, portfolio, side) for side in ("left", "right")
        )
        above = np.searchsorted(self._keys, self._key(portfolio, x), "right")
        return np.clip(above - 1, first, after - 1), np.clip(above, first, after - 1)

    def between(self, portfolio: Index, x: Vector, shift: Vector) -> tuple[Index, Index, Vector]:
        """The same, and how far x lies from the one to the other. Each level has a `shift`."""
        below, above = self.around(portfolio, x)
        low, high = self._position[below], self._position[above]
        start, x, end = (
            on_scale(each, shift[below]) for each in (low, np.clip(x, low, high), high)
        )
        return below, above, ratio(x - start, end - start)

    def priced(
        self,
        effect: Vector,
        curve: Vector,
        portfolio: Index,
        x: Vector,
        shift: Vector,
        *,
        geometric: bool,
    ) -> Vector:
        """An unseen level's effect: the curve, kept between the effects of its two neighbours."""
        below, above, share = self.between(portfolio, x, shift)
        start, end = curve[below], curve[above]
        along = start ** (1 - share) * end**share if geometric else start + share * (end - start)
        ends = np.array([effect[below], effect[above]])
        kept = np.clip(along, ends.min(axis=0), ends.max(axis=0))
        # A value that was rounded on its way here can still be a level.
        return np.where(x == self._position[below], effect[below], kept)
