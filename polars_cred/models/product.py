"""Products of fits, and of models, such as frequency × severity. See docs/fits.md."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, overload

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.expressions import as_float
from polars_cred.common.frames import named, with_names
from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import ConvergenceError, DataError
from polars_cred.estimation import tables
from polars_cred.estimation.model import Model
from polars_cred.estimation.run import Run
from polars_cred.experience.checked import assign_status, drop_invalid, sort_cells
from polars_cred.experience.experience import Experience, recipe
from polars_cred.experience.layout import Column, Layout
from polars_cred.experience.numbering import in_order
from polars_cred.experience.sharded import ShardedExperience
from polars_cred.fit import Fit
from polars_cred.models.product_sums import needs_frequency, with_table_sums
from polars_cred.results.products.checks import product_diagnostics
from polars_cred.results.products.combination import combination
from polars_cred.results.products.roles import (
    decide_roles,
    named_or_linked,
    stated_cost,
    stated_frequency,
)
from polars_cred.results.record import Record, Roles
from polars_cred.shards.regrouping import FRAME
from polars_cred.shards.store import Shards


@overload
def combine(*parts: Fit, **named: Fit) -> Fit: ...
@overload
def combine(*parts: Model, **named: Model) -> Model: ...
def combine(*parts: Fit | Model, **named: Fit | Model) -> Fit | Model:
    """One fit that predicts the product of these fits, or one model from these models.

    Their factors may differ. Keywords name the parts, and the name `frequency` says which part's
    weight is the exposure. A product of models is fitted from one frame, and is scored on the
    severity's loss for a unit of the frequency's weight.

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
        return _product_of_models(given)
    record = _product_of_fits([_with_name(fit._record, name) for name, fit in given])
    warn(*(diagnostics := list(product_diagnostics(record))))
    return Fit(_with_diagnostics(record, diagnostics))


def _with_name(record: Record, name: str | None) -> Record:
    if name is None:
        return record
    if record.parts:
        raise ValueError(f"{name!r} is a product itself, whose parts keep their own names.")
    return replace(record, name=name)


def _with_diagnostics(record: Record, more: list[Diagnostic]) -> Record:
    return replace(record, diagnostics=[*(record.diagnostics or ()), *more]) if more else record


def _require_distinct(names: Sequence[str | None]) -> None:
    given = [name for name in names if name]
    if len(set(given)) < len(given):
        raise ValueError(f"The parts need different names, and have {given}.")


def _product_of_fits(records: Sequence[Record], roles: Roles | None = None) -> Record:
    parts = [part for record in records for part in record.parts or (record,)]
    _require_distinct([part.name for part in parts])
    product = combination(parts, roles or decide_roles(parts))
    if all(record.indicated is None for record in records):
        return product
    indicated = [_with_name(each.indicated or each, each.name) for each in records]
    return replace(product, indicated=_product_of_fits(indicated, product.roles))


def _product_of_models(given: list[tuple[str | None, Model]]) -> "Product":
    names: list[str | None] = []
    models: list[Model] = []
    for name, model in given:
        names += model.names if isinstance(model, Product) else [name]
        models += model.models if isinstance(model, Product) else [model]
    _require_distinct(names)
    if named_or_linked(names, list(map(arguments.given, models))) == len(models) - 1:
        names, models = names[::-1], models[::-1]
    columns = list(map(arguments.given, models))
    frequency = stated_frequency(names, columns)
    first, last = models[frequency or 0], models[stated_cost(columns, frequency or 0)]
    cost = last.loss
    if last.ratio is not None:
        claims = _number(last.weight)
        cost = pl.when(claims != 0).then(_number(last.ratio) * claims).otherwise(0.0)
    return Product(
        tuple(names),
        tuple(models),
        frequency,
        loss=cost,
        weight=first.weight,
        period=first.period,
        by=max((model._layout().by_names for model in models), key=len),
        on_invalid=first.on_invalid,
    )


def _number(column: Column | None) -> pl.Expr:
    return as_float(1.0 if column is None else named(column) if isinstance(column, str) else column)


