"""A linear mixed model on its sums, with variances by restricted maximum likelihood (REML).

The effects f have the prior covariance G = Σ θ K, and the data give the information A and the score
b. Whatever has no prior, such as the overall level, has been projected out of both. With G = R R'
and B = I + R'A R, the effects are f = R x, and with M = R⁻¹K R⁻ᵀ for each part:

    x = B⁻¹R'b        criterion = ln det B − x'B x        its slope in θ = tr((I − B⁻¹) M) − x'M x
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.blas import matmul
from polars_cred.numerics.components import Component

# Newton's step is taken once Fisher's would change no variance by over this times its scale.
_NEAR = 1.0
# The criterion counts as flat where its curvature is below this, in units of chance.
_FLAT = 1e-4


class Slopes(NamedTuple):
    """Of the criterion, in the variances."""

    # The slope is `trace` less `squares`.
    trace: Vector
    squares: Vector
    # Its second derivatives: as they are expected to be, and as they are.
    expected: Array
    observed: Array


class MixedModel:
    def __init__(
        self, information: Array, score: Vector, components: Sequence[Component], variances: Vector
    ) -> None:
        """`variances` has a θ for each name of each component. No component may be empty."""
        from scipy.linalg.lapack import dpotrf

        self.information, self.score = information, score
        self.components, self.variances = components, variances
        self._rows = slices_of([each.size for each in components])
        self._parts = slices_of([len(each.names) for each in components])
        self._roots = [
            each.root(variances[parts], information.diagonal()[rows])
            for each, parts, rows in zip(components, self._parts, self._rows, strict=True)
        ]
        # Only the lower half of B is worked out.
        square = np.empty(information.shape)
        for root, rows in zip(self._roots, self._rows, strict=True):
            square[rows, : rows.stop] = root.times(information[rows, : rows.stop], transposed=True)
        for root, rows in zip(self._roots, self._rows, strict=True):
            below = square[rows.start :, rows]
            below[:] = root.times(below.T, transposed=True).T
        np.einsum("ii->i", square)[:] += 1
        # B = U'U.
        self._upper, failed = dpotrf(square.T, overwrite_a=True)
        halfway = self._solved(self._whitened(score), transposed=True)
        self._coordinates, self.criterion = self._solved(halfway), np.inf
        if not failed:
            self.criterion = 2 * np.log(self._upper.diagonal()).sum() - halfway @ halfway

    def with_variances(self, variances: Vector) -> "MixedModel":
        return MixedModel(self.information, self.score, self.components, variances)

    @property
    def effects(self) -> Vector:
        return self._coloured(self._coordinates)

    def step(self, effects: Vector, gradient: Vector, rising: Array | None = None) -> Vector:
        """The effects after Newton's step from these, where the likelihood has this gradient.

        If the steps settle, they do so at the posterior mode even where A is out of date. The rows
        of `rising` are sums of effects that may not be negative.
        """
        start = self._coordinates
        slope = self._whitened(gradient + matmul(self.information, effects - self.effects)) - start
        self._coordinates = start + self._solved(self._solved(slope, transposed=True))
        if rising is None:
            return self.effects
        return self._coloured(self._coordinates + self._solved(self._projection(rising)))

    def contradiction(self, rising: Array) -> float:
        """How far the data are from effects that keep these constraints, as a chi-square."""
        return float(np.sum(self._projection(rising) ** 2))

    def _projection(self, rising: Array) -> Vector:
        """The shortest move to effects that keep the constraints, in standard errors."""
        from scipy.optimize import nnls

        broken = matmul(rising, self.effects)
        if not len(rising) or broken.min() >= 0:
            return np.zeros_like(self._coordinates)
        normals = self._solved(self._whitened(rising.T), transposed=True)
        # A component without variance has no effects, so it keeps its constraints.
        normals *= broken != 0
        normals /= np.maximum(np.linalg.norm(normals, axis=0), 1e-300)
        position = matmul(self._upper, self._coordinates)
        return matmul(normals, nnls(normals, -position, maxiter=50 * len(rising))[0])

    def posterior(self) -> Iterator[tuple[Array, float]]:
        """For each component: its effects' covariance given the data, and their freedom."""
        for place, root in enumerate(self._roots):
            explained = self._explained(place, place)
            covariance = root.times(root.times(np.eye(len(explained)) - explained).T)
            yield covariance, max(float(explained.trace()), 0.0)

    @cached_property
    def slopes(self) -> Slopes:
        x, count = self._coordinates, len(self.variances)
        trace, expected, pulls = (
            np.zeros(count),
            np.zeros((count, count)),
            np.zeros((count, len(x))),
        )
        for one, (root, own) in enumerate(zip(self._roots, self._parts, strict=True)):
            pulls[own, self._rows[one]] = root.parts_times(x[self._rows[one]])
            for other, theirs in enumerate(self._parts[: one + 1]):
                there = root.parts_times(block := self._explained(one, other))
                back = there if one == other else self._roots[other].parts_times(block.T)
                expected[own, theirs] = np.einsum("iab,jba->ij", there, back)
                expected[theirs, own] = expected[own, theirs].T
            trace[own] = np.einsum("ijj->i", there)
        halfway = self._solved(pulls.T, transposed=True)
        average = matmul(pulls, pulls.T) - matmul(halfway.T, halfway)
        return Slopes(trace, matmul(pulls, x), expected, 2 * average - expected)

    def _explained(self, one: int, other: int) -> Array:
        """A block of I − B⁻¹, on or below the diagonal."""
        block = -self._inverse[self._rows[one], self._rows[other]]
        return block if one != other else block + np.tril(block, -1).T + np.eye(len(block))

    @cached_property
    def _inverse(self) -> Array:
        """The lower half of B⁻¹."""
        from scipy.linalg.lapack import dpotri

        return np.asarray(dpotri(self._upper)[0].T)

    def _solved(self, values: Array, *, transposed: bool = False) -> Array:
        from scipy.linalg.lapack import dtrtrs

        return np.asarray(dtrtrs(self._upper, values, trans=transposed)[0])

    def _whitened(self, values: Array) -> Array:
        """R' times them."""
        each = zip(self._roots, self._rows, strict=True)
        return np.concatenate([root.times(values[rows], transposed=True) for root, rows in each])

    def _coloured(self, coordinates: Vector) -> Vector:
        """R times them, but exactly 0 for a component without variance."""
        each = zip(self._roots, self._rows, self._parts, strict=True)
        return np.concatenate(
            [root.times(coordinates[rows]) * self.variances[own].any() for root, rows, own in each]
        )


