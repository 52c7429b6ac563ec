"""A fitted tariff, cut into its portfolios."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.results.cell_sums import CellSums, CodedCells, axes_of, row_column
from polars_cred.results.keys.labels import portfolio_of_rows, rows_in
from polars_cred.results.record import Record
from polars_cred.results.terms.factors import KeyedFactor, PortfolioFactor
from polars_cred.results.terms.slope import PortfolioSlope
from polars_cred.shards.batches import compact
from polars_cred.shards.store import InMemory


@dataclass(frozen=True)
class PortfolioTariff:
    """One portfolio of one tariff."""

    # Its place in the fit.
    portfolio: int
    collective: float
    factors: dict[str, PortfolioFactor]
    slopes: dict[str, PortfolioSlope]
    # Its row of the `portfolios` of `CellSums`.
    totals: dict[str, float]
    # The two-way table of the factors at two places, for all portfolios.
    pair: Callable[[int, int], pl.DataFrame]


class TariffSums:
    """The sums that a fit has kept, or else those of its cells, as they are asked for."""

    def __init__(self, record: Record, cells: CodedCells | None = None) -> None:
        """`cells` are for a fit that is being made, and will not keep them."""
        self._record, self._given = record, cells
        self.sums: CellSums = record.cell_sums or self._cells.sums()

    def pair(self, first: int, second: int) -> pl.DataFrame:
        if (first, second) not in self.sums.pairs:
            self.sums.pairs[first, second] = self._cells.pair(first, second)
        return self.sums.pairs[first, second]

    @cached_property
    def _cells(self) -> CodedCells:
        if self._given is not None:
            return self._given
        record, cells, predictor = self._record, self._record.tariff_cells, self._record.predictor
        rows, count = cells["row"].to_numpy(), record.balance.height
        portfolio = compact(portfolio_of_rows(record.table, len(record.by)).to_numpy(), count)[rows]
        shard = {"portfolio": portfolio} | {
            column.name: column.to_numpy() for column in cells.drop("row", "dispersion")
        }
        for place, term in enumerate(predictor.factors):
            if isinstance(term, KeyedFactor):
                levels = rows_in(term.keys, record.table)
                shard[row_column(place)] = compact(levels, term.levels.height)[rows]
        if predictor.base_rate is not None and "base" not in shard:
            # Without regressors a cell is a row of the table, which has its base rate.
            shard["base"] = record.table["base_rate"][rows].to_numpy()
        dispersion = np.full(count, np.nan)
        dispersion[portfolio] = cells["dispersion"].to_numpy()
        return CodedCells.of(InMemory([shard]), record, dispersion)

    def portfolios(self) -> Iterator[PortfolioTariff]:
        record, predictor = self._record, self._record.predictor
        listings = [
            (term, term.listing().hstack(sums), rows.starts, entries.starts)
            for term, sums, rows, entries in zip(
                predictor.factors, self.sums.levels, *axes_of(record), strict=True
            )
        ]
        for portfolio, totals in enumerate(self.sums.portfolios.iter_rows(named=True)):
            factors = {}
            for place, (term, listing, *starts) in enumerate(listings):
                rows, entries = (slice(*each[portfolio : portfolio + 2]) for each in starts)
                # Each portfolio finds its own interactions, so it may lack one.
                if rows.stop > rows.start:
                    factors[term.name] = PortfolioFactor(
                        term, place, portfolio, rows, entries, listing[rows]
                    )
            slopes = {
                term.name: PortfolioSlope(
                    term,
                    term.slopes[portfolio],
                    term.barycentres[portfolio],
                    totals[f"usual_{place}"],
                    totals["weight"],
                )
                for place, term in enumerate(predictor.slopes)
            }
            collective = predictor.collectives[portfolio]
            yield PortfolioTariff(portfolio, collective, factors, slopes, totals, self.pair)
