"""The `Fit` that `model.fit` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.files import PathLike
from polars_cred.common.frames import Frame
from polars_cred.diagnostics import warn
from polars_cred.experience.layout import Column
from polars_cred.handover import summary
from polars_cred.handover.charts import kinds
from polars_cred.handover.workbook import sheets as workbook
from polars_cred.reading.read import read_relativities
from polars_cred.results.effects import table_with_effects
from polars_cred.results.prediction.checks import OnUnseen
from polars_cred.results.prediction.predict import predict
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import Base, public_columns, relativities, stacked
from polars_cred.results.relativities.selection import selection
from polars_cred.results.relativities.without_cells import without_cells
from polars_cred.results.saved import storage


class _Levels(dict[str, pl.DataFrame]):
    def __missing__(self, name: str) -> pl.DataFrame:
        nearest = arguments.nearest(str(name), self)
        raise KeyError(f"The fit has no level or factor {name!r}.{nearest} It has: {list(self)}.")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, from `model.fit` or `load`. It is immutable.

    It holds sums by risk or by cell. Where a cell is a single policy, so is its row of `table`.

    >>> import polars as pl, polars_cred as cred
    >>> model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
    >>> fit = model.fit(cred.datasets.hachemeister())
    >>> round(fit.parameter("collective"), 2)
    1683.71
    >>> fit.predict(pl.DataFrame({"state": [4, 99]}))["estimate"].round(2).to_list()
    [1442.97, 1683.71]
    """

    _record: Record

    @property
    def table(self) -> pl.DataFrame:
        """One row for each risk, leaf or cell. It is empty for a fit saved without cells."""
        return self._table.clone()

    @cached_property
    def _table(self) -> pl.DataFrame:
        return table_with_effects(self._record)

    @property
    def parameters(self) -> pl.DataFrame:
        """The `by` columns, `parameter`, `term` (a level or factor, else null) and `value`."""
        return self._record.parameters.clone()

    @property
    def levels(self) -> Mapping[str, pl.DataFrame]:
        """A table for each level of a hierarchy, or each factor of a tariff."""
        levels = self._record.levels
        return MappingProxyType(_Levels({name: table.clone() for name, table in levels.items()}))

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages that fitting gave."""
        return tuple(map(str, self._record.diagnostics or ()))

    @property
    def balance(self) -> pl.DataFrame:
        """The `by` columns, `weight`, `loss`, `premium` and their `ratio`, on the fitted data."""
        return frames.with_names(self._record.balance, self._record.by)

    @arguments.suggesting
    def parameter(self, name: str, term: str | None = None) -> float:
        """One parameter's value, for a fit without `by`."""
        if self._record.by:
            raise ValueError("A fit with `by` has values for each portfolio: use fit.parameters.")
        parameters = self._record.parameters
        arguments.choice("name", name, parameters["parameter"].unique().sort().to_list())
        values = dict(parameters.filter(parameter=name).select("term", "value").iter_rows())
        if term is None and len(values) == 1:
            (term,) = values
        if term not in values:
            nearest = arguments.nearest(str(term), filter(None, values))
            raise ValueError(
                f"`term` for {name!r} is one of {list(values)}, not {term!r}.{nearest}"
            )
        if values[term] is None:
            raise ValueError(f"{name!r} was not given, and the data does not determine it.")
        return float(values[term])

    @arguments.suggesting
    def predict(
        self, frame: Frame, name: str = "estimate", *, on_unseen: OnUnseen = "warn"
    ) -> Frame:
        """`frame` with one more column: the same rows, in the same order, lazy if it was.

        An unseen risk gets the collective, an unseen node its nearest known ancestor's estimate,
        and an unseen level a neutral effect. An unseen `by` portfolio gets null, with a warning.

        Args:
            on_unseen: "warn" warns of a new level whose neutral effect can be far off, as in a
                fixed factor, and of a key that looks mistyped. "raise" refuses any unseen key.
                "ignore" says nothing.
        """
        arguments.choice("on_unseen", on_unseen, ["warn", "raise", "ignore"])
        return frames.transform(frame, lambda rows: predict(self._record, rows, name, on_unseen))

    @arguments.suggesting
    def save(self, path: PathLike, *, cells: bool = True) -> None:
        """Write one file for `load`. If that fails, a file already there stays whole.

        Args:
            cells: False leaves out a tariff's `table`, so that the file has no row for a policy.
                Everything else is kept.
        """
        arguments.flag("cells", cells)
        storage.write(self._record if cells else without_cells(self._record), path)

    @arguments.suggesting
    def relativities(self, base: Base = None) -> pl.DataFrame:
        """A tariff's levels against a base level of each factor, with the base premium.

        A risk's estimate is `base_premium` times its relativities, or for an additive tariff plus
        them. Where they multiply, `std_error` is that of the logarithm, as in a GLM.

        Args:
            base: A base level by factor, or a value by regressor. Left out: that of most weight.
        """
        table = stacked(relativities(self._record, base))
        by = table.columns[: len(self._record.by)]
        return frames.with_names(table.select(*by, *public_columns(self._record)), self._record.by)

    @arguments.suggesting
    def with_relativities(
        self,
        selected: pl.DataFrame | pl.LazyFrame | PathLike,
        base: Base = None,
        premium: float | None = None,
        rows: pl.DataFrame | pl.LazyFrame | None = None,
        weight: Column | None = None,
    ) -> "Fit":
        """A new fit with these relativities in place of its own, which it keeps as `indicated`.

        Args:
            selected: The columns `factor`, `level` and `relativity`, for any rows of
                `relativities(base)`. Without the `by` columns, a row holds for every portfolio.
                Or the path of a workbook from `write_excel`, whose Relativities sheet was edited.
                That sheet says what its `base` is.
            premium: The total premium, which the base premium moves to reach. Left out: the total
                stays as it is.
            rows: The policies on which that total is taken, such as the book in force. Left out:
                the fitted data, which a fit without cells does not have.
            weight: Their exposure. Left out: 1 a row.
        """
        arguments.number("premium", premium, above=0, optional=True)
        if rows is None and weight is not None:
            raise ValueError("`weight` is the exposure of `rows`, so it needs `rows`.")
        policies = None if rows is None else frames.lazy(rows)
        if isinstance(selected, str | os.PathLike):
            selected = read_relativities(selected)
        table = frames.lazy(selected).collect()
        record, diagnostics = selection(self._record, table, base, premium, policies, weight)
        warn(*diagnostics)
        return Fit(record)

    @arguments.suggesting
    def plot(
        self,
        kind: str | None = None,
        *,
        most: int | None = None,
        base: Base = None,
        bands: pl.DataFrame | None = None,
        factors: arguments.Names | None = None,
    ) -> Any:
        """An Altair chart. Needs the extra `plot`.

        Args:
            kind: "estimates" (beside what was observed), "credibility" (z against weight), "lift",
                "relativities", "trend" or "history". Left out: the one that suits the model.
            most: How many risks, levels or bands to show. The chart says what is left out.
            base: For "relativities", as in `relativities`.
            bands: For "lift", a table from `actual_to_expected`, such as for held-out rows.
            factors: For "relativities", only these.
        """
        return kinds.chart(self._record, kind, most, base, bands, factors)

    @arguments.suggesting
    def write_excel(
        self,
        path: PathLike,
        *,
        cells: bool | None = None,
        base: Base = None,
        title: str | None = None,
        sheets: Mapping[str, pl.DataFrame | pl.LazyFrame] | None = None,
    ) -> None:
        """Write a workbook for a reviewer. Needs the extra `excel`.

        Args:
            cells: Whether to write `table`. Left out: yes, but for a tariff of over 50,000 cells.
            base: As in `relativities`.
            title: For the first page. Left out: the model's name.
            sheets: Further frames by their sheets' names, such as a validation.
        """
        workbook.write(self._record, path, cells, base, title, sheets)

    def _repr_html_(self) -> str:
        return summary.as_html(self._record)

    def __repr__(self) -> str:
        return summary.as_text(self._record)


def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one."""
    return Fit(storage.read(path))
