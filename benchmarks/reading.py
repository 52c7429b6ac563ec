"""Bühlmann-Straub against the cost of just reading and summing the data."""

from collections.abc import Iterator

import polars as pl
from harness import COLUMNS, Bench, Row, agreement


def bare_group_by(bench: Bench) -> Iterator[Row]:
    scan = pl.scan_parquet(bench.parts)
    for period, at_most in [("year", 1.3), (None, 2.0)]:
        keys = ["risk", period] if period else ["risk"]
        (one, bare, many), (table, sums, _) = bench.race(
            scan.cred.buhlmann_straub("risk", **COLUMNS, period=period).collect,
            scan.group_by(keys).agg(pl.sum("loss", "exposure")).collect,
            scan.cred.buhlmann_straub("risk", **COLUMNS, period=period, by="sector").collect,
        )
        weights = sums.group_by("risk").agg(pl.sum("exposure")).sort("risk")["exposure"]
        case = f"`buhlmann_straub`, 20M Parquet rows, {'with' if period else 'no'} `period`"
        difference = agreement(table["weight"], weights, 1e-12)
        yield Row(case, "bare Polars group-by", one, bare, at_most, difference)
        yield Row("the same in 1,000 `by` portfolios", "one portfolio", many, one, 1.5)


BENCHMARKS = [bare_group_by]
