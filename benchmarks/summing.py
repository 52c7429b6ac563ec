"""Bühlmann-Straub against the cost of just reading and summing the data."""

import importlib
import sys
from collections.abc import Iterator
from types import ModuleType

import peers
import polars as pl
from harness import COLUMNS, Bench, NotRun, Row, agreement

import polars_cred as cred


def bare_group_by(bench: Bench) -> Iterator[Row]:
    scan = pl.scan_parquet(bench.parts)
    for period in ("year", None):
        keys = ["risk", period] if period else ["risk"]
        (one, bare, many), (table, sums, _) = bench.race(
            scan.cred.buhlmann_straub("risk", **COLUMNS, period=period).collect,
            scan.group_by(keys).agg(pl.sum("loss", "exposure")).collect,
            scan.cred.buhlmann_straub("risk", **COLUMNS, period=period, by="sector").collect,
        )
        weights = sums.group_by("risk").agg(pl.sum("exposure")).sort("risk")["exposure"]
        difference = agreement(table["weight"], weights, 1e-12)
        yield Row(_case(period), "bare Polars group-by", one, bare, difference)
        yield Row("the same in 1,000 `by` portfolios", "one portfolio", many, one)


def duckdb(bench: Bench) -> Iterator[Row]:
    """DuckDB only makes the sums that the estimates need."""
    connection = peers.python_package("duckdb").connect()
    risks = {
        "": pl.col("risk"),
        ", text keys": pl.format("policy {}", "risk"),
        ", 500 risks": pl.col("risk") % 500,
    }
    for index, (kind, risk) in enumerate(risks.items()):
        file = bench.folder / f"keys-{index}.parquet"
        pl.scan_parquet(bench.parts).with_columns(risk=risk).sink_parquet(file)
        for period in ("year", None):
            rows = f"'{file}'"
            if period:
                totals = "sum(loss) loss, sum(exposure) exposure"
                rows = f"(select risk, {totals} from {rows} group by risk, year)"
            sums = "count(*), sum(loss), sum(exposure) as w, sum(loss * loss / exposure)"
            query = f"select risk, {sums} from {rows} group by risk"
            (ours, theirs), (table, answer) = bench.race(
                pl.scan_parquet(file)
                .cred.buhlmann_straub("risk", **COLUMNS, period=period)
                .collect,
                lambda query=query: connection.sql(query).pl(),
            )
            difference = agreement(table["weight"], answer.sort("risk")["w"], 1e-12)
            yield Row(_case(period) + kind, "the same sums in DuckDB", ours, theirs, difference)


def baseline(bench: Bench) -> Iterator[Row]:
    scan, options = pl.scan_parquet(bench.parts), COLUMNS | {"period": "year"}
    (ours, theirs), (table, answer) = bench.race(
        *(
            each.BuhlmannStraub("risk", **options).estimate(scan).collect
            for each in (cred, _baseline(bench))
        )
    )
    yield Row(
        _case("year"),
        "the baseline checkout",
        ours,
        theirs,
        agreement(table["estimate"], answer["estimate"], 1e-10),
    )


def _baseline(bench: Bench) -> ModuleType:
    """Another checkout's package under another name, so that the two can take turns."""
    if bench.baseline is None:
        raise NotRun("no --baseline was given")
    for source in (bench.baseline / "polars_cred").rglob("*.py"):
        copy = bench.folder / "baseline_cred" / source.relative_to(bench.baseline / "polars_cred")
        copy.parent.mkdir(parents=True, exist_ok=True)
        text = source.read_text(encoding="utf-8").replace("polars_cred", "baseline_cred")
        copy.write_text(
            text.replace('namespace("cred")', 'namespace("baseline")'), encoding="utf-8"
        )
    sys.path.append(str(bench.folder))
    return importlib.import_module("baseline_cred")


def _case(period: str | None) -> str:
    return f"`buhlmann_straub`, 20M Parquet rows, {'with' if period else 'no'} `period`"


BENCHMARKS = [bare_group_by, duckdb, baseline]
