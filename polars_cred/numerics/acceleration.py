"""Fixed-point iteration, accelerated.

Anderson's method needs the fewest sweeps. But it seeks any place where the residual is small,
so it can stall where the plain iteration merely slows down, as when a variance is on its way to
0. SQUAREM only ever leaps the way the plain iteration goes, and takes over there.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from typing import TypeVar

import numpy as np

from polars_cred.numerics.arrays import Vector

T = TypeVar("T")
# Yields the state to step from, and is sent the result.
Method = Generator[Vector, Vector, Vector]

_MEMORY = 20
_PATIENCE = 10
_LONGEST_LEAP = 1.0


def fixed_point(
    step: Callable[[Vector], tuple[Vector, T]],
    state: Vector,
    tolerance: float,
    sweeps: Iterable[int],
) -> tuple[T, int]:
    """The by-product of the first step that moves no entry by `tolerance`, and its number.

    The state should be free of units. `sweeps` raises when it runs out.
    """
    method = _in_turn(state)
    state = next(method)
    for count in sweeps:
        result, product = step(state)
        if np.abs(result - state).max() < tolerance:
            return product, count
        state = method.send(result)
    raise AssertionError("`sweeps` ended without raising")


def _in_turn(state: Vector) -> Method:
    # Plain steps first, to head for the fixed point that attracts the iteration.
    state = yield state
    cycles = 2
    while True:
        state = yield from _anderson(state)
        state = yield from _squarem(state, cycles)
        cycles += 2


def _anderson(state: Vector) -> Method:
    """Go to the mix of recent results whose residuals cancel best. Return on a stall."""
    results, residuals = np.empty((2, _MEMORY, len(state)))
    gram = np.empty((_MEMORY, _MEMORY))
    result = yield state
    residual, state = result - state, result
    best, lengths = result, deque([_length(residual)], maxlen=_PATIENCE)
    count = 0
    while len(lengths) < _PATIENCE or lengths[-1] < 0.8 * lengths[0]:
        before, residual_before = result, residual
        result = yield state
        residual = result - state
        length, change = _length(residual), _length(residual - residual_before)
        if not (change > 0 and length < 10 * lengths[-1]):
            break
        if length < lengths[-1]:
            best = result
        lengths.append(min(length, lengths[-1]))

        slot, count = count % _MEMORY, count + 1
        used = min(count, _MEMORY)
        results[slot] = (result - before) / change
        residuals[slot] = (residual - residual_before) / change
        gram[slot, :used] = gram[:used, slot] = _products(residuals[:used], residuals[slot])
        mix = np.linalg.solve(
            gram[:used, :used] + 1e-13 * np.eye(used), _products(residuals[:used], residual)
        )
        leap = -_limited(_products(results[:used].T, mix.astype(float)))
        if _products((residual + leap)[None], residual)[0] < 0:
            # Against the plain iteration: towards a point that repels it, or off to infinity.
            return result
        state = result + leap
    return best


def _squarem(state: Vector, cycles: int) -> Method:
    """Varadhan and Roland's (2008): two steps, a leap along their parabola, and a third step."""
    reach = 1.0
    for _ in range(cycles):
        first = yield state
        second = yield first
        slope, bend = first - state, second - 2 * first + state
        stride = float(np.clip(_length(slope) / (_length(bend) or np.inf), 1, reach))
        leap = second + _limited(state + 2 * stride * slope + stride**2 * bend - second)
        third = yield leap
        state = third if np.isfinite(third).all() else second
        if stride == reach:
            reach *= 4
    return state


def _limited(leap: Vector) -> Vector:
    return leap / max(1.0, float(np.abs(leap).max()) / _LONGEST_LEAP)


# These use einsum, because BLAS threads would spin against Polars' own between the sweeps.


def _products(rows: Vector, vector: Vector) -> Vector:
    return np.asarray(np.einsum("ij,j->i", rows, vector))


def _length(vector: Vector) -> float:
    return float(np.sqrt(np.einsum("i,i", vector, vector)))
