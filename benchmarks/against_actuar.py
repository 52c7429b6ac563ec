"""Hierarchical and regression credibility against R's actuar, on frames in memory."""

from collections.abc import Iterator
from functools import partial

import peers
import polars as pl
from harness import Bench, Row, agreement, panel

import polars_cred as cred


def actuar_hierarchy(bench: Bench) -> Iterator[Row]:
    peers.require_r("actuar")
    data = panel(100_000)
    model = partial(cred.Hierarchical, ["sector", "risk"], ratio="x", weight="w")
    (ours, summing), (table, _) = bench.race(
        partial(model().estimate, data), partial(model(period="year").estimate, data)
    )
    theirs, premiums = peers.in_r(bench, "hierarchical", data)
    case = "`hierarchical`, 1,000 sectors × 100 risks × 10 years"
    difference = agreement(table["estimate"], premiums, 1e-8)
    yield Row(case, "actuar `cm` and `predict`", ours, theirs, difference)
    yield Row("the same with `period`", "actuar `cm` and `predict`", summing, theirs)


def actuar_trend(bench: Bench) -> Iterator[Row]:
    peers.require_r("actuar")
    data = panel(20_000)
    next_year = data.filter(year=1).with_columns(year=11)

    def forecast(intercept: str) -> pl.DataFrame:
        model = cred.Hachemeister(
            "risk", regressors="year", ratio="x", weight="w", intercept=intercept
        )
        return model.fit(data).predict(next_year)

    for intercept in ("barycentre", "origin"):
        (ours,), (table,) = bench.race(partial(forecast, intercept))
        theirs, premiums = peers.in_r(bench, intercept, data)
        case = f"`hachemeister` at the {intercept}, 20,000 risks"
        difference = agreement(table["estimate"], premiums, 1e-6)
        yield Row(case, "actuar `cm` and `predict`", ours, theirs, difference)


BENCHMARKS = [actuar_hierarchy, actuar_trend]
