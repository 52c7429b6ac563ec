"""The frame of cells, as the terms need it to number their levels and to write their tables."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.estimation.diagnosis import Suspects
from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import Numbers, combined, numbers_of
from polars_cred.models.tariffs import short_exposures
from polars_cred.models.tariffs.cells import Cells, Factor, Sums
from polars_cred.models.tariffs.passes import Passes
from polars_cred.models.tariffs.structures import TariffStructure
from polars_cred.numerics.arrays import Array, Index, Vector
from polars_cred.numerics.segments import Segments, ratio


class TariffCells:
    # Once the tariff is solved: its passes; each cell's rate before its base rate; each portfolio's
    # noise, and the factor that took its collective to the total loss;
    # and the regressors that are dates.
    passes: Passes
    rate: Vector
    dispersion: Vector
    scale: Vector
    dates: tuple[str, ...] = ()

    def __init__(self, frame: pl.DataFrame, layout: Layout, structure: TariffStructure) -> None:
        self.frame, self.layout, self.structure = frame, layout, structure
        self.portfolios = Segments(portfolio_numbers(frame, layout.by))
        self._ours = {name: ours for ours, name in layout.path_names.items()}
        self._ours |= {str(layout.covariates[ours]): ours for ours in layout.regressors}
        self._numbers: dict[str, Numbers] = {}
        self._values: dict[str, Vector] = {}
        self._design, self.barycentre, self.deviation = self._standardised()

    def use(self, passes: Passes) -> None:
        """For a new solution, which outdates what was worked out from the last."""
        self.passes = passes
        for name in ("working", "level_sums"):
            self.__dict__.pop(name, None)

    def values(self, column: str) -> Vector:
        if column not in self._values:
            self._values[column] = self.frame[column].fill_null(0).to_numpy()
        return self._values[column]

    def numbered(self, columns: Sequence[str]) -> Numbers:
        """For each combination of the portfolio and the user's columns."""
        for name in set(columns) - set(self._numbers):
            self._numbers[name] = numbers_of(self.frame, self._ours[name])
        first = [(self.portfolios.owner, self.portfolios.count)] if self.layout.by else []
        parts = [*first, *(self._numbers[name] for name in columns)]
        return combined(parts) if len(parts) > 1 else parts[0]

    def cells(self, factors: list[Factor]) -> Cells:
        weight, mean, squares, n = map(self.values, ("w", "x", "squares", "n"))
        places = np.arange(self.portfolios.count)
        other = short_exposures.reweighted(
            self.frame, self.portfolios, Sums(n, weight, mean, squares)
        )
        return Cells(
            self.portfolios, places, factors, weight, mean, squares, n, self._design, other
        )

    def _standardised(self) -> tuple[Array, Array, Array]:
        """Regressors of mean 0 and variance 1, and each portfolio's means and deviations."""
        portfolios, names = self.portfolios, self.layout.regressors
        if not names:
            none = np.empty((portfolios.count, 0))
            return np.empty((self.frame.height, 0)), none, none
        weight = self.values("weight")[:, None]
        x = np.where(weight > 0, self.frame.select(names).to_numpy(), 0)
        centre = portfolios.mean(x, weight)
        apart = np.where(weight > 0, x - portfolios.spread(centre), 0)
        deviation = np.sqrt(portfolios.mean(apart**2, weight))
        deviation[deviation <= 1e-14 * np.abs(centre)] = 0
        return ratio(apart, portfolios.spread(deviation)), centre, deviation

    @cached_property
    def loading(self) -> Vector:
        """For each portfolio, the factor on all rates that pays for the losses above a cap."""
        loss, capped = (self.portfolios.sum(self.values(name)) for name in ("loss", "capped"))
        return np.divide(loss, capped, out=np.ones_like(loss), where=(capped > 0) & (loss > capped))

    @cached_property
    def working(self) -> Vector:
        """Each cell's weight in the GLM."""
        if not self.structure.multiplies:
            return self.values("w")
        powered = self.rate ** (2 - self.structure.power)
        return np.asarray(np.where(self.rate > 0, self.values("w") * powered, 0))

    # Tables under the user's names

    def keys(self, factor: Factor, columns: Sequence[str]) -> list[pl.Series]:
        """The `by` keys and these columns, for each level."""
        return self.suspects(factor.example, columns).keys

    def suspects(self, cells: Index, columns: Sequence[str]) -> Suspects:
        """These cells, by their `by` keys and these columns, for a diagnostic."""
        names = [*self.layout.by_names, *columns]
        keys = [self.frame[self._ours[name]].gather(cells).alias(name) for name in names]
        return Suspects(keys, self.portfolios.owner[cells])

    def by(self, portfolios: pl.Series | None = None) -> list[pl.Series]:
        """The `by` keys of these portfolios, or of all."""
        rows = self.portfolios.starts if portfolios is None else self.portfolios.starts[portfolios]
        return [self.frame[self._ours[n]].gather(rows).alias(n) for n in self.layout.by_names]

    @cached_property
    def level_sums(self) -> list[tuple[Vector, ...]]:
        """For each factor: its levels' `n`, `weight` and `loss`."""
        sums = (self.passes.by_level(self.values(name)) for name in ("n", "weight", "loss"))
        return list(zip(*sums, strict=True))

    def sums(self, index: int, rows: Index | None = None, size: int = 0) -> pl.DataFrame:
        """Each level's `n`, `weight` and `observed`, or on these `rows` of a table of this size."""
        n, weight, loss = self.level_sums[index]
        if rows is not None:
            n, weight, loss = (
                np.bincount(rows[rows >= 0], each[rows >= 0], size).astype(float)
                for each in (n, weight, loss)
            )
        observed = loss / np.where(weight == 0, np.nan, weight)
        return pl.DataFrame({"n": n, "weight": weight, "observed": observed}).fill_nan(None)

    def level(self, index: int, columns: Sequence[str], **values: Vector) -> pl.DataFrame:
        """A table of `fit.levels`."""
        factor = self.passes.cells.factors[index]
        return side_by_side([*self.keys(factor, columns), *self.sums(index), *pl.DataFrame(values)])

    def lookup(self, values: Vector) -> pl.DataFrame:
        """For predictions: a value for each portfolio."""
        return side_by_side([*self.by(), pl.Series("estimate", values, nan_to_null=True)])
