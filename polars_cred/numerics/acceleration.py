"""Fixed-point iteration, accelerated, for many portfolios in step.

Anderson's method needs the fewest sweeps. But it seeks any place where the residual is small,
so it can stall where the plain iteration merely slows down, as when a variance is on its way to
0. SQUAREM only ever leaps the way the plain iteration goes, and takes over there. Each portfolio
changes between the two by itself. Where the plain iteration itself goes round in circles, as a
variance and a dispersion can, its steps are shortened until it spirals in.
"""

from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.segments import Segments, ratio

T = TypeVar("T")
# From a state to the next one, and a by-product.
Step = Callable[[Vector], tuple[Vector, T]]

_MEMORY = 20
_PATIENCE = 10
_LONGEST_LEAP = 1.0
# So many steps are looked at together, to see whether they go round in circles.
_LAP = 30
# Sweeping fewer portfolios pays once they are this share of those in hand.
_STRAGGLERS = 0.25


class FixedPoint(NamedTuple, Generic[T]):
    product: T
    iterations: Index
    settled: Mask


def fixed_point(
    step_for: Callable[[Mask], Step[T]],
    state: Vector,
    owner: Index,
    tolerance: Vector | float,
    sweeps: Iterable[int],
) -> FixedPoint[T]:
    """Iterate each portfolio until a step moves none of its entries by `tolerance`.

    `owner` is each entry's portfolio, and `step_for` gives the step of some of the portfolios, on
    their entries alone. The state should be free of units.
    """
    state, moving = state.copy(), np.ones(owner.max() + 1, dtype=bool)
    iterations, chosen = np.zeros(len(moving), dtype=np.intp), moving.copy()
    whole, limit = step_for(chosen), np.broadcast_to(tolerance, moving.shape)
    step, entries, method = whole, chosen[owner], _InTurn(owner)
    for count in sweeps:
        if moving.sum() <= _STRAGGLERS * chosen.sum():
            chosen, entries = moving.copy(), moving[owner]
            step, method = step_for(chosen), _InTurn((chosen.cumsum() - 1)[owner[entries]])
        result, product = step(state[entries])
        iterations[moving] = count
        state[entries], moving[chosen] = method.advance(state[entries], result, limit[chosen])
        if not moving.any():
            break
    return FixedPoint(product if chosen.all() else whole(state)[1], iterations, ~moving)


class _InTurn:
    def __init__(self, owner: Index) -> None:
        self._order = np.argsort(owner, kind="stable")
        self._entries = entries = Segments(owner[self._order])
        self._anderson, self._squarem = _Anderson(entries), _Squarem(entries)
        self._brake, self._started = _Brake(entries), False

    def advance(self, state: Vector, result: Vector, tolerance: Vector) -> tuple[Vector, Mask]:
        """The state to step from next, and which portfolios still move. The others stay put."""
        state, result, entries = state[self._order], result[self._order], self._entries
        moving = ~(entries.max(np.abs(result - state)) < tolerance)
        following = result = self._brake.applied(state, result)
        # A plain step first, to head for the fixed point that attracts the iteration.
        if self._started and moving.any():
            leaping = self._squarem.running & moving
            following, stalled = self._anderson.advance(state, result, moving & ~leaping)
            if leaping.any():
                leap = self._squarem.advance(state, result, leaping)
                following = np.where(entries.spread(leaping), leap, following)
            self._squarem.start(stalled)
        self._started = True
        unsorted = np.empty_like(state)
        unsorted[self._order] = np.where(entries.spread(moving), following, state)
        return unsorted, moving


class _Brake:
    """Halve the steps after each lap that gained little, and whose steps mostly cancelled."""

    def __init__(self, entries: Segments) -> None:
        self._entries, self._count = entries, 0
        self._share, self._path = np.ones(entries.count), np.zeros(entries.count)
        self._least, self._least_before = np.full((2, entries.count), np.inf)
        self._net = np.zeros(len(entries.owner))

    def applied(self, state: Vector, result: Vector) -> Vector:
        entries, residual = self._entries, result - state
        length = _length(entries, residual)
        self._net, self._path = self._net + residual, self._path + length
        self._least, self._count = np.fmin(self._least, length), self._count + 1
        if self._count % _LAP == 0:
            stuck = self._least > 0.5 * self._least_before
            self._share[stuck & (_length(entries, self._net) < 0.3 * self._path)] /= 2
            self._net, self._path = 0 * self._net, 0 * self._path
            self._least_before, self._least = self._least, np.full_like(length, np.inf)
        share = entries.spread(self._share)
        return np.where(share < 1, state + share * residual, result)


