"""The public `Model`: the keywords and the methods that all models share."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Literal

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.arguments import Names
from polars_cred.common.frames import Frame
from polars_cred.common.progress import counter
from polars_cred.diagnostics import warning_afterwards
from polars_cred.estimation import building, driver
from polars_cred.estimation.contract import Estimator
from polars_cred.estimation.run import Run
from polars_cred.experience.base_rate import with_base_rate
from polars_cred.experience.batching import QUERY_BATCH_BYTES, reduce_in_batches
from polars_cred.experience.experience import Experience
from polars_cred.experience.layout import Column, Layout
from polars_cred.experience.rows import select_together
from polars_cred.experience.sharded import ShardedExperience
from polars_cred.fit import Fit
from polars_cred.results.effects import table_with_effects
from polars_cred.results.record import Record
from polars_cred.results.relativities.without_cells import ONLY_TARIFFS
from polars_cred.shards.files import temporary_files
from polars_cred.shards.store import InMemory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(Estimator, arguments.Suggesting):
    """The keywords that every model takes.

    Args:
        ratio: The observation per unit of weight: a column name or an expression.
        loss: Its total. Give exactly one of `ratio` and `loss`.
        weight: Exposure, premium or claim count. Left out: 1 a row.
        period: Rows of the same keys and period are summed into one observation.
            Left out: each row is one.
        by: Independent portfolios, each with its own structure parameters.
        on_invalid: "raise", or "drop" to leave invalid rows out with a warning.
    """

    ratio: Column | None = None
    loss: Column | None = None
    weight: Column | None = None
    period: str | None = None
    by: Names | None = None
    on_invalid: Literal["raise", "drop"] = "raise"

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, arguments.plain(getattr(self, field.name)))
        if (self.ratio is None) == (self.loss is None):
            raise ValueError("Give exactly one of `ratio` (per unit of weight) and `loss` (total).")
        for name in ("ratio", "loss", "weight"):
            arguments.column(name, getattr(self, name))
        arguments.column_name("period", self.period)
        arguments.choice("on_invalid", self.on_invalid, ["raise", "drop"])
        self._check_arguments()
        self._check_names()

    def estimate(self, frame: Frame) -> Frame:
        """The table of estimates. A LazyFrame gives a LazyFrame, and reads nothing yet."""
        layouts, source = driver.layouts_of(self), frames.lazy(frame)
        rows, dtypes = select_together(source, layouts), source.collect_schema()

        def table() -> pl.DataFrame:
            if self._takes_shards():
                with warning_afterwards() as diagnostics:
                    sharded = driver.reduce_to_shards(self, source, InMemory())
                    return table_with_effects(self._fit_shards(sharded, Run(diagnostics)))
            cells = reduce_in_batches(rows, layouts, most_bytes=QUERY_BATCH_BYTES)
            with warning_afterwards() as diagnostics:
                return self._table(driver.experience_of(self, cells, dtypes), Run(diagnostics))

        keys = {name: dtypes[name] for name in layouts[0].path_names.values()}
        values = dict.fromkeys(building.result_columns(self), pl.Float64())
        return frames.deferred(frame, rows, table, pl.Schema(keys | values))

    @arguments.suggesting
    def fit(
        self,
        frame: pl.DataFrame | pl.LazyFrame | Experience,
        *,
        cells: bool = True,
        progress: bool | None = None,
    ) -> Fit:
        """Fit rows, or experience already reduced. Rows are read once, in batches.

        Args:
            cells: For a tariff, or a product of tariffs. False keeps the cells in temporary files
                while fitting, so that memory follows the levels and not the rows. The fit then has
                an empty `table`, and everything else.
            progress: Whether to count the rows, and then the passes or sweeps, on standard error.
                Left out: only in a terminal or a notebook, once the fit has taken a second.
        """
        require_fit(self, cells)
        if isinstance(frame, Experience):
            driver.require_own(self, frame)
            return fitted(self, frame, progress, cells)
        if not self._takes_shards():
            return fitted(self, self.reduce(frame, progress=progress), progress, cells)
        with nullcontext(InMemory()) if cells else temporary_files() as store:
            with counter("rows", progress) as tick:
                sharded = driver.reduce_to_shards(self, frame, store, tick)
            return fitted(self, sharded, progress, cells)

    @arguments.suggesting
    def reduce(
        self, frame: pl.DataFrame | pl.LazyFrame, *, progress: bool | None = None
    ) -> Experience:
        """The sums that `fit` needs of these rows, to keep or to merge with later ones."""
        with counter("rows", progress) as tick:
            return driver.reduce(self, frame, tick)

    def _table(self, experience: Experience, run: Run) -> pl.DataFrame:
        return driver.table(self, experience, run)

    def _fit(self, experience: Experience, run: Run) -> Record:
        return driver.fit(self, experience, run)

    def _takes_shards(self) -> bool:
        """Whether it can be fitted without ever having all its cells in one frame."""
        return False

    def _fit_shards(self, experience: ShardedExperience, run: Run) -> Record:
        return self._fit(experience.in_one_frame(), run)

    def _check_without_cells(self) -> None:
        """Refuse an option that needs all the cells at once."""

    @abstractmethod
    def _check_arguments(self) -> None: ...

    @abstractmethod
    def _key_names(self) -> tuple[str, ...]: ...

    def _layout(self) -> Layout:
        value = self.loss if self.ratio is None else self.ratio
        assert value is not None
        return Layout(
            key_names=self._key_names(),
            by_names=arguments.names("by", self.by, optional=True),
            value=value,
            is_ratio=self.ratio is not None,
            weight=self.weight,
            period=self.period,
            drop_invalid=self.on_invalid == "drop",
        )

    def _check_names(self) -> None:
        layout = self._layout()
        labels = list(layout.labels.values())
        for name in labels:
            if labels.count(name) > 1:
                raise ValueError(
                    f"Column {name!r} has two roles. The keys, `by` and `period` must differ."
                )
        results = building.result_columns(self)
        for index, name in enumerate(results):
            _refuse_clash([name], results[:index])
        self._refuse_keys_named(*results)

    def _refuse_keys_named(self, *results: str) -> None:
        _refuse_clash(list(self._layout().path_names.values()), results)

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value}" for name, value in arguments.given(self).items())
        return f"{type(self).__name__}({given})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            _same(getattr(self, field.name), getattr(other, field.name))
            for field in dataclasses.fields(self)
        )

    def __hash__(self) -> int:
        return hash((type(self), self._key_names()))


@dataclass(frozen=True, eq=False, repr=False)
class RiskModel(Model):
    """A model with one estimate for each risk."""

    risk: Names

    def _key_names(self) -> tuple[str, ...]:
        return arguments.names("risk", self.risk)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OnBaseRate(Model):
    """A one-way model that can estimate a modifier of an existing rate."""

    base_rate: str | None = None

    def _layout(self) -> Layout:
        arguments.column_name("base_rate", self.base_rate)
        layout = with_base_rate(super()._layout(), self.base_rate)
        return dataclasses.replace(layout, modifies=self.base_rate is not None)


def require_fit(model: Model, cells: bool) -> None:
    """Refuse a fit that cannot be made, before any row is read."""
    _refuse_clash(model._layout().by_names, ["parameter", "term", "value"])
    arguments.flag("cells", cells)
    if not cells:
        if not model._takes_shards():
            raise ValueError(ONLY_TARIFFS)
        model._check_without_cells()


def fitted(
    model: Model, experience: Experience | ShardedExperience, progress: bool | None, cells: bool
) -> Fit:
    """Fit, and raise the fit's diagnostics as warnings."""
    unit = "passes" if model._takes_shards() else "sweeps"
    with warning_afterwards() as diagnostics, counter(unit, progress) as tick:
        run = Run(diagnostics, tick, keeps_cells=cells)
        if isinstance(experience, Experience):
            return Fit(model._fit(experience, run))
        return Fit(model._fit_shards(experience, run))


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"A model is needed, such as BuhlmannStraub(...), not {arguments.brief(model)}."
        )


def _same(one: object, other: object) -> bool:
    if isinstance(one, pl.Expr) or isinstance(other, pl.Expr):
        return isinstance(one, pl.Expr) and isinstance(other, pl.Expr) and one.meta.eq(other)
    if isinstance(one, dict) and isinstance(other, dict):
        return one.keys() == other.keys() and all(_same(one[key], other[key]) for key in one)
    if isinstance(one, pl.DataFrame) and isinstance(other, pl.DataFrame):
        return one.equals(other)
    if any(isinstance(each, pl.DataFrame | pl.LazyFrame) for each in (one, other)):
        return one is other
    return one == other


def _refuse_clash(names: Sequence[str], results: Sequence[str]) -> None:
    for name in names:
        if name in results:
            raise ValueError(f"Column {name!r} is named like a column of the result. Rename it.")
