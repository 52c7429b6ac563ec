"""Values between the levels of an ordered factor, for all portfolios at once."""

import numpy as np

from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.segments import ratio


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

    def along(self, values: Vector, portfolio: Index, x: Vector) -> Vector:
        """On a straight line between the levels on either side."""
        below, above = self.around(portfolio, x)
        start, end = self._position[below], self._position[above]
        share = ratio(np.clip(x, start, end) - start, end - start)
        return np.asarray(values[below] + share * (values[above] - values[below]))

    def priced(self, effect: Vector, curve: Vector, portfolio: Index, x: Vector) -> Vector:
        """An unseen level's effect: the curve, kept between the effects of its two neighbours."""
        ends = effect[np.array(self.around(portfolio, x))]
        return np.asarray(
            np.clip(self.along(curve, portfolio, x), ends.min(axis=0), ends.max(axis=0))
        )
