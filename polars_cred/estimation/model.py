"""What all models share: their common keywords, and the way from rows to a table or a fit."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import quotient
from polars_cred.common.frames import Frame
from polars_cred.common.progress import counter
from polars_cred.estimation.run import Run
from polars_cred.experience import cells as reduction
from polars_cred.experience.checked import arrange, check, judge, starts_run
from polars_cred.experience.experience import Experience, recipe, require_same
from polars_cred.experience.fold import fold
from polars_cred.experience.layout import Column, Layout
from polars_cred.experience.report import totals
from polars_cred.experience.rows import part_of, select_rows, select_together
from polars_cred.experience.rules import EMPTY, OBSERVED, status
from polars_cred.fit import Fit
from polars_cred.results.record import Predictor, Record, Term

Levels = dict[str, pl.DataFrame]
# The regressors that are dates.
Dates = tuple[str, ...]

COMMON_COLUMNS = ("n", "weight", "observed", "estimate")


class Parameter(NamedTuple):
    """A row of `fit.parameters`, and the solved column that repeats it on each portfolio."""

    name: str
    term: str | None = None
    column: str | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ABC):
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

    _title: ClassVar[str]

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
        layout = self._layout()
        cells = reduction.reduce(select_rows(frames.lazy(frame), layout), layout)
        if isinstance(frame, pl.LazyFrame):
            checked = check(judge(cells, layout), layout)
            return self._table(self._solve(arrange(checked, layout), Run(lazy=True)))
        return self._table(self._solve_now(judge(cells, layout), Run(lazy=False)))

    def fit(
        self, frame: pl.DataFrame | pl.LazyFrame | Experience, *, progress: bool | None = None
    ) -> Fit:
        """Fit rows, or experience already reduced. Rows are read once, in batches.

        Args:
            progress: Whether to count rows and then sweeps on standard error. Left out: only in
                a terminal or a notebook, once the fit has taken a second.
        """
        layout = self._layout()
        _refuse_clash(layout.by_names, ["parameter", "term", "value"])
        experience = (
            frame if isinstance(frame, Experience) else self.reduce(frame, progress=progress)
        )
        require_same(experience._recipe, recipe(layout))
        with counter("sweeps", progress) as tick:
            return self._fit_cells(experience._cells, experience._dates, Run(lazy=False, tick=tick))

    def reduce(
        self, frame: pl.DataFrame | pl.LazyFrame, *, progress: bool | None = None
    ) -> Experience:
        """The sums that `fit` needs of these rows, to keep or to merge with later ones."""
        layout, source = self._layout(), frames.lazy(frame)
        rows = select_together(source, [layout])
        with counter("rows", progress) as tick:
            if isinstance(frame, pl.LazyFrame):
                (cells,) = fold(rows, [layout], tick)
            else:
                cells = reduction.reduce(part_of(rows, 0), layout).collect(engine="streaming")
                tick(frame.height)
        return Experience(cells, recipe(layout), layout.dates(source.collect_schema()))

    # What a model supplies

    @abstractmethod
    def _check_arguments(self) -> None: ...

    @abstractmethod
    def _key_names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.LazyFrame:
        """Checked cells to a row for each key, with the table's columns and the parameters."""

    @abstractmethod
    def _columns(self) -> Sequence[str | tuple[str, str]]:
        """The table's columns after the common four: a name, or (solved column, public name)."""

    @abstractmethod
    def _parameters(self) -> list[Parameter]: ...

    @abstractmethod
    def _assumptions(self) -> list[str]: ...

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

    def _levels(self, solved: pl.DataFrame) -> Levels:
        return {}

    def _predictor(self, solved: pl.DataFrame, levels: Levels, dates: Dates) -> Predictor:
        layout = self._layout()
        own = self._lookup(solved, layout.path, "estimate")
        return Predictor((Term((own, self._lookup(solved, layout.by, "collective"))),))

    # What is the same for all

    def _solve_now(self, judged: pl.LazyFrame, run: Run) -> pl.DataFrame:
        # Group-bys are faster streaming, and sorts and windows in memory.
        layout = self._layout()
        checked = check(judged, layout).collect(engine="streaming")
        return self._solve(arrange(checked.lazy(), layout), run).collect(engine="in-memory")

    def _fit_cells(self, cells: pl.DataFrame, dates: Dates, run: Run) -> Fit:
        layout = self._layout()
        judged = judge(cells.lazy(), layout).collect(engine="in-memory")
        solved = self._solve_now(judged.lazy(), run)
        parts = {"used": status == OBSERVED, "empty": status == EMPTY, "left_out": status > EMPTY}
        sums, levels = judged.select("status", "rows", "weight", "loss"), self._levels(solved)
        record = Record(
            model=type(self).__name__,
            title=self._title,
            arguments=self._given(),
            assumptions=self._assumptions(),
            by=list(layout.by_names),
            keys=list(layout.key_names),
            data={name: totals(sums.filter(part)) for name, part in parts.items()},
            table=self._table(solved),
            parameters=self._parameter_table(solved),
            levels=levels,
            predictor=self._predictor(solved, levels, dates),
        )
        return Fit(record)

    def _public_names(self) -> dict[str, str]:
        columns = [*COMMON_COLUMNS, *self._columns()]
        return dict((column, column) if isinstance(column, str) else column for column in columns)

    def _table(self, solved: Frame) -> Frame:
        columns = self._layout().path_names | self._public_names()
        return solved.select(pl.col(ours).alias(name) for ours, name in columns.items())

    def _parameter_table(self, solved: pl.DataFrame) -> pl.DataFrame:
        layout = self._layout()
        portfolios = solved.filter(starts_run(layout.by))
        parts = [
            portfolios.select(
                *layout.by,
                parameter=pl.lit(name),
                term=pl.lit(term, pl.String),
                value=pl.col(column or name).cast(pl.Float64),
            )
            for name, term, column in self._parameters()
        ]
        table = pl.concat(parts)
        return self._named(table.sort(layout.by, maintain_order=True) if layout.by else table)

    def _lookup(self, solved: pl.DataFrame, keys: list[str], column: str) -> pl.DataFrame:
        """For predictions: the value of `column` for each of `keys`, under the user's names."""
        table = solved.select(*keys, column)
        if keys != self._layout().path:
            table = table.unique(keys, maintain_order=True) if keys else table.head(1)
        return self._named(table.rename({column: "estimate"}))

    def _level(
        self, solved: pl.DataFrame, keys: list[str], *own: pl.Expr, **named: pl.Expr
    ) -> pl.DataFrame:
        """A table of `fit.levels`: `n`, `weight`, `observed` and these aggregates, by `keys`."""
        keys = self._layout().by + keys
        mean = quotient(pl.sum("loss"), pl.sum("weight")).alias("observed")
        table = solved.lazy().group_by(keys).agg(pl.sum("n", "weight"), mean, *own, **named)
        return self._named(table.sort(keys).collect())

    def _named(self, table: pl.DataFrame) -> pl.DataFrame:
        names = self._layout().path_names
        return table.select(pl.col(ours).alias(names.get(ours, ours)) for ours in table.columns)

    def _check_names(self) -> None:
        layout = self._layout()
        labels = list(layout.labels.values())
        for name in labels:
            if labels.count(name) > 1:
                raise ValueError(
                    f"Column {name!r} has two roles. The keys, `by` and `period` must differ."
                )
        results = list(self._public_names().values())
        for index, name in enumerate(results):
            _refuse_clash([name], results[:index])
        self._refuse_keys_named(*results)

    def _refuse_keys_named(self, *results: str) -> None:
        _refuse_clash(list(self._layout().path_names.values()), results)

    def _given(self) -> dict[str, str]:
        """The arguments that differ from their defaults, positional ones first, as text."""
        given = {}
        for field in sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only)):
            value = getattr(self, field.name)
            if isinstance(value, pl.Expr):
                given[field.name] = str(value)
            elif value != field.default:
                given[field.name] = repr(value)
        return given

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value}" for name, value in self._given().items())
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


def require_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"A model is needed, such as BuhlmannStraub(...), not {model!r}.")


def _same(one: object, other: object) -> bool:
    if isinstance(one, pl.Expr) or isinstance(other, pl.Expr):
        return isinstance(one, pl.Expr) and isinstance(other, pl.Expr) and one.meta.eq(other)
    return one == other


def _refuse_clash(names: Sequence[str], results: Sequence[str]) -> None:
    for name in names:
        if name in results:
            raise ValueError(f"Column {name!r} is named like a column of the result. Rename it.")
