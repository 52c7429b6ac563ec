"""The steps from rows to a table or a fit. Validation and Dask use these steps too.

Nothing here warns. Diagnostics go into the `Run`, and the public function raises them.
"""

from dataclasses import replace

import polars as pl

from polars_cred.common import frames
from polars_cred.common.progress import Tick, no_tick
from polars_cred.diagnostics import Diagnostic
from polars_cred.estimation import building
from polars_cred.estimation.contract import Estimator
from polars_cred.estimation.run import Run, naming_portfolios
from polars_cred.experience import base_rate
from polars_cred.experience.batching import reduce_in_batches
from polars_cred.experience.checked import assign_status, drop_invalid, sort_cells
from polars_cred.experience.experience import (
    Experience,
    older_estimator,
    recipe,
    require_same,
    require_usable,
)
from polars_cred.experience.input_report import report_input
from polars_cred.experience.layout import Layout
from polars_cred.experience.rows import select_together
from polars_cred.experience.sharded import ShardedExperience, reduce_in_shards
from polars_cred.results.record import Record
from polars_cred.shards.store import InMemory


def layouts_of(model: Estimator) -> list[Layout]:
    """The model's own layout, and then those of a product's parts."""
    return [each._layout() for each in (model, *model._parts())]


def experience_of(model: Estimator, cells: list[pl.DataFrame], dtypes: pl.Schema) -> Experience:
    """The experience, from the cells of each of `layouts_of(model)`."""
    own, *parts = (
        Experience(each, recipe(layout), layout.dates(dtypes))
        for each, layout in zip(cells, layouts_of(model), strict=True)
    )
    return replace(own, _parts=tuple(parts))


def reduce(
    model: Estimator, frame: pl.DataFrame | pl.LazyFrame, tick: Tick = no_tick
) -> Experience:
    layouts, source = layouts_of(model), frames.lazy(frame)
    cells = reduce_in_batches(select_together(source, layouts), layouts, tick)
    return experience_of(model, cells, source.collect_schema())


def reduce_to_shards(
    model: Estimator, frame: pl.DataFrame | pl.LazyFrame, store: InMemory, tick: Tick = no_tick
) -> ShardedExperience:
    layouts, source = layouts_of(model), frames.lazy(frame)
    shards, no_cells = reduce_in_shards(select_together(source, layouts), layouts, store, tick)
    return ShardedExperience(experience_of(model, no_cells, source.collect_schema()), shards)


def require_own(model: Estimator, experience: Experience) -> None:
    """Refuse experience that would not give the fit of its rows."""
    parts = model._parts()
    require_same({"parts": str(len(experience._parts))}, {"parts": str(len(parts))})
    for part, own in zip(parts or [model], experience._parts or [experience], strict=True):
        require_usable(own, part._layout())


def merged(*parts: Experience) -> Experience:
    """Merge experience that one model reduced in several processes.

    Their recipes are not compared, since a function in an expression has another hash in each.
    """

    def like(part: Experience, first: Experience) -> Experience:
        inner = tuple(map(like, part._parts, first._parts))
        return replace(part, _recipe=first._recipe, _parts=inner)

    return parts[0].merge(*(like(part, parts[0]) for part in parts[1:]))


def table(model: Estimator, experience: Experience, run: Run) -> pl.DataFrame:
    with_status = assign_status(experience._cells, model._layout())
    return building.table(model, _solve(model, with_status, run))


def fit(model: Estimator, experience: Experience, run: Run) -> Record:
    run.diagnostics += older_estimator(experience, model._layout())
    with_status = assign_status(experience._cells, model._layout())
    solved = _solve(model, with_status, run)
    contents = model._contents(solved, experience._dates, run)
    return building.record(model, with_status, solved, contents, run)


def input_diagnostics(model: Estimator, experience: Experience) -> list[list[Diagnostic]]:
    """What a fit would say of the rows themselves: one list, or one for each part of a product."""
    diagnostics: list[list[Diagnostic]] = []
    for part, own in zip(model._parts() or [model], experience._parts or [experience], strict=True):
        diagnostics.append([])
        report_input(layout := part._layout(), assign_status(own._cells, layout), diagnostics[-1])
    return diagnostics


def _solve(model: Estimator, with_status: pl.DataFrame, run: Run) -> pl.DataFrame:
    layout = model._layout()
    report_input(layout, with_status, run.diagnostics)
    checked = drop_invalid(with_status, layout)
    cells = sort_cells(checked, layout)
    with naming_portfolios(checked, layout):
        if not layout.modifies:
            return model._solve(cells, run)
        solved = model._solve(base_rate.as_modifiers(cells, layout), run)
    return base_rate.with_exposure(solved, cells, layout)
