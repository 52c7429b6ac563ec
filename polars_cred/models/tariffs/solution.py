"""What the tariffs' solver finds. Vectors have an entry for each portfolio, unless they say."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from polars_cred.models.tariffs.cells import Cells
from polars_cred.numerics.arrays import Array, Index, Vector

# A variance: the same for all portfolios, each one's own by its place, or None to be estimated.
Given = float | Vector | None


class Failure(IntEnum):
    NONE = 0
    # The effects use up the observations, and leave none to estimate the noise from.
    TOO_FEW = 1
    # Recoveries outweigh a level's claims.
    NEGATIVE = 2
    # The estimate of the noise falls towards 0 from sweep to sweep.
    NO_NOISE = 3


def each_portfolio(given: Given, cells: Cells) -> Vector:
    if isinstance(given, np.ndarray):
        return given[cells.places]
    return np.full(len(cells.places), np.nan if given is None else given, dtype=float)


def by_place(values: Vector, cells: Cells) -> Vector:
    """The reverse of `each_portfolio`."""
    given = np.full(cells.places.max() + 1, np.nan)
    given[cells.places] = values
    return given


@dataclass
class Estimate:
    """One term's."""

    # For each level.
    effect: Vector
    z: Vector
    # Whatever else the term keeps: for each level, and with a row for each portfolio.
    details: dict[str, Vector] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    # For each portfolio, a variance that the term carries from one sweep to the next.
    carried: Vector = field(init=False)
    # When the last sweep came to the term: all the terms' effects, and its levels' working sums.
    before: list[Vector] = field(init=False)
    weight: Vector = field(init=False)
    residual: Vector = field(init=False)


def variance_of(estimate: Estimate) -> Vector:
    """A shrunk factor's τ², and 0 where its estimate is negative or unknown."""
    return np.fmax(estimate.values["between"], 0)


@dataclass
class Solution:
    """NaN stands for a value that the data does not determine."""

    collective: Vector
    within: Vector
    terms: list[Estimate]
    # Whether a term can take up any change of the collective.
    level_is_free: bool = False
    iterations: Index = field(init=False)
    failure: Index = field(init=False)
    # Degrees of freedom that aliased fixed factors only seem to use.
    aliased: Index = field(init=False)
    # 1 where the fixed factors' totals force some cells to a rate of 0.
    boundary: Index = field(init=False)

    def __post_init__(self) -> None:
        counts = np.zeros((4, len(self.collective)), dtype=np.intp)
        self.iterations, self.failure, self.aliased, self.boundary = counts
