"""The one road from rows to a table or a fit. Validation and Dask use these steps too.

Nothing here warns. Findings go into the `Run`, and the public function raises them.
"""

from dataclasses import replace

import polars as pl

from polars_cred.common import frames
from polars_cred.common.progress import Tick, no_tick
from polars_cred.errors import raising_findings
from polars_cred.estimation import building
from polars_cred.estimation.contract import Estimator
from polars_cred.estimation.run import Run, naming_portfolios
from polars_cred.experience import base_rate
from polars_cred.experience.batching import ROOMY_BYTES, reduce_in_batches
from polars_cred.experience.checked import assign_status, drop_invalid, sort_cells
from polars_cred.experience.experience import Experience, recipe, require_same
from polars_cred.experience.input_report import report_input
from polars_cred.experience.layout import Layout
from polars_cred.experience.rows import select_together
from polars_cred.results.record import Record


def layouts_of(model: Estimator) -> list[Layout]:
    """Its own, and then its parts'."""
    return [each._layout() for each in (model, *model._parts())]


def experience_of(model: Estimator, cells: list[pl.DataFrame], dtypes: pl.Schema) -> Experience:
    """From the cells of each of its layouts."""
    own, *parts = (
        Experience(each, recipe(layout), layout.dates(dtypes))
        for each, layout in zip(cells, layouts_of(model), strict=True)
    )
    return replace(own, _parts=tuple(parts))


def estimate(model: Estimator, frame: frames.Frame) -> frames.Frame:
    """The table. For a LazyFrame the whole road is taken on `collect`."""
    layout, source = model._layout(), frames.lazy(frame)
    rows, dtypes = select_together(source, [layout]), source.collect_schema()

    def table() -> pl.DataFrame:
        with raising_findings() as findings:
            (cells,) = reduce_in_batches(rows, [layout], most_bytes=ROOMY_BYTES)
            return building.table(model, _solve(model, assign_status(cells, layout), Run(findings)))

    keys = {name: dtypes[name] for name in layout.path_names.values()}
    values = dict.fromkeys(building.result_columns(model).values(), pl.Float64())
    return frames.deferred(frame, rows, table, pl.Schema(keys | values))


def reduce(
    model: Estimator, frame: pl.DataFrame | pl.LazyFrame, tick: Tick = no_tick
) -> Experience:
    layouts, source = layouts_of(model), frames.lazy(frame)
    cells = reduce_in_batches(select_together(source, layouts), layouts, tick)
    return experience_of(model, cells, source.collect_schema())


def require_own(model: Estimator, experience: Experience) -> None:
    own, *parts = layouts_of(model)
    require_same(
        experience._recipe | {"parts": str(len(experience._parts))},
        recipe(own) | {"parts": str(len(parts))},
    )
    for layout, part in zip(parts, experience._parts, strict=True):
        require_same(part._recipe, recipe(layout))


def merged(*parts: Experience) -> Experience:
    """For parts of one model. A function in an expression has another hash in each process."""

    def like(part: Experience, first: Experience) -> Experience:
        inner = tuple(map(like, part._parts, first._parts))
        return replace(part, _recipe=first._recipe, _parts=inner)

    return parts[0].merge(*(like(part, parts[0]) for part in parts[1:]))


def fit(model: Estimator, experience: Experience, run: Run) -> Record:
    layout, records = model._layout(), []
    for part, its_own in zip(model._parts(), experience._parts, strict=True):
        records.append(fit(part, its_own, own := Run(tick=run.tick)))
        run.findings += own.findings
    with_status = assign_status(experience._cells, layout)
    if records:
        # The parts have reported the invalid rows.
        return model._of_parts(
            records, model._solve(sort_cells(drop_invalid(with_status, layout), layout), run), run
        )
    solved = _solve(model, with_status, run)
    return building.record(model, with_status, solved, experience._dates, run)


def _solve(model: Estimator, with_status: pl.DataFrame, run: Run) -> pl.DataFrame:
    layout = model._layout()
    report_input(layout, with_status, run.findings)
    checked = drop_invalid(with_status, layout)
    cells = sort_cells(checked, layout)
    with naming_portfolios(checked, layout):
        if not layout.modifies:
            return model._solve(cells, run)
        solved = model._solve(base_rate.as_modifiers(cells, layout), run)
    return base_rate.with_exposure(solved, cells, layout)
