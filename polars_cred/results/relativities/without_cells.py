"""A tariff that keeps sums in place of its cells, and so holds no row for a policy."""

from dataclasses import replace

from polars_cred.results.cell_sums import CellSums, CodedCells
from polars_cred.results.lift import fitted_lift
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolio_tariff import TariffSums
from polars_cred.results.relativities.standard_errors import needed_pairs

ONLY_TARIFFS = (
    "cells=False is for `multiplicative`, `additive` and `marginal_totals`, and for products of "
    "them. Any other fit needs its table to predict."
)


def without_cells(record: Record) -> Record:
    if not all(part.predictor.factors for part in record.each_part):
        raise ValueError(ONLY_TARIFFS)
    return replace(summed(record, with_errors=True), lift=fitted_lift(record))


def summed(record: Record, *, with_errors: bool) -> Record:
    """With sums for its cells. Without the errors, it leaves out the sums by pair."""
    sums = None if record.parts else _sums(TariffSums(record), with_errors)
    return replace(
        record,
        table=record.table.clear(),
        cells=None,
        cell_sums=sums,
        cell_counts=record.counts,
        lift=None,
        parts=tuple(summed(part, with_errors=with_errors) for part in record.parts),
        # A selection has the errors of its indicated fit, and does not ask that fit for them.
        indicated=record.indicated and summed(record.indicated, with_errors=False),
    )


def with_cell_sums(record: Record, cells: CodedCells) -> Record:
    """For a fit that is being made without its cells."""
    return replace(record, cell_sums=_sums(TariffSums(record, cells), with_errors=True))


def _sums(source: TariffSums, with_errors: bool) -> CellSums:
    portfolios = source.portfolios() if with_errors else ()
    pairs = {pair: source.pair(*pair) for each in portfolios for pair in needed_pairs(each)}
    return replace(source.sums, pairs=pairs)
