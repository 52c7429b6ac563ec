"""A factor with full credibility, as in a GLM. Its effects have a weighted mean of 0, or of 1."""

from dataclasses import dataclass

import numpy as np

from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.term import Shrinkage, Term, TermResult
from polars_cred.results.terms.factors import FixedFactor


@dataclass
class Fixed(Term):
    # For a warning's cure.
    how_to_shrink: str = "take the factor out of `fixed`"

    shrinkage = Shrinkage.NONE

    def update(self, solution: Solution, estimate: Estimate) -> None:
        structure, levels = self.context.structure, self.levels
        _, x = structure.margin(estimate.weight, estimate.residual, estimate.effect)
        weights, _ = self.context.cells.level_totals[self.context.index]
        centre = structure.usable(levels.mean(x, weights))
        new = structure.remove(x, levels.spread(centre))
        estimate.effect, estimate.z = (
            structure.accepted(new, estimate.effect, levels, solution),
            np.ones_like(x),
        )
        solution.collective = structure.join(solution.collective, centre)

    def assumptions(self) -> list[str]:
        return [f"{self.name}: fixed (z = 1)"]

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        estimate = solution.terms[self.context.index]
        self._warn_of_levels(
            diagnosis,
            (estimate.effect == 0) & self.context.structure.multiplies,
            f"Levels of the fixed factor {self.name!r} have no losses, so they are priced at 0.",
            f"Group them, or {self.how_to_shrink}.",
        )
        self._warn_of_levels(
            diagnosis,
            (estimate.z == 0) & self.levels.spread(np.abs(solution.collective) > 0),
            f"The data says nothing of some levels of the fixed factor {self.name!r}, so they "
            "get a neutral effect.",
            "Group them with levels that have weight.",
        )

    def result(self, solution: Solution) -> TermResult:
        fitted = FixedFactor(**self._fields(solution.terms[self.context.index]))
        return TermResult(fitted, [], self.factor.labels)