def likeliest(
    model: MixedModel, free: Mask, enough: float, most: int
) -> tuple[MixedModel, MixedModel]:
    """Search the `free` variances, until a step gains less than `enough` or for `most` steps.

    It gives the model at the end, and the one before the last step, whose `slopes` are at hand.
    """
    before = model
    for _ in range(most if free.any() else 0):
        before, (step, gain) = model, _step(model, free)
        if not gain > 0:
            break
        rounding = 1e-12 * abs(model.criterion) + 1e-9
        for length in 0.4 ** np.arange(8):
            tried = before.with_variances(np.maximum(before.variances + length * step, 0))
            if tried.criterion <= before.criterion + rounding:
                model = tried
                break
        if gain < enough or model is before:
            break
    return model, before


def rescaled(model: MixedModel, free: Mask) -> MixedModel:
    """Fellner and Schall's update, which finds the variances' magnitudes and sets none to 0."""
    trace, squares, _, _ = model.slopes
    change = np.divide(squares, trace, out=np.ones_like(trace), where=free & (trace > 0))
    return model.with_variances(model.variances * np.clip(change, 1e-3, 1e3))


def _step(model: MixedModel, free: Mask) -> tuple[Vector, float]:
    """A change of the variances that keeps them at 0 or more, and how much it should gain."""
    trace, squares, expected, observed = model.slopes
    slope, step = trace - squares, np.zeros(len(trace))
    moving = free & ((model.variances > 0) | (slope < 0)) & (expected.diagonal() > 0)
    if not moving.any():
        return step, 0.0
    # In these units, chance alone moves each variance by about 1.
    unit, own = expected.diagonal()[moving] ** -0.5, np.ix_(moving, moving)
    at, slope, square = model.variances[moving] / unit, slope[moving] * unit, np.outer(unit, unit)
    change = _bounded_step(expected[own] * square, slope, at)
    if np.all(np.abs(change) < _NEAR * trace[moving] * unit):
        change = _bounded_step(observed[own] * square, slope, at)
    step[moving] = change * unit
    # What is left of a variance that goes to 0 is rounding.
    step[moving] = np.where(at + change > 1e-12 * at, step[moving], -model.variances[moving])
    return step, float(-slope @ change)


def _bounded_step(curvature: Array, slope: Vector, at: Vector) -> Vector:
    """The minimum of a quadratic, as a change from `at` that leaves nothing below 0."""
    from scipy.optimize import nnls

    values, directions = np.linalg.eigh(curvature)
    # Where the criterion is flat or bends down, the step still goes downhill.
    root, along = np.sqrt(np.maximum(np.abs(values), _FLAT)), directions.T @ slope
    # Two parts may stand for each other, as the lines of age and cohort do beside a yearly trend.
    # Rounding would then move them for ever.
    along[(np.abs(values) < _FLAT) & (np.abs(along) < _FLAT / 10)] = 0
    matrix = root[:, None] * directions.T
    best = nnls(matrix, matrix @ at - along / root, maxiter=100 * len(at))[0]
    return np.asarray(best - at)


def slices_of(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
