"""Bühlmann-Straub against the Python packages that offer it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import peers
import polars as pl
from harness import COLUMNS, RISKS, Bench, Row, agreement, panel

import polars_cred as cred

ON_PANEL = "`buhlmann_straub`, 1M rows in memory"


def actuarcredibility(bench: Bench) -> Iterator[Row]:
    peer, pandas = map(peers.python_package, ["actuarcredibility", "pandas"])

    def premiums(rows: Any) -> Any:
        return peer.BuhlmannStraubModel().fit(rows, "risk", "x", "w").credibility_premium()

    def from_parquet() -> Any:
        rows = pandas.read_parquet(bench.parts[0].parent, columns=["risk", "exposure", "loss"])
        return premiums(rows.assign(x=rows["loss"] / rows["exposure"], w=rows["exposure"]))

    query = pl.scan_parquet(bench.parts).cred.buhlmann_straub("risk", **COLUMNS)
    (ours, theirs), (_, answer) = bench.race(query.collect, from_parquet)
    # It averages the risks' own variances plainly, which on unbalanced data is Sundt's estimator.
    table = (
        pl.scan_parquet(bench.parts).cred.hierarchical("risk", **COLUMNS, method="sundt").collect()
    )
    difference = agreement(table["estimate"], answer.sort_index(), 1e-9)
    case = "`buhlmann_straub`, 20M Parquet rows"
    yield Row(case, "pandas and `actuarcredibility`", ours, theirs, difference)

    model, ordered = cred.BuhlmannStraub("risk", ratio="x", weight="w"), panel(RISKS)
    for order, data in [
        ("sorted", ordered),
        ("shuffled", ordered.sample(fraction=1, shuffle=True, seed=0)),
    ]:
        (ours, theirs), (table, answer) = bench.race(
            partial(model.estimate, data), partial(premiums, data.to_pandas())
        )
        difference = agreement(table["estimate"], answer.sort_index(), 1e-9)
        yield Row(f"{ON_PANEL}, {order}", "`actuarcredibility`", ours, theirs, difference)


def credibility(bench: Bench) -> Iterator[Row]:
    peer, data = peers.python_package("credibility"), panel(RISKS)
    model = cred.BuhlmannStraub("risk", ratio="x", weight="w", collective="weighted")
    (ours, theirs), (table, answer) = bench.race(
        partial(model.estimate, data),
        lambda: peer.BuhlmannStraub().fit(data, "risk", "year", "x", "w").premiums_,
    )
    difference = agreement(table["estimate"], answer.sort("group")["credibility_premium"], 1e-9)
    yield Row(f"{ON_PANEL}, sorted", "`credibility`", ours, theirs, difference)


BENCHMARKS = [actuarcredibility, credibility]
