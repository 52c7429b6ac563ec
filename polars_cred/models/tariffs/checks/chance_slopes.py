"""Warn of a slope that may be chance, and yet moves the rates."""

from collections.abc import Iterator

import numpy as np

from polars_cred.diagnostics import Diagnostic, Examples
from polars_cred.numerics.arrays import Array
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolio_tariff import TariffSums
from polars_cred.results.relativities.standard_errors import slope_errors

# A slope within this many standard errors of 0 may be chance.
_ERRORS = 4
# It matters if one standard error moves the rate by this share, over a standard deviation.
_NOTABLE = 0.05


def chance_slopes(record: Record, deviations: Array) -> Iterator[Diagnostic]:
    """`deviations` has a row for each portfolio, with each regressor's standard deviation."""
    predictor = record.predictor
    errors = [slope_errors(tariff) for tariff in TariffSums(record).portfolios()]
    rate = 1.0 if predictor.multiplies else np.abs(predictor.collectives)
    for term, deviation in zip(predictor.slopes, deviations.T, strict=True):
        error = np.array([each[term.name] for each in errors])
        doubtful = (np.abs(term.slopes) < _ERRORS * error) & (error * deviation > _NOTABLE * rate)
        if doubtful.any():
            yield Diagnostic(
                f"The slope of {term.name!r} may be chance, and a slope is not shrunk, so it can "
                "cost more than it gains.",
                "Leave this regressor out.",
                portfolios=Examples.of(record.portfolio_keys, doubtful),
            )
