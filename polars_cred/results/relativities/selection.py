"""Relativities that an actuary selects in place of the indicated ones. See docs/fits.md."""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from polars_cred.diagnostics import Diagnostic
from polars_cred.errors import DataError
from polars_cred.experience.layout import Column
from polars_cred.results.keys.labels import rows_in
from polars_cred.results.products.combination import combination
from polars_cred.results.record import Record
from polars_cred.results.relativities import premiums
from polars_cred.results.relativities.monotony import broken_monotony
from polars_cred.results.relativities.portfolios import Base, relativities
from polars_cred.results.relativities.repricing import (
    Changes,
    with_changes,
    with_unknown_premium,
)
from polars_cred.results.relativities.selected_rows import (
    BASE_COLUMN,
    edited_rows,
    ignored_edits,
    marked_base,
)
from polars_cred.results.relativities.table import PortfolioRelativities
from polars_cred.results.relativities.without_cells import summed
from polars_cred.results.terms.term import TermShape


def selection(
    record: Record,
    selected: pl.DataFrame,
    base: Base,
    premium: float | None,
    rows: pl.LazyFrame | None,
    weight: Column | None,
) -> tuple[Record, list[Diagnostic]]:
    """The new fit, and the diagnostics that are due to the selection."""
    if base is None and record.has_relativities:
        base = marked_base(record, selected)
    portfolios = relativities(record, base, with_errors=False)
    selections = _Selections(record, portfolios)
    for portfolio, edited in zip(
        portfolios, edited_rows(record, portfolios, selected), strict=True
    ):
        for (name, shape), own in edited.group_by("factor", "shape", maintain_order=True):
            select = selections.of_slope if shape == TermShape.SLOPE else selections.of_levels
            select(portfolio, name, own)
    parts = [
        with_changes(part, selections.changes(index)) for index, part in enumerate(record.each_part)
    ]
    new: list[Diagnostic] = []
    if rows is None:
        parts = premiums.on_fitted_data(record, _joined(record, parts), parts, premium)
    else:
        parts, new = premiums.on_rows(record, _joined(record, parts), parts, premium, rows, weight)
    result = _joined(record, parts)

    if BASE_COLUMN in selected:
        new += ignored_edits(
            record, selected, portfolios + relativities(result, base, with_errors=False)
        )
    new += broken_monotony(result)
    outdated = tuple(each.problem for each in broken_monotony(record))
    kept = [each for each in record.diagnostics or () if not each.problem.startswith(outdated)]
    diagnostics = None if record.diagnostics is None and not new else kept + new
    indicated = record if record.keeps_cells else summed(record, with_errors=False)
    return replace(result, indicated=record.indicated or indicated, diagnostics=diagnostics), new


def _joined(record: Record, parts: list[Record]) -> Record:
    """A fit like `record`, from new versions of its `each_part`."""
    if not record.parts:
        return parts[0]
    as_listed = [parts[record.part_order.index(place)] for place in range(len(parts))]
    if not record.keeps_cells:
        return with_unknown_premium(replace(record, parts=tuple(as_listed)))
    return combination(
        as_listed, record.roles, record.table if record.table["weight"].count() else None
    )


class _SelectedRow(NamedTuple):
    """A slope or an effect of one of a product's parts."""

    part: int
    # The part's own portfolio, which several of the product's may share.
    portfolio: int
    name: str
    # The row of the factor's `levels`, or None for a slope.
    row: int | None


class _Selections:
    """Gives each selected relativity to one part, as a new effect or slope."""

    def __init__(self, record: Record, portfolios: list[PortfolioRelativities]) -> None:
        self._link, self._portfolios = record.predictor.link, portfolios
        # A part with all the `by` columns comes first, since it can change one portfolio alone.
        parts = record.each_part
        self._order = sorted(range(len(parts)), key=lambda index: -len(parts[index].by))
        # What each of the product's portfolios wants there.
        self._wanted: dict[_SelectedRow, list[float]] = defaultdict(list)

    def of_slope(self, portfolio: PortfolioRelativities, name: str, rows: pl.DataFrame) -> None:
        """The first part that has the regressor takes the whole change."""
        index = next(index for index in self._order if name in portfolio.parts[index].slopes)
        part = portfolio.parts[index]
        selected, total_slope, unit = rows.select("selected", "slope", "unit").row(0)
        change = (np.log(selected) if self._link.multiplies else selected) / unit - total_slope
        self._wanted[_SelectedRow(index, part.portfolio, name, None)].append(
            part.slopes[name].slope + change
        )

    def of_levels(self, portfolio: PortfolioRelativities, name: str, rows: pl.DataFrame) -> None:
        """The first part that has seen a level takes it, unless some part prices it at 0."""
        link, having = self._link, [i for i in self._order if name in portfolio.parts[i].factors]
        factors = [portfolio.parts[index].factors[name] for index in having]
        tables = [factor.table for factor in factors]
        at_base = link.join.reduce([factor.base_effect for factor in factors])
        # These three have a row for each part, and a column for each selected level.
        places = np.array([rows_in([table["level"]], rows) for table in tables])
        effects = np.array(
            [t["effect"].to_numpy()[at] for t, at in zip(tables, places, strict=True)]
        )
        has_seen = places < np.array([[factor.seen_levels] for factor in factors])
        for level, wanted in enumerate(link.join(rows["selected"].to_numpy(), at_base)):
            zeros = np.flatnonzero((effects[:, level] == 0) & link.multiplies)
            takers = zeros if len(zeros) else [has_seen[:, level].argmax()]
            others = link.join.reduce(np.delete(effects[:, level], takers))
            for rank, taker in enumerate(takers):
                factor, effect = (
                    factors[taker],
                    link.neutral if rank else link.remove(wanted, others),
                )
                row = int(factor.rows.start + places[taker, level])
                self._wanted[
                    _SelectedRow(having[taker], factor.portfolio, factor.term.name, row)
                ].append(effect)

    def changes(self, part: int) -> Changes:
        changes = Changes()
        sharing = Counter(each.parts[part].portfolio for each in self._portfolios)
        for place, values in self._wanted.items():
            if place.part != part:
                continue
            alike = np.allclose(values, values[0], rtol=1e-9, atol=0)
            if not alike or len(values) < sharing[place.portfolio]:
                raise DataError(
                    f"{place.name!r} is in a part that the portfolios share, so its selections "
                    "must be the same in each."
                )
            if place.row is None:
                changes.slopes.setdefault(place.name, {})[place.portfolio] = values[0]
            else:
                changes.effects.setdefault(place.name, {})[place.row] = values[0]
        return changes
