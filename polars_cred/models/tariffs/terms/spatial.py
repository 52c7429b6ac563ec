"""A factor whose levels lie on a map. A place without experience is priced from its neighbours."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.solver.solution import Estimate, Solution, each_portfolio
from polars_cred.models.tariffs.terms.places import Places
from polars_cred.models.tariffs.terms.term import Shrinkage, Term, TermContext, TermResult, Value
from polars_cred.numerics import smoothing
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.graphs import Graph, Map
from polars_cred.numerics.segments import ratio
from polars_cred.numerics.smoothing import CurveVariances, VarianceState
from polars_cred.results.terms.curves import SpatialFactor

# A step may change no effect's logarithm by more than this.
_LONGEST_STEP = 1.5
# The noise is taken to be at least this share of the signal.
_LEAST_NOISE = 1e-9
_PARAMETERS = {"own": "between_variance", "curve": "curve_variance"}


@dataclass
class Spatial(Term):
    # Of a place's own departure, and of the step between two neighbours. None: estimated.
    variances: tuple[float | None, float | None] = (None, None)
    touching: pl.DataFrame | pl.LazyFrame = field(default_factory=pl.DataFrame)
    places: Places | None = None

    shrinkage = Shrinkage.NEIGHBOURS

    @property
    def estimates_variance(self) -> bool:
        return None in self.variances

    @property
    def _places(self) -> Places:
        assert self.places is not None
        return self.places

    @property
    def _nodes(self) -> Index:
        places = self._places
        return self.levels.owner * len(places.labels) + places.of_level[self.factor.labels]

    def on(self, context: TermContext) -> Self:
        term = super().on(context)
        if term.places is None:
            key = context.tariff_cells.keys(context.index)[-1]
            term.places = Places.of(self.touching.lazy().collect(), key)
        return term

    def flat(self) -> Estimate:
        estimate, shape = super().flat(), (self.levels.count, len(self._places.labels))
        estimate.values["map"] = np.full(shape, self.context.structure.neutral)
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

        new = (fit.curve + fit.z * (y - fit.curve))[nodes]
        if structure.multiplies:
            new = np.clip(new, old - _LONGEST_STEP, old + _LONGEST_STEP)
        centre = fit.level
        if structure.multiplies:
            centre = np.clip(centre, -_LONGEST_STEP, _LONGEST_STEP)
        solution.collective = structure.join(solution.collective, structure.unlink(centre))
        estimate.effect, estimate.z = structure.unlink(new - levels.spread(centre)), fit.z[nodes]
        estimate.details["curve"] = fit.curve - graph.nodes.spread(centre)
        estimate.values |= dict(zip(_PARAMETERS, self._state.variances, strict=False))
        estimate.variance = (1 - estimate.z) * levels.spread(estimate.values["own"])

    def end_sweep(self, solution: Solution, estimate: Estimate) -> None:
        self._state.is_due = True

    @cached_property
    def _placed(self) -> tuple[Graph, Index]:
        return Map(self._places.pairs, len(self._places.labels), self.levels.count), self._nodes

    @cached_property
    def _state(self) -> VarianceState:
        given = CurveVariances(
            *(each_portfolio(each, self.context.cells) for each in (*self.variances, 0.0))
        )
        if self.context.estimates_noise:
            # Where most levels are seen once, a level's own departure is one with the noise.
            given.own[
                np.isnan(given.own) & (2 * self.levels.sizes > self.context.cells.totals.n)
            ] = 0
        return VarianceState(self._placed[0], given)

    def freedom(self, estimate: Estimate, z: Vector) -> Vector:
        """The total is exact. The curve's part of it is shared out by the root of the weights."""
        levels, total = self.levels, self._state.freedom
        reach = np.sqrt(estimate.weight * (1 - estimate.z))
        rest = ratio(np.maximum(total - levels.sum(estimate.z), 0), levels.sum(reach))
        shares = estimate.z + reach * levels.spread(rest)
        return np.asarray(shares * levels.spread(ratio(total, levels.sum(shares))))

    def finish(self, estimate: Estimate, offset: Vector) -> None:
        structure, curve = self.context.structure, estimate.details.pop("curve")
        values = structure.unlink(curve).reshape(self.levels.count, -1)
        estimate.values["map"] = structure.join(values, offset[:, None])

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        estimate.details["complement"] = estimate.values["map"].ravel()[self._nodes]
        estimate.effect[~solved] = estimate.details["complement"][~solved]

    def assumptions(self) -> list[str]:
        how = "estimated (REML)" if self.estimates_variance else "given"
        return [f"{self.name}: shrunk towards its neighbours, variances {how}"]

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        self._warn_of_levels(
            diagnosis,
            ~self._places.is_mapped
            & (self.context.tariff_cells.level_sums[self.context.index][1] > 0),
            f"The neighbours of {self.name!r} lack levels that have experience. Such a level is "
            "shrunk towards the average.",
            "Add its pairs, or pair it with itself if it is an island.",
        )

    def result(self, solution: Solution) -> TermResult:
        """The table has every place of the map."""
        tariff_cells, estimate = self.context.tariff_cells, solution.terms[self.context.index]
        places, curve = self._places, estimate.values["map"].ravel()
        portfolio, place = np.divmod(np.arange(len(curve)), len(places.labels))
        keys = [*tariff_cells.by(portfolio), places.labels[place].alias(self.name)]
        effect, z = curve.copy(), np.zeros_like(curve)
        effect[self._nodes], z[self._nodes] = estimate.effect, estimate.z
        values = pl.DataFrame({"z": z, "effect": effect, "complement": curve})
        sums = tariff_cells.sums(self.context.index, self._nodes, len(curve))
        variances = {part: estimate.values[part] for part in _PARAMETERS}
        adjusted = self._adjusted(estimate).clear(len(curve))
        adjusted.scatter(self._nodes, self._adjusted(estimate))
        fitted = SpatialFactor(
            self.name,
            self.context.structure.multiplies,
            self.columns,
            levels=side_by_side([*keys, *sums, *values]),
            lookup=side_by_side([*keys, values["effect"]]),
            variances=pl.DataFrame(variances | {"trend": 0.0}).fill_nan(0),
            adjusted=pl.DataFrame(adjusted),
            pairs=pl.DataFrame(places.pairs, ["one", "other"], orient="row"),
        )
        parameters: list[Value] = [(_PARAMETERS[p], self.name, v) for p, v in variances.items()]
        return TermResult(fitted, parameters, self._nodes)