class _Anderson:
    """Go to the mix of recent results whose residuals cancel best, until that stalls."""

    def __init__(self, entries: Segments) -> None:
        self._entries, size, count = entries, len(entries.owner), entries.count
        self._results, self._residuals = np.zeros((2, _MEMORY, size))
        self._result, self._residual, self._best = np.zeros((3, size))
        self._gram = np.zeros((count, _MEMORY, _MEMORY))
        self._held = np.zeros((count, _MEMORY), dtype=bool)
        # The least residual so far, at each of the last few steps.
        self._lengths = np.full((_PATIENCE, count), np.inf)
        self._running, self._count = np.zeros(count, dtype=bool), 0

    def advance(self, state: Vector, result: Vector, active: Mask) -> tuple[Vector, Mask]:
        """The next state, and which of the active portfolios have stalled."""
        entries, residual = self._entries, result - state
        spread, fresh = entries.spread, active & ~self._running
        self._held[fresh], self._lengths[:, fresh] = False, np.inf
        length, least = _length(entries, residual), self._lengths[-1]
        change = _length(entries, residual - self._residual)
        mixing = active & ~fresh & (change > 0) & (length < 10 * least)
        self._best = np.where(spread(fresh | (mixing & (length < least))), result, self._best)
        self._lengths = np.vstack([self._lengths[1:], np.fmin(length, least)])

        leap = self._leap(result, residual, change, mixing) if mixing.any() else 0 * result
        self._result, self._residual = result, residual
        # Against the plain iteration: towards a point that repels it, or off to infinity.
        against = mixing & (entries.sum((residual + leap) * residual) < 0)
        gaining = mixing & ~against & (self._lengths[-1] < 0.8 * self._lengths[0])
        self._running = fresh | gaining
        following = np.where(spread(gaining), result + leap, self._best)
        return np.where(spread(against), result, following), active & ~self._running

    def _leap(self, result: Vector, residual: Vector, change: Vector, mixing: Mask) -> Vector:
        entries, slot = self._entries, self._count % _MEMORY
        self._count += 1
        used, inside = min(self._count, _MEMORY), entries.spread(mixing)
        size = entries.spread(np.where(mixing, change, 1.0))
        self._results[slot] = np.where(inside, result - self._result, 0) / size
        self._residuals[slot] = np.where(inside, residual - self._residual, 0) / size
        self._held[:, slot] = mixing
        residuals, held = self._residuals[:used], self._held[:, :used] & mixing[:, None]
        products = _products(entries, residuals, self._residuals[slot])
        self._gram[:, slot, :used] = self._gram[:, :used, slot] = products
        gram = self._gram[:, :used, :used] * (held[:, :, None] & held[:, None, :])
        target = np.where(held, _products(entries, residuals, residual), 0)
        mix = np.linalg.solve(gram + 1e-13 * np.eye(used), target[:, :, None])[:, :, 0]
        mixed = np.einsum("ij,ij->j", self._results[:used], entries.spread(mix.T, axis=1))
        return -_limited(entries, mixed)


class _Squarem:
    """Varadhan and Roland's (2008): two steps, a leap along their parabola, and a third step."""

    def __init__(self, entries: Segments) -> None:
        self._entries = entries
        self._two_back, self._one_back = np.zeros((2, len(entries.owner)))
        self._cycles, self._steps_left = np.zeros((2, entries.count), dtype=np.intp)
        self._reach = np.ones(entries.count)

    @property
    def running(self) -> Mask:
        return self._steps_left > 0

    def start(self, stalled: Mask) -> None:
        self._cycles[stalled] += 2
        self._steps_left[stalled], self._reach[stalled] = 3 * self._cycles[stalled], 1.0

    def advance(self, state: Vector, result: Vector, active: Mask) -> Vector:
        entries, origin = self._entries, self._two_back
        leaps = active & (self._steps_left % 3 == 2)
        slope, bend = state - origin, result - 2 * state + origin
        stride = np.clip(ratio(_length(entries, slope), _length(entries, bend)), 1, self._reach)
        self._reach[leaps & (stride == self._reach)] *= 4
        each = entries.spread(stride)
        leap = _limited(entries, origin + 2 * each * slope + each**2 * bend - result)
        result = np.where(entries.spread(entries.any(~np.isfinite(result))), self._one_back, result)
        self._two_back, self._one_back = state, result
        self._steps_left[active] -= 1
        return np.where(entries.spread(leaps), result + leap, result)


def _limited(entries: Segments, leap: Vector) -> Vector:
    return np.asarray(leap / entries.spread(np.fmax(1, entries.max(np.abs(leap)) / _LONGEST_LEAP)))


def _products(entries: Segments, rows: Array, vector: Vector) -> Array:
    """For each portfolio, each row times the vector."""
    if entries.count == 1:
        # Not BLAS, whose threads would spin against Polars' own between the sweeps.
        return np.asarray(np.einsum("ij,j->i", rows, vector))[None]
    return entries.sum(rows * vector, axis=1).T


def _length(entries: Segments, vector: Vector) -> Vector:
    return np.sqrt(entries.sum(vector**2))
