"""For ordered and spatial factors: a level's complement is a curve through its neighbours."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.models.tariffs.solver.solution import Estimate, Solution, each_portfolio
from polars_cred.models.tariffs.terms.term import Shrinkage, Term, Value
from polars_cred.numerics import smoothing
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.graphs import Graph
from polars_cred.numerics.segments import ratio
from polars_cred.numerics.smoothing import CurveVariances, Smoothed

# A step may change no effect's logarithm by more than this.
_LONGEST_STEP = 1.5
# The variances are sought again only once the levels' means have moved by this many standard
# errors. So the last sweeps are cheap, and free of the search's rounding.
_MOVED = 1e-5
# On thin data the best variances can jump between two values, as the working weights move. After
# so many turns, each of this many degrees of freedom, the smoother of the two is kept.
_MOST_TURNS, _TURN = 8, 0.02
# The noise is taken to be at least this share of the signal.
_LEAST_NOISE = 1e-9
_PARAMETERS = {"own": "between_variance", "curve": "curve_variance", "trend": "trend_variance"}


class _VarianceState:
    """The variances and the degrees of freedom in use, and the sums that they were found from."""

    def __init__(self, graph: Graph, given: CurveVariances) -> None:
        self.graph, self.search = graph, smoothing.CurveSearch(graph, given)
        self.variances, self.freedom = given, np.zeros(graph.nodes.count)
        self.sums, self.is_due = np.full((2, len(graph.nodes.owner)), np.inf), True
        self.rose, self.turns = np.zeros((2, graph.nodes.count), dtype=np.intp)

    def refresh(self, weight: Vector, y: Vector) -> None:
        nodes, sums = (
            self.graph.nodes,
            np.array([np.log(weight + (weight == 0)), y * np.sqrt(weight)]),
        )
        moved = ~(nodes.max(np.abs(sums - self.sums).max(axis=0)) < _MOVED)
        moved &= self.turns < _MOST_TURNS
        if moved.any():
            found = self.search.best(weight, y, moved)
            self.variances = CurveVariances(*np.where(moved, found, self.variances))
            freedom = smoothing.freedom(self.graph, weight, y, self.variances)
            change = np.where(moved, freedom - self.freedom, 0)
            self.turns += self.rose * (change < -_TURN)
            self.rose = np.where(np.abs(change) > _TURN, change > 0, self.rose)
            self.freedom = np.where(moved, freedom, self.freedom)
            self.sums = np.where(nodes.spread(moved), sums, self.sums)
        self.is_due = False


@dataclass
class Curve(Term):
    # Of a level's own departure, of the curve's steps, and of its trend. None: estimated.
    variances: tuple[float | None, float | None, float | None] = (None, None, None)

    shrinkage = Shrinkage.NEIGHBOURS

    @abstractmethod
    def _graph(self) -> tuple[Graph, Index]:
        """For the levels in hand, with each one's node."""

    @abstractmethod
    def _keep(self, estimate: Estimate, curve: Vector) -> None:
        """The curve on all the nodes, as effects."""

    @abstractmethod
    def _centre(self, fit: Smoothed) -> Vector:
        """What of the curve goes to the collective."""

    def _constrained(self, values: Vector, weight: Vector) -> Vector:
        return values

    @property
    def estimates_variance(self) -> bool:
        return None in self.variances

    def flat(self) -> Estimate:
        estimate = super().flat()
        estimate.details["complement"] = estimate.effect.copy()
        for name, given in zip(_PARAMETERS, self.variances, strict=True):
            estimate.values[name] = each_portfolio(given, self.context.cells)
        return estimate

    def update(self, solution: Solution, estimate: Estimate) -> None:
        structure, levels = self.context.structure, self.levels
        old, (graph, nodes) = structure.link(estimate.effect), self._placed
        weight = estimate.weight
        means = old + estimate.residual / weight
        noise = np.maximum(
            solution.within, _LEAST_NOISE * levels.sum(weight * means**2) / levels.sizes
        )
        precision, y = np.zeros((2, len(graph.nodes.owner)))
        precision[nodes], y[nodes] = weight / levels.spread(np.where(noise > 0, noise, 1)), means
        if self._state.is_due:
            self._state.refresh(precision, y)
        fit = smoothing.smoothed(graph, precision, y, self._state.variances)

        new = self._constrained((fit.curve + fit.z * (y - fit.curve))[nodes], weight)
        if structure.multiplies:
            new = np.clip(new, old - _LONGEST_STEP, old + _LONGEST_STEP)
        centre = self._centre(fit)
        if structure.multiplies:
            centre = np.clip(centre, -_LONGEST_STEP, _LONGEST_STEP)
        solution.collective = structure.join(solution.collective, structure.unlink(centre))
        estimate.effect, estimate.z = structure.unlink(new - levels.spread(centre)), fit.z[nodes]
        estimate.details["curve"] = fit.curve - graph.nodes.spread(centre)
        estimate.values |= self._state.variances._replace(trend=fit.trend)._asdict()
        estimate.variance = (1 - estimate.z) * levels.spread(estimate.values["own"])

    def end_sweep(self, solution: Solution, estimate: Estimate) -> None:
        self._state.is_due = True

    @cached_property
    def _placed(self) -> tuple[Graph, Index]:
        return self._graph()

    @cached_property
    def _state(self) -> _VarianceState:
        given = CurveVariances(
            *(each_portfolio(each, self.context.cells) for each in self.variances)
        )
        if self.context.estimates_noise:
            # Where most levels are seen once, a level's own departure is one with the noise.
            given.own[
                np.isnan(given.own) & (2 * self.levels.sizes > self.context.cells.totals.n)
            ] = 0
        return _VarianceState(self._placed[0], given)

    def freedom(self, estimate: Estimate, z: Vector) -> Vector:
        """The total is exact. The curve's part of it is shared out by the root of the weights."""
        levels, total = self.levels, self._state.freedom
        reach = np.sqrt(estimate.weight * (1 - estimate.z))
        rest = ratio(np.maximum(total - levels.sum(estimate.z), 0), levels.sum(reach))
        shares = estimate.z + reach * levels.spread(rest)
        return np.asarray(shares * levels.spread(ratio(total, levels.sum(shares))))

    def finish(self, estimate: Estimate, offset: Vector) -> None:
        structure, nodes = self.context.structure, self._placed[0].nodes
        curve = structure.unlink(estimate.details.pop("curve"))
        self._keep(estimate, structure.join(curve, nodes.spread(offset)))

    def _parameters(self, estimate: Estimate) -> list[Value]:
        return [(name, self.name, estimate.values[key]) for key, name in _PARAMETERS.items()]

    def _variance_table(self, estimate: Estimate) -> pl.DataFrame:
        return pl.DataFrame({key: estimate.values[key] for key in _PARAMETERS}).fill_nan(0)

    def _variances_are(self) -> str:
        return "estimated (REML)" if self.estimates_variance else "given"
