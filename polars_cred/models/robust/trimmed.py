"""Gisler's (1980) optimal trimming, as in Künsch's section 5.3. See docs/models/trimmed.md."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.estimation.contract import Parameter
from polars_cred.estimation.run import Run
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.models.robust.base import Semilinear, with_truncation, z
from polars_cred.models.robust.samples import Samples
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.search import minimise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Trimmed(Semilinear):
    """Credibility on each risk's mean of min(X, cap), with one cap for the portfolio.

    Args:
        risk: The column, or columns, that identify a risk.
        cap: On an observation per unit of weight. Left out: the one with the least error.
        collective: μ, if known. Left out, the premiums add up to the losses.
        robust_collective: The expected capped observation, if known.
        alpha: The credibility factor, if known.
        base_rate: A column with an existing rate for a unit of weight, to fit a modifier to.

    >>> import polars_cred as cred
    >>> model = cred.Trimmed("state", ratio="average_claim", weight="claims", cap=2000)
    >>> model.estimate(cred.datasets.hachemeister())["truncated_loss"].round().to_list()[1]
    0.0
    """

    cap: float | None = None

    _title: ClassVar[str] = "Gisler's trimmed credibility"

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.number("cap", self.cap, infinite=True, optional=True)

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        return self._finish(self._risks(cells, run), run)

    def _measure(self, samples: Samples, risks: pl.DataFrame, run: Run) -> pl.DataFrame:
        portfolio = portfolio_numbers(risks, self._layout().by)

        def trimmed(caps: Vector) -> pl.DataFrame:
            cap = caps[portfolio]
            found = samples.truncated(np.full_like(cap, -np.inf), cap)
            return with_truncation(risks, found, cap).with_columns(cap=cap, slope=1.0)

        def loss_of_accuracy(caps: Vector) -> Vector:
            gain = self._credibility(trimmed(caps).lazy()).select(z * pl.col("C"))
            return -np.bincount(
                portfolio, gain.collect(engine="in-memory").fill_null(0)["z"]
            ).astype(float)

        if self.cap is not None:
            return trimmed(np.full(portfolio[-1] + 1, float(self.cap)))
        sweeps = run.sweeps(1_000)
        return trimmed(minimise(loss_of_accuracy, _candidates(*samples.values(portfolio)), sweeps))

    def _parameters(self) -> list[Parameter]:
        return [Parameter("cap"), *super()._parameters()]

    def _assumptions(self) -> list[str]:
        cap = "chosen for the least mean squared error" if self.cap is None else "given"
        return [f"cap on an observation: {cap}", *super()._assumptions()]


def _candidates(x: Vector, portfolio: Index) -> Vector:
    """A column of caps for each portfolio: quantiles, closer together in the tail, up to no cap."""
    values = pl.LazyFrame({"portfolio": portfolio, "x": x}).set_sorted("portfolio")
    x = (
        values.select(pl.col("x").sort().over("portfolio"))
        .collect(engine="in-memory")["x"]
        .to_numpy()
    )
    last = np.bincount(portfolio).cumsum() - 1
    least = x[np.append(0, last[:-1] + 1)]
    # Most observations may be 0, or a minimum claim. Every cap between that and the next value
    # gives the same estimates, until so little is left above it that rounding takes over.
    clear = x > (least + 1e-9 * np.abs(least))[portfolio]
    above = np.maximum(np.bincount(portfolio, clear), 1)
    steps = np.linspace(0, 1, 20)[:, None]
    from_the_top = np.vstack([steps * (above - 1), above**steps - 1]).round().astype(np.intp)
    quantiles = x[last - from_the_top]
    lowest = quantiles.min(axis=0)
    return np.vstack([quantiles, lowest + steps[1::2] * (x[last] - lowest)])
