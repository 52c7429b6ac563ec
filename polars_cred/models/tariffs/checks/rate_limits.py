"""Warn of fitted rates that the data seem to rule out: below 0, or above 1 for a probability."""

import numpy as np

from polars_cred.diagnostics import MOST_EXAMPLES
from polars_cred.estimation.diagnosis import NEGATIVE_ESTIMATES, Diagnosis
from polars_cred.models.tariffs.cells.tariff_cells import expected
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio
from polars_cred.shards.batches import Batch

_ROUNDING = 1e-6


def diagnose(diagnosis: Diagnosis, outcome: Outcome) -> None:
    tariff_cells = outcome.tariff_cells
    never_negative = tariff_cells.totals["recoveries"] == 0

    def above_one(batch: Batch) -> Vector:
        return ratio(batch["rate"] * expected(batch), batch["weight"]) - 1 - _ROUNDING

    priced, observed = outcome.cells.most_by_portfolio(
        lambda batch: [above_one(batch), batch["loss"] - (1 + _ROUNDING) * batch["weight"]]
    )
    checks = [
        (
            never_negative & (not outcome.structure.multiplies),
            lambda batch: -batch["rate"],
            NEGATIVE_ESTIMATES,
            "Use a multiplicative tariff, whose rates cannot be negative.",
        ),
        (
            never_negative & (priced > 0) & (observed <= 0),
            above_one,
            "Some estimates are above 1, though no observed mean is. A probability, such as a "
            "lapse rate, cannot be that high.",
            "Fit those who leave and those who stay on the same weight, and divide the first "
            "estimate by the sum of the two. That share is sound even if either fit warns of this.",
        ),
    ]
    for portfolios, excess, problem, cure in checks:
        if portfolios.any():
            # One more than a warning shows, so that it can tell that there are more.
            cells = outcome.most_suspect(excess, MOST_EXAMPLES + 1)
            holds = portfolios & np.isin(outcome.cells.places, cells["portfolio"])
            rows = tariff_cells.suspect_cells(cells)
            diagnosis.warn(holds, problem, cure, column="the estimates", rows=rows)
