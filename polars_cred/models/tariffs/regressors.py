"""Numbers with one common slope each.

To the solver they are one more factor, the last, with a level for each combination of their
values. Its effects are held to a line, or to the exponential of one.
"""

import numpy as np

from polars_cred.models.tariffs.cells import Cells, an_example_of
from polars_cred.numerics.arrays import Array, Vector

# A step of Newton's method may change no cell's logarithm by more than this.
_LONGEST_STEP = 2.0


class Slopes:
    def __init__(self, cells: Cells) -> None:
        factor = cells.factors[-1]
        self._levels, self._design = factor.levels, cells.design[an_example_of(factor)]

    def step(
        self, weight: Vector, residual: Vector, *, free_level: bool, limited: bool
    ) -> tuple[Vector, Vector]:
        """Newton's step from the levels' working sums: on their effects, and on the collective."""
        levels, centre = self._levels, np.zeros((self._levels.count, self._design.shape[1]))
        if free_level:
            centre = levels.mean(self._design, weight[:, None])
        change = self._least_squares(self._design - levels.spread(centre), weight, residual)
        if limited:
            change /= np.maximum(levels.max(np.abs(self._line(change))) / _LONGEST_STEP, 1)[:, None]
        return self._line(change), -np.sum(centre * change, axis=1)

    def of(self, linked: Vector) -> Array:
        """The slopes of effects that lie on a line."""
        return self._least_squares(self._design, np.ones_like(linked), linked)

    def _line(self, slopes: Array) -> Vector:
        return np.asarray(np.sum(self._design * self._levels.spread(slopes), axis=1))

    def _least_squares(self, design: Array, weight: Vector, weighted: Vector) -> Array:
        gram = self._levels.sum(weight[:, None, None] * design[:, :, None] * design[:, None, :])
        # A regressor that is constant, or a copy of another, leaves it singular.
        inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
        return np.asarray(
            np.einsum("pij,pj->pi", inverse, self._levels.sum(design * weighted[:, None]))
        )
