"""Anderson's acceleration of a fixed-point iteration."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
T = TypeVar("T")

_MEMORY = 20
# Plain steps first, so that the iteration heads for the fixed point that attracts it.
_WARM_UP = 2
_LONGEST_LEAP = 2.0


def fixed_point(
    step: Callable[[Vector], tuple[Vector, T]],
    state: Vector,
    tolerance: float,
    sweeps: Iterable[int],
) -> tuple[T, int]:
    """The by-product of the first step that moves no entry by `tolerance`, and its number.

    The next state is the combination of recent results whose residuals cancel best. The state
    should be free of units. `sweeps` raises when it runs out.
    """
    history = _History(len(state))
    for count in sweeps:
        result, product = step(state)
        residual = result - state
        if np.abs(residual).max() < tolerance:
            return product, count
        state = history.extrapolate(result, residual) if count >= _WARM_UP else result
    raise AssertionError("`sweeps` ended without raising")


class _History:
    def __init__(self, size: int) -> None:
        self._results, self._residuals = np.empty((2, _MEMORY, size))
        self._gram = np.empty((_MEMORY, _MEMORY))
        self._last: tuple[Vector, Vector] | None = None
        self._count = 0

    def extrapolate(self, result: Vector, residual: Vector) -> Vector:
        last, self._last = self._last, (result, residual)
        if last is None:
            return result
        if self._count and not np.sum(residual**2) < 4 * np.sum(last[1] ** 2):
            # The leap did harm: go on from the plain step before it.
            self._last, self._count = None, 0
            return last[0]
        change = residual - last[1]
        size = np.sqrt(np.sum(change**2))
        if not size > 0:
            return result
        slot = self._count % _MEMORY
        self._count += 1
        used = min(self._count, _MEMORY)
        self._results[slot], self._residuals[slot] = (result - last[0]) / size, change / size
        # einsum, because BLAS threads would spin against Polars' own between the sweeps.
        overlap = np.einsum("ij,j->i", self._residuals[:used], self._residuals[slot])
        self._gram[slot, :used] = self._gram[:used, slot] = overlap
        mix = np.linalg.solve(
            self._gram[:used, :used] + 1e-13 * np.eye(used),
            np.einsum("ij,j->i", self._residuals[:used], residual),
        )
        leap: Vector = np.einsum("i,ij->j", mix, self._results[:used])
        return result - leap / max(1.0, np.abs(leap).max() / _LONGEST_LEAP)
