"""What a model supplies. `driver.py` and `building.py` do the rest."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import polars as pl

from polars_cred.estimation import tables
from polars_cred.estimation.run import Run
from polars_cred.experience.checked import starts_run
from polars_cred.experience.layout import Layout
from polars_cred.results.record import Predictor
from polars_cred.results.terms.lookups import Lookup

Levels = dict[str, pl.DataFrame]
# The inputs that are dates.
Dates = tuple[str, ...]


class Parameter(NamedTuple):
    """A row of `fit.parameters`, and the solved column that repeats it on each portfolio."""

    name: str
    term: str | None = None
    column: str | None = None


class FitContents(NamedTuple):
    """What a fit keeps of a model beside its table."""

    # A row for each portfolio, with the `by` keys and the parameters' columns.
    portfolios: pl.DataFrame
    parameters: list[Parameter]
    predictor: Predictor
    # These three are the record's `other_levels`, `cells` and `observed_points`.
    levels: Levels
    cells: pl.DataFrame | None = None
    observed_points: pl.DataFrame | None = None


class Estimator(ABC):
    _title: ClassVar[str]

    @abstractmethod
    def _layout(self) -> Layout:
        """The columns to read, their rules, and the sums to keep."""

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        """Checked cells to a row for each key, with the table's columns and the parameters.

        Tariffs and products do not have this step, since they make their own records.
        """
        raise NotImplementedError

    @abstractmethod
    def _columns(self) -> Sequence[str | tuple[str, str]]:
        """The table's columns after the common four: a name, or (solved column, public name)."""

    @abstractmethod
    def _assumptions(self) -> list[str]: ...

    def _parts(self) -> Sequence["Estimator"]:
        """The models whose product this is."""
        return ()

    def _effect_columns(self) -> list[str]:
        """A tariff's last columns. Those not among `_columns` are looked up in its levels."""
        return []

    def _frequency_place(self) -> int:
        """The part of a product whose weight its own layout has."""
        return 0

    def _rated_units(self) -> list[tuple[str, ...]]:
        """The columns of each thing that gets its own experience: a risk, or a factor's level."""
        layout = self._layout()
        return [layout.by_names + layout.key_names]

    def _estimates_rates(self) -> bool:
        """False if the estimates are not on the scale of the observations."""
        return True

    def _premium(self) -> pl.Expr:
        """What a solved row charges on the fitted data."""
        return pl.col("weight") * pl.col("estimate")

    def _contents(self, solved: pl.DataFrame, dates: Dates, run: Run) -> FitContents:
        """What the fit keeps, from `_parameters`, `_levels` and `_predictor`."""
        by, levels = self._layout().by, self._levels(solved)
        portfolios = solved.filter(starts_run(by)) if by else solved.head(1)
        predictor = self._predictor(solved, levels, dates)
        return FitContents(
            portfolios,
            self._parameters(),
            predictor,
            levels | run.levels,
            None,
            run.observed_points,
        )

    def _parameters(self) -> list[Parameter]:
        return []

    def _levels(self, solved: pl.DataFrame) -> Levels:
        return {}

    def _predictor(self, solved: pl.DataFrame, levels: Levels, dates: Dates) -> Predictor:
        layout = self._layout()
        own = tables.lookup(solved, layout, layout.path, "estimate")
        return Predictor((Lookup((own, tables.lookup(solved, layout, layout.by, "collective"))),))