@dataclass(frozen=True, eq=False, repr=False)
class Product(Model):
    """A product of models. It also sums the rows by all the parts' keys together.

    Those joint cells hold the cost and the exposure. They give the table its observed costs, and
    are what validation scores.
    """

    names: tuple[str | None, ...]
    models: tuple[Model, ...]
    # Its place, if the names or the columns tell it. If not, it is taken to be the first.
    frequency: int | None

    _title: ClassVar[str] = "Product of models"

    def _check_arguments(self) -> None:
        by = [list(model._layout().by_names) for model in self.models]
        if any(not set(each) <= set(self.by or ()) for each in by):
            raise ValueError(f"One model must have all the `by` columns, and they have {by}.")

    def _key_names(self) -> tuple[str, ...]:
        keys = (key for model in self.models for key in model._key_names())
        return tuple(key for key in dict.fromkeys(keys) if key not in (self.by or ()))

    def _layout(self) -> Layout:
        return replace(super()._layout(), squares=False)

    def _parts(self) -> tuple[Model, ...]:
        return self.models

    def _frequency_place(self) -> int:
        return self.frequency or 0

    def _rated_units(self) -> list[tuple[str, ...]]:
        return [unit for model in self.models for unit in model._rated_units()]

    def _table(self, experience: Experience, run: Run) -> pl.DataFrame:
        return self._fit(experience, run).table

    def _takes_shards(self) -> bool:
        return all(model._takes_shards() for model in self.models)

    def _check_without_cells(self) -> None:
        for model in self.models:
            model._check_without_cells()

    def _fit(self, experience: Experience, run: Run) -> Record:
        return self._fit_shards(ShardedExperience.of(experience), run)

    def _fit_shards(self, experience: ShardedExperience, run: Run) -> Record:
        fits = [self._fit_part(place, own, run) for place, own in enumerate(experience.parts)]
        parts = [record for record, _ in fits]
        roles, layout, joint = decide_roles(parts), self._layout(), None
        # The data may show that another part is the frequency, and an earlier release may have
        # summed other columns. The product is then put together as separate fits would be.
        is_frequency = roles.frequency == self._frequency_place()
        if is_frequency and experience.outline._recipe == recipe(layout):
            joint = experience.shards[0]
            joint.tick = run.tick
            joint.update(lambda shard: {FRAME: _joint_cells(shard[FRAME], layout)})
        if run.keeps_cells:
            record = combination(
                parts, roles, None if joint is None else _in_one_frame(joint, layout)
            )
        else:
            record, table = combination(parts, roles), fits[roles.frequency][1].table
            frequency = table() if table and needs_frequency(record) else None
            record = with_table_sums(record, frequency, joint)
        diagnostics = list(product_diagnostics(record))
        if not record.balance["weight"].count():
            problem = (
                "The rows were not summed by the frequency's weight, "
                "so the table lacks the exposures."
            )
            diagnostics.append(
                Diagnostic(problem, "Name that part `frequency`, and reduce the rows again.")
            )
        record = _with_diagnostics(record, diagnostics)
        run.diagnostics += record.diagnostics or []
        return record

    def _fit_part(self, place: int, experience: ShardedExperience, run: Run) -> tuple[Record, Run]:
        name, model = self.names[place], self.models[place]
        is_severity = self.frequency not in (None, place)
        own = Run(tick=run.tick, is_severity=is_severity, keeps_cells=run.keeps_cells)
        try:
            record = model._fit_shards(experience, own)
        except (DataError, ConvergenceError) as error:
            run.diagnostics += own.diagnostics
            part = f"part {place + 1}" if name is None else repr(name)
            raise type(error)(f"In {part}: {error}") from None
        run.nothing_fitted = run.nothing_fitted or own.nothing_fitted
        return _with_name(record, name), own

    def _columns(self) -> list[str]:
        return []

    def _assumptions(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        parts = zip(self.names, self.models, strict=True)
        return f"combine({', '.join(f'{n}={m!r}' if n else repr(m) for n, m in parts)})"


def _joint_cells(merged: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    # The parts have reported the invalid rows.
    cells = sort_cells(drop_invalid(assign_status(merged, layout), layout), layout)
    return tables.named(cells.select(*layout.path, "n", "weight", "observed").collect(), layout)


def _in_one_frame(joint: Shards, layout: Layout) -> pl.DataFrame:
    """Each shard is in the order of the keys already."""
    frames: list[pl.DataFrame] = joint.total(lambda shard: [shard[FRAME]])
    first, *others = frames
    if not others:
        return first
    cells = in_order(pl.concat(with_names(each, layout.path) for each in frames), layout.path)
    return tables.named(cells.select(*layout.path, "n", "weight", "observed"), layout)
