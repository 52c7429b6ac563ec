"""Künsch's second estimator, (6.4) to (6.7) with (6.15). See docs/models/robust-prior.md."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import Groups, credibility_factor, quotient
from polars_cred.common.frames import in_memory
from polars_cred.estimation.contract import Parameter
from polars_cred.estimation.diagnosis import Diagnosis, any_of
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import (
    between_sums,
    n,
    observed,
    pooled_within,
    unbiased,
    weight,
    z_from_variances,
)
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.models.robust.base import MEstimator, given, t, z
from polars_cred.models.robust.m_scale import m_scale
from polars_cred.models.robust.samples import Samples
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.search import minimise

gamma, tau = pl.col("gamma"), pl.col("tau")
# γ is sought within this many powers of ten of a risk's average weight.
_DECADES = 10
_SHORT = 2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RobustPrior(MEstimator):
    """A robust mean that starts from the portfolio's typical claim τ, with the weight γ.

    Args:
        risk: The column, or columns, that identify a risk.
        c1: Observations below (1 − c1)·T are raised to it. The default, 1, raises none.
        c2: Observations above (1 + c2)·T are cut to it.
        gamma: The weight of τ, like Bühlmann's k. Left out: the one with the least error.
        tau: The typical claim, if known. Left out: the robust mean of the risks' robust means.
        collective: μ, if known. Left out, the premiums add up to the losses.
        robust_collective: E[T], if known.
        base_rate: A column with an existing rate for a unit of weight, to fit a modifier to.

    >>> import polars as pl, polars_cred as cred
    >>> claims = pl.DataFrame({"risk": "a", "x": [2, 4, 40]})
    >>> cred.RobustPrior("risk", ratio="x", gamma=3, tau=2).estimate(claims)["robust_mean"][0]
    3.0
    """

    gamma: float | None = None
    tau: float | None = None

    _title: ClassVar[str] = "Künsch's robust credibility with a prior"

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.number("gamma", self.gamma, above=0, optional=True)
        arguments.number("tau", self.tau, above=0, optional=True)

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        risks = self._risks(cells, run)
        shortages = self._shortages(self.gamma is None, "`gamma`")
        priced = (weight > 0) & ~any_of(shortages)
        risks = risks.with_columns(
            z=pl.when(priced).then(credibility_factor(weight, gamma)).otherwise(0.0)
        )
        solved = self._premiums(risks, alpha=priced.cast(pl.Float64), centring=weight)
        return self._diagnosed(solved, run, shortages)

    def _measure(self, samples: Samples, risks: pl.DataFrame, run: Run) -> pl.DataFrame:
        by = self._layout().by
        # (6.7) and (6.6).
        own = pl.when(weight > 0).then(pl.Series(samples.scale(self.c1, self.c2)))
        typical = Groups(by).over(m_scale(pl.col("own_scale"), self.c1, self.c2, weight))
        # Where most risks are claim-free that is 0, which would truncate every claim to nothing.
        typical = pl.when(typical > 0).then(typical).otherwise("flat")
        risks = risks.with_columns(own_scale=own).with_columns(tau=given(self.tau, typical))
        portfolio, taus = portfolio_numbers(risks, by), risks["tau"].fill_null(0).to_numpy()

        def shrunk(gammas: Vector) -> pl.DataFrame:
            scale = samples.shrunk_scale(self.c1, self.c2, gammas[portfolio], taus)
            return self._truncate(samples, risks, scale).with_columns(gamma=gammas[portfolio])

        def error(log_gammas: Vector) -> Vector:
            terms = self._error(shrunk(10**log_gammas).lazy()).collect(engine="in-memory")
            return np.bincount(portfolio, terms["error"].fill_null(0)).astype(float)

        if self.gamma is not None:
            return shrunk(np.full(portfolio[-1] + 1, float(self.gamma)))
        risks = self._with_linear_z(risks)
        average = np.bincount(portfolio, samples.weight) / np.maximum(
            np.bincount(portfolio, samples.weight > 0), 1
        )
        # Closer together where the optimum usually lies.
        steps = _DECADES * np.sinh(3 * np.linspace(-1, 1, 33)) / np.sinh(3)
        grid = np.log10(np.where(average > 0, average, 1)) + steps[:, None]
        return shrunk(10 ** minimise(error, grid, run.sweeps(1_000)))

    def _error(self, risks: pl.LazyFrame) -> pl.LazyFrame:
        """Each risk's term of (6.15), times its weight."""
        portfolio, share = Groups(self._layout().by), credibility_factor(weight, gamma)
        # Σ w IF (X − X_j) with (6.13) and (6.14). It is pooled without each risk's own share
        # w/(w + γ).
        cross = quotient(
            pl.col("cross") * t * (weight + gamma), pl.col("inside_loss") + gamma * tau
        )
        covariance = share * quotient(portfolio.sum(cross), pl.col("freedom"))
        apart = t - portfolio.mean(t, weight)
        seen = observed - pl.col("flat")
        error = (
            weight * apart * (apart - 2 * seen)
            + 2 * (1 - weight / portfolio.sum(weight)) * covariance
        )
        # A history much shorter than the others is truncated less than they are, so their
        # covariance is too small for it. It is judged against linear credibility instead.
        linear = weight * apart * (apart - 2 * pl.col("linear_z") * seen)
        return risks.select(error=pl.when("short").then(linear).otherwise(error))

    def _with_linear_z(self, risks: pl.DataFrame) -> pl.DataFrame:
        portfolio = Groups(self._layout().by)
        whole = risks.lazy().with_columns(squares="whole_squares")
        whole = between_sums(whole, portfolio, weight, pooled_within(portfolio), observed)
        return risks.hstack(
            in_memory(
                whole.select(
                    linear_z=z_from_variances(weight, pooled_within(portfolio), unbiased),
                    short=(n <= _SHORT) & (n < portfolio.over(n.max())),
                )
            )
        )

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        self._check_zero_scales(diagnosis, pl.col("own_scale"))
        super()._diagnose(diagnosis)
        if self.gamma is None:
            self._check_large_observations(diagnosis)
            diagnosis.warn(
                Groups(diagnosis.layout.by).over(z.max()) < 1e-5,
                "The risks differ by no more than chance, so gamma is very large, z is nearly 0 "
                "and every estimate is the collective.",
            )

    def _parameters(self) -> list[Parameter]:
        return [Parameter("gamma"), Parameter("tau"), *super()._parameters()]

    def _assumptions(self) -> list[str]:
        chosen = "chosen for the least mean squared error" if self.gamma is None else "given"
        typical = "estimated" if self.tau is None else "given"
        return [f"gamma: {chosen}", f"tau: {typical}", *super()._assumptions()]
