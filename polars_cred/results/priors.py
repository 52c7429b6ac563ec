"""A term's prior in one portfolio, as the standard errors need it."""

from dataclasses import dataclass

import numpy as np

from polars_cred.numerics import smoothing
from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.graphs import Chain, Graph, Map
from polars_cred.numerics.interaction_prior import InteractionPrior
from polars_cred.numerics.ordering import Order
from polars_cred.numerics.segments import Segments, ratio
from polars_cred.results.effects import Factor

# The errors of a curve that is too large for the joint equations are simulated so many times.
_DRAWS = 200


@dataclass(frozen=True)
class Prior:
    """Of levels that are independent. Their effects are the nodes of the equations."""

    factor: Factor
    # The node for each row of the factor's table, or −1 if it has none.
    nodes: Index
    size: int

    @property
    def is_flat(self) -> bool:
        """Whether its variances are 0, so that it has no effects."""
        return not self.factor.table["z"].sum()

    @property
    def is_diagonal(self) -> bool:
        return True

    def precision(self) -> Array:
        return ratio(1, self.factor.table["variance"].to_numpy())

    def alone(self, weight: Vector, base: int) -> Vector:
        """The variances of the differences from the base node, if there were no other factor."""
        total = weight + self.precision()
        own = 1 / np.where(total > 0, total, np.nan)
        return np.asarray(own + own[base])


@dataclass(frozen=True)
class _Joined(Prior):
    @property
    def is_flat(self) -> bool:
        return not (any(self.factor.variances.values()) and self.size)

    @property
    def is_diagonal(self) -> bool:
        return False

    def precision(self) -> Array:
        covariance = self._covariance()
        covariance += 1e-7 * covariance.diagonal().mean() * np.eye(self.size)
        return np.asarray(np.linalg.inv(covariance), dtype=float)

    def _covariance(self) -> Array:
        first, second = self.factor.sides
        own, pattern = self.factor.variances.values()
        table = InteractionPrior(
            (first.count, second.count), (first.ordered, second.ordered), own, pattern
        )
        return table.covariance(np.arange(self.size), np.arange(self.size))

    def alone(self, weight: Vector, base: int) -> Vector:
        covariance = np.linalg.inv(self.precision() + np.diag(weight))
        return np.asarray(covariance.diagonal() + covariance[base, base] - 2 * covariance[base])


@dataclass(frozen=True)
class _Curve(_Joined):
    def _graph(self) -> Graph:
        if (pairs := self.factor.term.prior.get("pairs")) is None:
            return Chain(Segments(np.zeros(self.size, dtype=np.intp)))
        return Map(pairs.to_numpy().astype(np.intp).reshape(-1, 2), self.size, 1)

    def _covariance(self) -> Array:
        graph, (a, b, t) = self._graph(), self.factor.variances.values()
        covariance = a * np.eye(self.size) + b * graph.factorised(np.zeros(self.size))[0](
            np.eye(self.size)
        )
        return (
            covariance
            if graph.trend is None
            else covariance + t * np.outer(graph.trend, graph.trend)
        )

    def alone(self, weight: Vector, base: int) -> Vector:
        """Draw effects from the prior, and see how far the smoother misses them."""
        graph, (a, b, t), random = (
            self._graph(),
            self.factor.variances.values(),
            np.random.default_rng(0),
        )
        root, walk = graph.root(), graph.factorised(np.zeros(self.size))[0]
        v = weight / (1 + a * weight)
        solve, squares = graph.factorised(b * v)[0], np.zeros(self.size)
        variances = smoothing.CurveVariances(*np.array([[a], [b], [t]]))
        for _ in range(_DRAWS):
            effects = walk((root.T @ random.normal(0, b**0.5, root.shape[0]))[:, None])[:, 0]
            effects += random.normal(0, a**0.5, self.size)
            effects += 0 if graph.trend is None else random.normal(0, t**0.5) * graph.trend
            y = effects + random.normal(size=self.size) * np.sqrt(ratio(1, weight))
            fit = smoothing.smoothed(graph, weight, y, variances, solve)
            miss = fit.curve + fit.z * (y - fit.curve) - effects
            squares += (miss - miss[base]) ** 2
        return squares / _DRAWS


def prior_of(factor: Factor) -> Prior:
    table, rows = factor.table, np.arange(factor.table.height)
    if not factor.variances:
        return Prior(factor, rows, len(rows))
    if factor.sides:
        return _Joined(factor, rows, len(rows))
    if not factor.term.is_ordered:
        return _Curve(factor, np.where(rows < factor.fitted, rows, -1), factor.fitted)
    # A level without weight has the error of the level below it.
    seen, position = table["weight"].to_numpy() > 0, table["position"].to_numpy()
    if not seen.any():
        return _Curve(factor, 0 * rows - 1, 0)
    below = Order(0 * rows[seen], position[seen]).around(0 * rows, position)[0]
    return _Curve(factor, below, int(seen.sum()))
