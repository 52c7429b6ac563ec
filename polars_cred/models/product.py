"""Products of fits, and of models, such as frequency × severity. See docs/fits.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, overload

import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.expressions import as_float
from polars_cred.common.frames import Frame, named
from polars_cred.errors import CredibilityWarning, raising_findings, warn
from polars_cred.estimation import driver, tables
from polars_cred.estimation.model import Model
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import weight
from polars_cred.experience.experience import recipe
from polars_cred.experience.layout import Column, Layout
from polars_cred.experience.rows import select_together
from polars_cred.fit import Fit
from polars_cred.results.combination import combination
from polars_cred.results.mismatches import mismatches
from polars_cred.results.record import Record


@overload
def combine(*parts: Fit, **named: Fit) -> Fit: ...
@overload
def combine(*parts: Model, **named: Model) -> Model: ...
def combine(*parts: Fit | Model, **named: Fit | Model) -> Fit | Model:
    """One fit that predicts the product of these fits, or one model from these models.

    Their factors may differ. Keywords name the parts. A product of models is fitted from one frame,
    and is scored on the last one's loss for a unit of the first one's weight.

    >>> import polars as pl, polars_cred as cred
    >>> rows = pl.DataFrame({"area": ["town", "country"], "years": 100, "n": [10, 5], "cost": 9000})
    >>> model = combine(
    ...     frequency=cred.MarginalTotals("area", loss="n", weight="years"),
    ...     severity=cred.MarginalTotals("area", loss="cost", weight="n"),
    ... )
    >>> model.fit(rows).predict(rows)["estimate"].round(6).to_list()
    [90.0, 90.0]
    """
    given: list[tuple[str | None, Any]] = [*((None, part) for part in parts), *named.items()]
    kind = Model if given and isinstance(given[0][1], Model) else Fit
    for _, part in given:
        if not isinstance(part, kind):
            raise TypeError(
                "`combine` takes fits, as from model.fit(frame), or else only models, not "
                f"{arguments.brief(part)}."
            )
    if len(given) < 2:
        raise ValueError("`combine` needs at least two fits, or two models.")
    if kind is Model:
        return _product(given)
    record, doubts = _combined([_with_name(fit._record, name) for name, fit in given], None)
    for doubt in doubts:
        warn(doubt)
    return Fit(record)


def _with_name(record: Record, name: str | None) -> Record:
    if name is None:
        return record
    if record.parts:
        raise ValueError(f"{name!r} is a product itself, whose parts keep their own names.")
    return replace(record, name=name)


def _combined(records: Sequence[Record], cells: pl.DataFrame | None) -> tuple[Record, list[str]]:
    """Also gives what is doubtful about the product, and not about a part."""
    record = combination(records, cells)
    names = [part.name for part in record.parts if part.name]
    if len(set(names)) < len(names):
        raise ValueError(f"The parts need different names, and have {names}.")
    doubts = list(mismatches(record))
    return replace(
        record, warnings=[*(record.warnings or ()), *doubts]
    ) if doubts else record, doubts


def _product(given: list[tuple[str | None, Model]]) -> "ProductModel":
    flat = [
        each
        for name, model in given
        for each in (
            zip(model.names, model.models, strict=True)
            if isinstance(model, ProductModel)
            else [(name, model)]
        )
    ]
    first, last = (recipe(model._layout()) for _, model in (flat[0], flat[-1]))
    follows = first["observation"] == f"loss {last['weight']}"
    precedes = last["observation"] == f"loss {first['weight']}"
    if (precedes and not follows) or flat[-1][0] == "frequency":
        flat.reverse()
    names, models = zip(*flat, strict=True)
    frequency, severity = models[0], models[-1]
    if severity.ratio is None:
        cost = severity.loss
    else:
        cost = _number(severity.ratio) * _number(severity.weight)
        cost = pl.when(_number(severity.weight) != 0).then(cost).otherwise(0.0)
    by = max((model._layout().by_names for model in models), key=len)
    return ProductModel(
        names, models, loss=cost, weight=frequency.weight, period=frequency.period, by=by,
        on_invalid=frequency.on_invalid,
    )  # fmt: skip


def _number(column: Column | None) -> pl.Expr:
    return as_float(1.0 if column is None else named(column) if isinstance(column, str) else column)


@dataclass(frozen=True, eq=False, repr=False)
class ProductModel(Model):
    """Its own cells have all the parts' keys. They give the table, and are what is scored."""

    names: tuple[str | None, ...]
    models: tuple[Model, ...]

    _title: ClassVar[str] = "Product of models"

    def _check_arguments(self) -> None:
        by = [list(model._layout().by_names) for model in self.models]
        if any(not set(each) <= set(self.by or ()) for each in by):
            raise ValueError(f"One model must have all the `by` columns, and they have {by}.")

    def _key_names(self) -> tuple[str, ...]:
        layouts = (model._layout() for model in self.models)
        keys = (key for layout in layouts for key in layout.key_names if key not in (self.by or ()))
        return tuple(dict.fromkeys(keys))

    def _layout(self) -> Layout:
        return replace(super()._layout(), squares=False)

    def _parts(self) -> tuple[Model, ...]:
        return self.models

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout = self._layout()
        return tables.named(cells.select(*layout.path, "n", weight, "observed").collect(), layout)

    def _of_parts(self, records: list[Record], cells: pl.DataFrame, run: Run) -> Record:
        record, doubts = _combined(list(map(_with_name, records, self.names)), cells)
        run.findings.extend(map(CredibilityWarning, doubts))
        return record

    def _columns(self) -> list[str]:
        return []

    def _assumptions(self) -> list[str]:
        return []

    def estimate(self, frame: Frame) -> Frame:
        layout, source = self._layout(), frames.lazy(frame)
        rows, dtypes = select_together(source, driver.layouts_of(self)), source.collect_schema()

        def table() -> pl.DataFrame:
            with raising_findings() as findings:
                return driver.fit(self, driver.reduce(self, source), Run(findings)).table

        keys = {name: dtypes[name] for name in layout.path_names.values()}
        values = dict.fromkeys(["n", "weight", "observed", "estimate"], pl.Float64())
        return frames.deferred(frame, rows, table, pl.Schema(keys | values))

    def __repr__(self) -> str:
        parts = zip(self.names, self.models, strict=True)
        return f"combine({', '.join(f'{n}={m!r}' if n else repr(m) for n, m in parts)})"
