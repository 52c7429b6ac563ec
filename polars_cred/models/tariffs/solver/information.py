"""One portfolio's Z'WZ in the joint step: for its nodes, and then for the other effects."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from polars_cred.numerics import design
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.numerics.blas import matmul
from polars_cred.numerics.mixed_model import slices_of


class Projection(NamedTuple):
    """The information with the other effects projected out."""

    # The nodes', over the noise.
    left: Array
    # The other effects' inverse information, and how they make up for a change of the nodes.
    inverse: Array
    to_others: Array


@dataclass(frozen=True)
class Information:
    matrix: Array
    # By factor, its levels' weights.
    weights: Mapping[int, Vector]

    @classmethod
    def of(
        cls,
        bases: Mapping[int, Basis],
        weights: Mapping[int, Vector],
        tables: Mapping[tuple[int, int], Array],
        cross: Array,
        free: Array,
    ) -> "Information":
        """`free` is that of the overall level and the slopes, and `cross` theirs with the nodes."""
        sizes = {index: int(basis.sizes[0]) for index, basis in bases.items()}
        *each, last = slices_of([*sizes.values(), len(free)])
        rows, matrix = dict(zip(bases, each, strict=True)), np.zeros((last.stop, last.stop))
        for index, basis in bases.items():
            if sizes[index]:
                matrix[rows[index], rows[index]] = basis.squares(weights[index])
        for (one, other), table in tables.items():
            if sizes.get(one) and sizes.get(other):
                matrix[rows[one], rows[other]] = own = table[: sizes[one], : sizes[other]]
                matrix[rows[other], rows[one]] = own.T
        matrix[last] = np.hstack([cross, free])
        matrix[:, last] = matrix[last].T
        return cls(matrix, weights)

    def projected(self, nodes: int, ridge: Vector, noise: float) -> Projection:
        """`ridge` has the other effects' prior precisions, times the noise."""
        cross = self.matrix[nodes:, :nodes]
        inverse = design.inverse_where_known(self.matrix[nodes:, nodes:] + np.diag(ridge))
        to_others = matmul(inverse, cross)
        left = matmul(cross.T, to_others)
        left -= self.matrix[:nodes, :nodes]
        left /= -noise
        return Projection(left, inverse, to_others)
