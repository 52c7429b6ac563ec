"""A smooth factor that only rises, or only falls. The joint step keeps its knots in that order."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.joint_term import NodePrior
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.shards.batches import maxima_by

Direction = Literal["increasing", "decreasing"]
# The data contradict the direction from this chi-square on, which is about 3.5 standard errors.
_CONTRADICTION = 12


@dataclass
class Monotone(Smooth):
    way: Direction = "increasing"

    @property
    def direction(self) -> Direction:
        return self.way

    def assumptions(self) -> list[str]:
        return [f"{super().assumptions()[0]}; {self.way}"]

    def prior(self, place: int) -> NodePrior:
        knots = np.eye(self._placed.portfolios[place].count, self.whole_basis.sizes[place])
        return super().prior(place)._replace(rising=self._sign * np.diff(knots, axis=0))

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        from scipy.optimize import isotonic_regression

        effect, curve, sign = estimate.effect, estimate.details["complement"], self._sign
        for rows in self._on_curve(solved):
            # This only mends rounding, which could leave a flat stretch turning the wrong way.
            effect[rows] = sign * np.maximum.accumulate(sign * effect[rows])
            weights = self.nodes.weight[rows]
            curve[rows] = isotonic_regression(curve[rows], weights=weights, increasing=sign > 0).x
        super().complete(estimate, solved)

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        super().diagnose(diagnosis, solution)
        estimate = solution.terms[self.context.index]
        contradicted = estimate.values["contradiction"][:, 0] > _CONTRADICTION
        # The levels whose experience is furthest from their price.
        miss = estimate.residual**2 / np.maximum(estimate.weight, 1e-300) * self.nodes.on_curve
        self._warn_of_levels(
            diagnosis,
            (miss >= self.levels.spread(self.levels.max(miss)) / 2)
            & self.levels.spread(contradicted),
            f"{self.name!r} is to be {self.way}, but at some levels the data clearly go the other "
            "way, so those are priced far from their experience.",
            "Check the direction, name any code for unknown in `off_curve`, or make it smooth.",
        )
        self._warn_of_levels(
            diagnosis,
            self._turned_by_others(solution),
            f"{self.name!r} is to be {self.way}, but another factor is made from it, such "
            "as its bands, and turns the rate the other way.",
            "Leave that factor out.",
        )

    @property
    def _sign(self) -> int:
        return 1 if self.way == "increasing" else -1

    def _on_curve(self, chosen: Mask) -> list[Index]:
        """For each portfolio that has any: those of the chosen levels that are on the curve."""
        chosen = chosen & self.nodes.on_curve
        each = (rows.start + np.flatnonzero(chosen[rows]) for rows in self.levels.slices)
        return [rows for rows in each if len(rows)]

    def _turned_by_others(self, solution: Solution) -> Mask:
        """The levels at which the terms that follow from this factor turn the rate together."""
        highest, lowest = self._extremes(solution)
        n = self.context.tariff_cells.level_sums[self.context.index][0]
        turned = np.zeros(self.factor.size, dtype=bool)
        for rows in self._on_curve(~turned):
            effects = highest[:, rows]
            follows = (effects == lowest[:, rows]).all(axis=1)
            if n[rows].sum() < 2 * len(rows):
                # Where levels are seen once, every factor seems to follow from this one. A factor
                # that truly does, such as a set of bands, seldom changes direction.
                signs = (np.sign(steps[steps != 0]) for steps in np.diff(effects))
                follows &= [np.count_nonzero(np.diff(each)) <= len(rows) / 20 for each in signs]
            rate = self._sign * effects[follows].sum(axis=0)
            turned[rows[1:]] = np.diff(rate) < -1e-9 * np.abs(rate).max()
        return turned

    def _extremes(self, solution: Solution) -> tuple[Vector, Vector]:
        """A row for each term: its highest and its lowest linked effect on each level's cells."""
        cells, structure = self.context.cells, self.context.structure
        linked = {i: structure.link(structure.usable(x)) for i, x in solution.effects.items()}
        terms = [cells.effects(np.add, {index: each}) for index, each in linked.items()]
        terms += [cells.effects(np.add, {}, slopes=solution.slopes)] * bool(cells.slopes)
        extremes = maxima_by(
            cells.shards,
            level_column(self.context.index),
            self.factor.size,
            lambda batch: [sign * each.on(batch) for sign in (1, -1) for each in terms],
        )
        return extremes[: len(terms)], -extremes[len(terms) :]
