"""What the tariffs' solver is given, and what it finds. Vectors have an entry a portfolio."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from polars_cred.models.tariffs.cells import Cells
from polars_cred.numerics.arrays import Array, Index, Mask, Vector

# The between variance that gives z = 1.
FIXED = math.inf
# The same for all portfolios, each one's own, or None to be estimated.
Given = float | Vector | None


class Trouble(IntEnum):
    NONE = 0
    # The effects use up the observations, and leave none to estimate the noise from.
    TOO_FEW = 1
    # Recoveries outweigh a level's claims.
    NEGATIVE = 2


@dataclass(frozen=True)
class Variances:
    within: Given
    between: Sequence[Given]

    @property
    def fixed(self) -> list[int]:
        return [
            i for i, each in enumerate(self.between) if isinstance(each, float) and each == FIXED
        ]

    def among(self, portfolios: Mask) -> "Variances":
        return Variances(
            among(self.within, portfolios), [among(each, portfolios) for each in self.between]
        )


def among(given: Given, portfolios: Mask) -> Given:
    return given[portfolios] if isinstance(given, np.ndarray) else given


@dataclass
class Solution:
    """NaN stands for a value that the data does not determine."""

    collective: Vector
    within: Vector
    # For each factor. `effects` and `z` have an entry for each level.
    effects: list[Vector]
    z: list[Vector]
    between_raw: list[Vector]
    slopes: Array
    iterations: Index
    trouble: Index

    @classmethod
    def flat(cls, cells: Cells, given: Variances, collective: Vector, neutral: float) -> "Solution":
        def each(value: Given) -> Vector:
            return np.full(len(collective), np.nan if value is None else value, dtype=float)

        return cls(
            each(collective),
            each(given.within),
            [np.full(factor.size, neutral) for factor in cells.factors],
            [np.zeros(factor.size) for factor in cells.factors],
            [each(variance) for variance in given.between],
            np.zeros((len(collective), cells.design.shape[1])),
            *np.zeros((2, len(collective)), dtype=np.intp),
        )
