"""A linear mixed model on its sums, with variances by restricted maximum likelihood (REML).

The effects f have the prior covariance G = Σ θ K, and the data give the information A and the score
b. Whatever has no prior, such as the overall level, has been projected out of both. With G = R R'
and I + R'A R = L L':

    f = R (L L')⁻¹ R'b        α = b − A f        P = A − A R (L L')⁻¹ R'A
    criterion = 2 ln det L − |L⁻¹R'b|²        its slope in θ = tr(P K) − α'K α
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Array, Mask, Vector

# Newton's step is taken once Fisher's would change no variance by more than this share of its scale.
_NEAR = 0.5


class Component(NamedTuple):
    """Some effects that are independent of all the others, and the parts of their covariance."""

    size: int
    names: tuple[str, ...]
    # A matrix for each name. None stands for one part, the identity.
    parts: Array | None

    def without(self, names: Sequence[str]) -> "Component":
        kept = [place for place, name in enumerate(self.names) if name not in names]
        parts = None if self.parts is None else self.parts[kept]
        return Component(self.size, tuple(self.names[place] for place in kept), parts)

    @property
    def averages(self) -> Vector:
        """Each part's average variance."""
        if self.parts is None:
            return np.ones(len(self.names))
        return np.asarray(np.einsum("ijj->i", self.parts) / self.size)

    def covariance(self, variances: Vector) -> Array:
        if self.parts is None:
            return np.asarray(variances.sum() * np.eye(self.size))
        return np.tensordot(variances, self.parts, 1)

    def root(self, variances: Vector) -> Any:
        """R, with at least one column."""
        from scipy import sparse
        from scipy.linalg.lapack import dpstrf

        if not (self.size and variances.any()):
            return np.zeros((self.size, 1))
        if self.parts is None:
            return sparse.diags_array(np.full(self.size, variances[0] ** 0.5))
        upper, order, rank, _ = dpstrf(self.covariance(variances))
        root = np.zeros((self.size, max(rank, 1)))
        root[order - 1, :rank] = np.triu(upper[:rank]).T
        return root

    def times(self, matrix: Array) -> Array:
        """Each part times the matrix."""
        if self.parts is None:
            return matrix[None][: len(self.names)]
        return np.asarray(self.parts @ matrix)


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
        """`variances` has a θ for each name of each component."""
        from scipy.linalg.lapack import dpotrf

        self.information, self.score = information, score
        self.components, self.variances = components, variances
        self.rows = slices_of([each.size for each in components])
        own = slices_of([len(each.names) for each in components])
        self._roots = [each.root(variances[at]) for each, at in zip(components, own, strict=True)]
        self._columns = slices_of([root.shape[1] for root in self._roots])
        self._reduced = self._whitened(information)
        square = self._whitened(self._reduced.T)
        np.einsum("ii->i", square)[:] += 1
        self._lower, failed = dpotrf(square.T, lower=True, overwrite_a=True)
        halfway = self._solved(self._whitened(score))
        self._coordinates = self._solved(halfway, transposed=True)
        self.criterion = np.inf
        if not failed:
            self.criterion = 2 * np.log(self._lower.diagonal()).sum() - halfway @ halfway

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
        slope = self._whitened(gradient + self.information @ (effects - self._coloured(start)))
        self._coordinates = start + self._solved(self._solved(slope - start), transposed=True)
        if rising is None:
            return self.effects
        move = self._solved(self._projection(rising), transposed=True)
        return self._coloured(self._coordinates + move)

    def contradiction(self, rising: Array) -> float:
        """How far the data are from effects that keep these constraints, as a chi-square."""
        return float(np.sum(self._projection(rising) ** 2))

    def _projection(self, rising: Array) -> Vector:
        """The shortest move to effects that keep the constraints, in standard errors."""
        from scipy.optimize import nnls

        if not len(rising) or (rising @ self.effects).min() >= 0:
            return np.zeros_like(self._coordinates)
        normals = self._solved(self._whitened(rising.T))
        normals /= np.maximum(np.linalg.norm(normals, axis=0), 1e-300)
        position = self._lower.T @ self._coordinates
        return np.asarray(normals @ nnls(normals, -position, maxiter=50 * len(rising))[0])

    def posterior(self) -> Iterator[tuple[Array, float]]:
        """For each component: its effects' covariance given the data, and its degrees of freedom."""
        for root, columns in zip(self._roots, self._columns, strict=True):
            inverse = self._inverse[columns.start :, columns]
            own = inverse.T @ inverse
            yield np.asarray(root @ (root @ own).T), max(float(len(own) - own.trace()), 0.0)

    @cached_property
    def slopes(self) -> Slopes:
        from scipy.linalg.blas import dtrmm

        explained = dtrmm(1.0, self._inverse, self._reduced.T, side=1, lower=True, trans_a=True)
        left = self.information - explained @ explained.T
        alpha = self.score - self.information @ self.effects
        pairs = list(zip(self.components, self.rows, strict=True))
        # For each part, the rows of K P that are not 0; and K α.
        products = [each.times(left[rows]) for each, rows in pairs]
        own = slices_of([len(each) for each in products])
        pulls = np.zeros((len(self.variances), len(alpha)))
        trace, expected = np.zeros(len(pulls)), np.zeros((len(pulls), len(pulls)))
        for one, (each, rows) in enumerate(pairs):
            pulls[own[one], rows] = each.times(alpha[rows])
            trace[own[one]] = np.einsum("ijj->i", products[one][:, :, rows])
            for other in range(one + 1):
                there, back = products[one][:, :, self.rows[other]], products[other][:, :, rows]
                block = np.tensordot(there, back, ([1, 2], [2, 1]))
                expected[own[one], own[other]], expected[own[other], own[one]] = block, block.T
        return Slopes(trace, pulls @ alpha, expected, 2 * pulls @ left @ pulls.T - expected)

    @cached_property
    def _inverse(self) -> Array:
        from scipy.linalg.lapack import dtrtri

        return np.asarray(dtrtri(self._lower, lower=True)[0])

    def _solved(self, values: Array, *, transposed: bool = False) -> Array:
        from scipy.linalg.lapack import dtrtrs

        return np.asarray(dtrtrs(self._lower, values, lower=True, trans=transposed)[0])

    def _whitened(self, values: Array) -> Array:
        """R' times them."""
        each = zip(self._roots, self.rows, strict=True)
        return np.concatenate([root.T @ values[rows] for root, rows in each])

    def _coloured(self, coordinates: Vector) -> Vector:
        """R times them."""
        each = zip(self._roots, self._columns, strict=True)
        return np.concatenate([root @ coordinates[columns] for root, columns in each])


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
        for length in 0.25 ** np.arange(6):
            tried = before.with_variances(np.maximum(before.variances + length * step, 0))
            if tried.criterion <= before.criterion + rounding:
                model = tried
                break
        if gain < enough or model is before:
            break
    return model, before


def rescaled(model: MixedModel, free: Mask) -> MixedModel:
    """Fellner and Schall's update. It finds the variances' orders of magnitude, and sets none to 0."""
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
    root = np.sqrt(np.maximum(np.abs(values), 1e-4))
    matrix = root[:, None] * directions.T
    best = nnls(matrix, matrix @ at - directions.T @ slope / root, maxiter=100 * len(at))[0]
    return np.asarray(best - at)


def slices_of(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
