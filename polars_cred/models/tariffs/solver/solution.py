"""What the tariffs' solver finds. Vectors have an entry for each portfolio, unless they say."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells, Effects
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
    # The variance of its true effect about that estimate.
    variance: Vector
    # For a term of the joint step: the degrees of freedom that the level uses.
    freedom: Vector
    # Its working weight and weighted residual, when the last sweep came to the term.
    weight: Vector
    residual: Vector
    # Whatever else the term keeps: for each level, and with a row for each portfolio.
    details: dict[str, Vector] = field(default_factory=dict)
    values: dict[str, Array] = field(default_factory=dict)
    # For each portfolio, a variance that the term carries from one sweep to the next.
    carried: Vector = field(init=False)
    # All the terms' effects, when the last sweep came to this one.
    before: list[Vector] = field(init=False)

    @classmethod
    def flat(cls, levels: int, neutral: float) -> "Estimate":
        return cls(np.full(levels, neutral), *np.zeros((5, levels)))


def variance_of(estimate: Estimate) -> Vector:
    """A shrunk factor's τ², and 0 where its estimate is negative or unknown."""
    return np.fmax(estimate.values["between"], 0)


@dataclass
class Solution:
    """NaN stands for a value that the data does not determine."""

    collective: Vector
    within: Vector
    terms: list[Estimate]
    # A row for each portfolio, with the slope of each standardised regressor.
    slopes: Array
    # The factor that took the collective to the total loss.
    scale: Vector
    iterations: Index
    failure: Index
    # Degrees of freedom that aliased fixed factors only seem to use.
    aliased: Index
    # 1 where the fixed factors' totals force some cells to a rate of 0.
    boundary: Index

    @classmethod
    def flat(
        cls, collective: Vector, within: Vector, terms: list[Estimate], slopes: int
    ) -> "Solution":
        count = len(collective)
        counts = np.zeros((4, count), dtype=np.intp)
        return cls(collective, within, terms, np.zeros((count, slopes)), np.ones(count), *counts)

    @property
    def effects(self) -> dict[int, Vector]:
        return {index: estimate.effect for index, estimate in enumerate(self.terms)}

    def rates(self, cells: Cells, join: np.ufunc) -> Effects:
        return cells.effects(join, self.effects, self.collective, self.slopes)
