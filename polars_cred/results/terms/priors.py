"""The prior of one factor's effects in one portfolio, as the standard errors need it.

Priors are on the scale on which effects add up. A node is an effect in the mixed model's equations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from polars_cred.numerics import smoothing
from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.graphs import Graph
from polars_cred.numerics.interaction_prior import InteractionPrior
from polars_cred.numerics.segments import ratio

# The errors of a curve that is too large for the joint equations are simulated so many times.
_DRAWS = 200
# This share of the mean variance, added to the diagonal, keeps a singular covariance invertible.
# A table's is often far from full rank, and a smaller ridge would magnify its rounding.
_CURVE_RIDGE, _TABLE_RIDGE = 1e-7, 1e-5


@dataclass(frozen=True)
class EffectPrior(ABC):
    # The node of each of the factor's levels, or −1 if it has none; and the number of nodes.
    nodes: Index
    size: int

    is_diagonal: ClassVar[bool] = False

    @property
    @abstractmethod
    def has_effects(self) -> bool:
        """False if its variances are 0, so that every effect is neutral."""

    @abstractmethod
    def precision(self) -> Array:
        """The inverse of the nodes' covariance: a matrix, or only its diagonal."""

    def variances_alone(self, weight: Vector, base: int) -> Vector:
        """The variance of each node less the base node, if the tariff had no other factor."""
        covariance = np.linalg.inv(self.precision() + np.diag(weight))
        return np.asarray(covariance.diagonal() + covariance[base, base] - 2 * covariance[base])

    def variances_from_estimating(self, base: int) -> Vector:
        """What the error of the prior's own variance adds for each level, against the base."""
        return np.zeros(len(self.nodes))


@dataclass(frozen=True)
class IndependentPrior(EffectPrior):
    variance: Vector
    # How far one standard error of the variance moves each effect.
    pull: Vector
    is_credible: bool

    is_diagonal = True

    @classmethod
    def of(cls, z: pl.Series, variance: Vector, pull: Vector) -> "IndependentPrior":
        return cls(np.arange(len(z)), len(z), variance, pull, bool(z.sum()))

    @classmethod
    def without_effects(cls, size: int) -> "IndependentPrior":
        return cls(np.arange(size), size, np.zeros(size), np.zeros(size), is_credible=False)

    @property
    def has_effects(self) -> bool:
        return self.is_credible

    def precision(self) -> Array:
        return ratio(1, self.variance)

    def variances_alone(self, weight: Vector, base: int) -> Vector:
        total = weight + self.precision()
        own = 1 / np.where(total > 0, total, np.nan)
        return np.asarray(own + own[base])

    def variances_from_estimating(self, base: int) -> Vector:
        """After Kass and Steffey (1989)."""
        return np.asarray((self.pull - self.pull[base]) ** 2)


@dataclass(frozen=True)
class TablePrior(EffectPrior):
    table: InteractionPrior

    @property
    def has_effects(self) -> bool:
        return bool(self.table.own or self.table.pattern)

    def precision(self) -> Array:
        return _inverse(self.table.covariance(self.nodes, self.nodes), _TABLE_RIDGE)


@dataclass(frozen=True)
class CurvePrior(EffectPrior):
    graph: Graph
    # Of a level's own departure, of the curve's steps, and of its trend.
    variances: tuple[float, ...]

    @property
    def has_effects(self) -> bool:
        return any(self.variances)

    def precision(self) -> Array:
        graph, (own, steps, trend) = self.graph, self.variances
        walk, _ = graph.factorised(np.zeros(self.size))
        covariance = own * np.eye(self.size) + steps * walk(np.eye(self.size))
        if graph.trend is not None:
            covariance += trend * np.outer(graph.trend, graph.trend)
        return _inverse(covariance, _CURVE_RIDGE)

    def variances_alone(self, weight: Vector, base: int) -> Vector:
        """Draw effects from the prior, and see how far the smoother misses them."""
        graph, (own, steps, trend) = self.graph, self.variances
        random, root = np.random.default_rng(0), graph.root()
        walk, _ = graph.factorised(np.zeros(self.size))
        solve, _ = graph.factorised(steps * weight / (1 + own * weight))
        variances = smoothing.CurveVariances(*np.array([[own], [steps], [trend]]))
        squares = np.zeros(self.size)
        for _draw in range(_DRAWS):
            effects = walk((root.T @ random.normal(0, steps**0.5, root.shape[0]))[:, None])[:, 0]
            effects += random.normal(0, own**0.5, self.size)
            effects += 0 if graph.trend is None else random.normal(0, trend**0.5) * graph.trend
            means = effects + random.normal(size=self.size) * np.sqrt(ratio(1, weight))
            fit = smoothing.smoothed(graph, weight, means, variances, solve)
            miss = fit.curve + fit.z * (means - fit.curve) - effects
            squares += (miss - miss[base]) ** 2
        return squares / _DRAWS


def _inverse(covariance: Array, ridge: float) -> Array:
    added = ridge * covariance.diagonal().mean() * np.eye(len(covariance))
    return np.asarray(np.linalg.inv(covariance + added), dtype=float)
