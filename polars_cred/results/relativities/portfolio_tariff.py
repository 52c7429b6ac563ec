"""A fitted tariff, cut into its portfolios."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results.keys.labels import portfolio_of_rows
from polars_cred.results.record import Record
from polars_cred.results.terms.factors import PortfolioFactor
from polars_cred.results.terms.slope import PortfolioSlope


@dataclass(frozen=True)
class PortfolioTariff:
    """One portfolio of one tariff."""

    # Its place in the fit.
    portfolio: int
    collective: float
    factors: dict[str, PortfolioFactor]
    slopes: dict[str, PortfolioSlope]
    # The GLM's working weight of each cell, and the dispersion.
    working: Vector
    dispersion: float


def portfolio_tariffs(record: Record) -> Iterator[PortfolioTariff]:
    cells, count = record.tariff_cells, record.balance.height
    rows = cells["row"].to_numpy()
    portfolio_of_cell = portfolio_of_rows(record.table, len(record.by)).to_numpy()[rows]
    cell_starts = np.searchsorted(portfolio_of_cell, np.arange(count + 1))
    weight, working, dispersion = (cells[n].to_numpy() for n in ("weight", "working", "dispersion"))
    base_rate = _base_rates(record)

    whole = []
    for term in record.predictor.factors:
        codes = term.rows_of(record.table)[rows]
        listing = term.listing()
        base = 1.0 if base_rate is None else _means(base_rate, weight, codes, listing.height)
        whole.append(
            (term, listing.with_columns(base=base), codes, term.starts(record.portfolio_keys))
        )

    for portfolio, collective in enumerate(record.predictor.collectives):
        own = slice(*cell_starts[portfolio : portfolio + 2])
        factors = {}
        for term, listing, codes, starts in whole:
            levels = slice(*starts[portfolio : portfolio + 2])
            # Each portfolio finds its own interactions, so it may lack one.
            if levels.stop > levels.start:
                own_codes = codes[own] - levels.start
                factors[term.name] = PortfolioFactor(
                    term, portfolio, levels, listing[levels], own_codes
                )
        slopes = {
            term.name: PortfolioSlope(
                term,
                term.slopes[portfolio],
                term.barycentres[portfolio],
                cells[f"regressor_{place}"][own].to_numpy(),
                weight[own],
            )
            for place, term in enumerate(record.predictor.slopes)
        }
        noise = dispersion[own.start] if own.stop > own.start else np.nan
        yield PortfolioTariff(portfolio, collective, factors, slopes, working[own], noise)


def _base_rates(record: Record) -> Vector | None:
    """Each cell's. Without regressors a cell is a row of the table, which has its base rate."""
    if record.predictor.base_rate is None:
        return None
    cells = record.tariff_cells
    return (
        cells["base"] if "base" in cells else record.table["base_rate"][cells["row"]]
    ).to_numpy()


def _means(values: Vector, weight: Vector, codes: Index, size: int) -> Vector:
    placed = codes >= 0
    total, weighted = (
        np.bincount(codes[placed], each[placed], size) for each in (weight, weight * values)
    )
    return ratio(weighted, total.astype(float))
