"""ρ and k by restricted maximum likelihood.

The search is over θ, where ρ over a usual step is 1 − θ², and over ln(k/w̄) for the mean weight
w̄ of an observation. So ρ = 1 is no edge, and the units of time and weight play no part.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from polars_cred.estimation.run import Run, Unsettled
from polars_cred.models.evolutionary.filter import Filter, Observations
from polars_cred.numerics.arrays import Array, Mask, Vector
from polars_cred.numerics.newton import Cost, minimise

# The criterion has several optima, so the search starts from the best of these.
_RHOS, _LOG_KS = (0.999, 0.95, 0.85, 0.7, 0.4), (6, 3, 1, -1, -3, -6)
_LIMITS = np.array([0.9999, 12.0])
_MOST_STEPS = 200
# A large portfolio's optimum is first sought on about so many of its observations.
_SAMPLE = 100_000


@dataclass(frozen=True)
class DriftSearch:
    """Each has an entry for each portfolio. NaN stands for what is to be estimated."""

    log_rho: Vector
    k: Vector
    step: Vector
    mean_weight: Vector
    known_mean: bool
    wanted: Mask

    def best(self, seen: Observations, whole: Filter, run: Run) -> tuple[Vector, Vector]:
        free = np.column_stack([np.isnan(self.log_rho), np.isnan(self.k)]) & self.wanted[:, None]
        upper = _LIMITS * free
        if not free.any():
            return self._parameters(upper)
        grid = np.array(list(product(np.sqrt(1 - np.array(_RHOS)), _LOG_KS)))
        starts = np.unique(grid * free.any(axis=0), axis=0)[:, None, :] * free
        every = np.bincount(seen.portfolio, minlength=len(free)) // _SAMPLE
        if every.max() > 1:
            first = seen.risks.owner[np.searchsorted(seen.portfolio, seen.portfolio)]
            sample = seen.among(
                (seen.risks.owner - first) % np.maximum(every, 1)[seen.portfolio] == 0
            )
            cost = self._cost(Filter(sample, len(free), known_mean=self.known_mean))
            starts = _ranked(cost, starts)[:3]
            found = minimise(cost, starts[0], -upper, upper, run.sweeps(_MOST_STEPS))[0]
            # At θ = 0 the slope is always 0, so a search from there would never leave.
            found[:, 0] = np.maximum(np.abs(found[:, 0]), 0.01) * free[:, 0]
            starts = np.concatenate([found[None], starts])
        cost = self._cost(whole)
        best, _, settled = minimise(
            cost, _ranked(cost, starts)[0], -upper, upper, run.sweeps(_MOST_STEPS)
        )
        Unsettled.check(settled, np.arange(len(free)), "REML", _MOST_STEPS, "Give `rho` or `k`.")
        best[np.abs(best[:, 0]) < 1e-5, 0] = 0
        return self._parameters(best)

    def _parameters(self, point: Array) -> tuple[Vector, Vector]:
        log_rho, k = (
            np.log1p(-(point[:, 0] ** 2)) / self.step,
            self.mean_weight * np.exp(point[:, 1]),
        )
        return np.where(np.isnan(self.log_rho), log_rho, self.log_rho), np.where(
            np.isnan(self.k), k, self.k
        )

    def _cost(self, history: Filter) -> Cost:
        return lambda point: history.run(*self._parameters(point)).criterion


def _ranked(cost: Cost, starts: Array) -> Array:
    """For each portfolio, the starting points from best to worst."""
    order = np.argsort([cost(start) for start in starts], axis=0, kind="stable")
    return np.take_along_axis(starts, order[:, :, None], axis=0)
