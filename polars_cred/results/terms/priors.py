"""The prior of one factor's effects in one portfolio, as the standard errors need it.

Priors are on the scale on which effects add up. A node is an effect in the mixed model's equations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import polars as pl

from polars_cred.numerics import design, smoothing
from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.graphs import Graph
from polars_cred.numerics.segments import ratio

# The errors of a curve that is too large for the joint equations are simulated so many times.
_DRAWS = 200
# This share of the mean variance, added to the diagonal, keeps a singular covariance invertible.
# A table's is often far from full rank, and a smaller ridge would magnify its rounding.
_CURVE_RIDGE, _TABLE_RIDGE = 1e-7, 1e-5


@dataclass(frozen=True)
class EffectPrior(ABC):
    # The node of each of the factor's entries in the two-way tables, or −1 if it has none; and the
    # number of nodes.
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

    @cached_property
    def basis(self) -> design.Columns:
        """A sparse array from the nodes to the factor's levels, by default its entries."""
        has_node = design.indicators(self.nodes + 1, self.size + 1)
        return has_node[:, 1:]

    @abstractmethod
    def variances_alone(self, information: design.Columns, base: Vector) -> Vector:
        """Of each level less the nodes' sum with the weights `base`, without any other factor."""

    def variances_from_estimating(self, base: Vector) -> Vector | float:
        """What the error of the prior's own variance adds for each level, against the base."""
        return 0.0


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

    def variances_alone(self, information: design.Columns, base: Vector) -> Vector:
        total = information.diagonal() + self.precision()
        own = 1 / np.where(total > 0, total, np.nan)
        return np.asarray(own + own[base.argmax()])

    def variances_from_estimating(self, base: Vector) -> Vector:
        """After Kass and Steffey (1989)."""
        return np.asarray((self.pull - self.pull @ base) ** 2)


@dataclass(frozen=True)
class DensePrior(EffectPrior):
    """Its entries are its nodes."""

    covariance: Array
    to_levels: design.Columns
    ridge: float

    @classmethod
    def of(cls, covariance: Array, to_levels: design.Columns = None) -> "DensePrior":
        """Without `to_levels` it is a table, whose levels are its nodes."""
        nodes, ridge = np.arange(len(covariance)), _CURVE_RIDGE
        if to_levels is None:
            to_levels, ridge = design.indicators(nodes, len(nodes)), _TABLE_RIDGE
        return cls(nodes, len(nodes), covariance, to_levels, ridge)

    @cached_property
    def basis(self) -> design.Columns:
        return self.to_levels

    @property
    def has_effects(self) -> bool:
        return bool(self.covariance.any())

    def precision(self) -> Array:
        return _inverse(self.covariance, self.ridge)

    def variances_alone(self, information: design.Columns, base: Vector) -> Vector:
        return design.variances_from(
            base, self.basis, np.linalg.inv(self.precision() + information)
        )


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

    def variances_alone(self, information: design.Columns, base: Vector) -> Vector:
        """Draw effects from the prior, and see how far the smoother misses them."""
        weight = information.diagonal()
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
            squares += (miss - miss @ base) ** 2
        return np.asarray(self.basis @ squares / _DRAWS)


def _inverse(covariance: Array, ridge: float) -> Array:
    added = ridge * covariance.diagonal().mean() * np.eye(len(covariance))
    return np.asarray(np.linalg.inv(covariance + added), dtype=float)
