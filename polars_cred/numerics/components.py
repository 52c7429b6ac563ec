"""The prior covariance G = Σ θ K of a mixed model, block by block, and its root R with G = R R'."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.blas import matmul

# Every effect has this share of the least noise as a variance of its own, so that R has an inverse.
_LEAST = 1e-8


class Component(NamedTuple):
    """Some effects that are independent of all the others, and the parts of their covariance."""

    size: int
    names: tuple[str, ...]
    # A matrix K for each name. None stands for one part, whose average variance is 1.
    parts: Array | None
    # That one part is the identity, unless its root is the Kronecker product of these two.
    sides: tuple[Array, Array] | None = None

    def without(self, names: Sequence[str]) -> "Component":
        kept = [place for place, name in enumerate(self.names) if name not in names]
        parts = None if self.parts is None else self.parts[kept]
        return self._replace(names=tuple(self.names[place] for place in kept), parts=parts)

    @property
    def averages(self) -> Vector:
        """Each part's average variance."""
        if self.parts is None:
            return np.ones(len(self.names))
        return np.asarray(np.einsum("ijj->i", self.parts) / self.size)

    def covariance(self, variances: Vector) -> Array:
        if self.parts is not None:
            return np.asarray(np.einsum("i,ijk->jk", variances, self.parts))
        if self.sides is None:
            return np.asarray(variances.sum() * np.eye(self.size))
        return np.asarray(variances.sum() * np.kron(*(side @ side.T for side in self.sides)))

    def root(self, variances: Vector, information: Vector) -> "ScaledRoot | CholeskyRoot":
        """`information` has what the data tell of each effect."""
        least = _LEAST / (information.max(initial=0) or 1)
        if self.parts is None:
            return ScaledRoot(self, variances.sum() + least)
        return CholeskyRoot(self.parts, self.covariance(variances), least)


class ScaledRoot(NamedTuple):
    """For one part, whose variance only scales the root."""

    component: Component
    variance: float

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        shape = values.shape
        if self.component.sides is not None and values.size:
            down, across = (side.T if transposed else side for side in self.component.sides)
            for side, other in [(down, across), (across, down)]:
                values = matmul(side, values.reshape(len(side), -1))
                values = values.reshape(len(side), len(other), -1).swapaxes(0, 1)
        return np.asarray(np.sqrt(self.variance) * values.reshape(shape))

    def parts_times(self, values: Array) -> Array:
        """For each part, R⁻¹K R⁻ᵀ times the values."""
        return np.asarray(values[None][: len(self.component.names)] / self.variance)


class CholeskyRoot:
    def __init__(self, parts: Array, covariance: Array, least: float) -> None:
        from scipy.linalg.lapack import dpotrf

        np.einsum("ii->i", covariance)[:] += max(least, 1e-13 * covariance.max(initial=0))
        self._parts, self._root = parts, dpotrf(covariance, lower=True)[0]

    def times(self, values: Array, *, transposed: bool = False) -> Array:
        return matmul(self._root.T if transposed else self._root, values)

    def parts_times(self, values: Array) -> Array:
        """For each part, R⁻¹K R⁻ᵀ times the values."""
        return matmul(self._whitened_parts, values).reshape(-1, *values.shape)

    @cached_property
    def _whitened_parts(self) -> Array:
        """One below the other."""
        from scipy.linalg.lapack import dtrtri

        inverse = dtrtri(self._root, lower=True)[0]
        each = [matmul(matmul(inverse, part), inverse.T) for part in self._parts]
        return np.array(each).reshape(-1, len(inverse))
