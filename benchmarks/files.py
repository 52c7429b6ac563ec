"""Reading a CSV file against Polars' own reader, and writing a workbook against its fit."""

from collections.abc import Iterator
from functools import partial

import polars as pl
from harness import Bench, Row, agreement
from tariffs import MOTOR_TARIFF

import polars_cred as cred


def read_csv(bench: Bench) -> Iterator[Row]:
    policies = bench.real_data("fremtpl2_freq")
    plain, french, tenth = (bench.folder / f"{name}.csv" for name in ("plain", "french", "tenth"))
    policies.write_csv(plain)
    policies.head(policies.height // 10).write_csv(tenth)
    accented = policies.with_columns(
        pl.col("VehGas").cast(pl.String).replace("Regular", "Régulier")
    )
    text = accented.write_csv(separator=";", decimal_comma=True, line_terminator="\r\n")
    french.write_bytes(text.encode("cp1252"))
    (theirs, *times, small), (expected, *tables, _) = bench.race(
        partial(pl.read_csv, plain),
        *(partial(cred.read_experience, each) for each in (plain, french, tenth)),
    )
    cases = [
        "`read_experience`, freMTPL2 as CSV",
        "the same with semicolons, decimal commas and cp1252",
    ]
    for case, ours, table in zip(cases, times, tables, strict=True):
        difference = agreement(table["Exposure"], expected["Exposure"], 1e-15)
        yield Row(case, "`pl.read_csv` on the plain file", ours, theirs, difference)
    yield Row(cases[0], "a tenth of the rows", times[0], small)


def read_panel(bench: Bench) -> Iterator[Row]:
    bench.real_data("french_motor_panel").write_csv(file := bench.folder / "panel.csv")
    (ours, theirs), _ = bench.race(partial(cred.read_experience, file), partial(pl.read_csv, file))
    yield Row("`read_experience`, the French panel as CSV", "`pl.read_csv`", ours, theirs)


def runs_of_spaces(bench: Bench) -> Iterator[Row]:
    files = [bench.folder / f"{size}.txt" for size in (20_000_000, 2_000_000)]
    for file in files:
        file.write_text("fleet loss\na 1\nb" + " " * int(file.stem) + "2\nc 7\n")
    (long, short), _ = bench.race(*(partial(cred.read_experience, file) for file in files))
    yield Row("`read_experience`, a run of 20M spaces", "a run of 2M", long, short)


def workbook(bench: Bench) -> Iterator[Row]:
    policies = bench.real_data("fremtpl2_freq")
    write = partial(MOTOR_TARIFF.fit(policies).write_excel, bench.folder / "tariff.xlsx")
    (writing, fitting), _ = bench.race(write, partial(MOTOR_TARIFF.fit, policies))
    yield Row("`write_excel`, freMTPL2, nine factors", "its fit", writing, fitting)


BENCHMARKS = [read_csv, read_panel, runs_of_spaces, workbook]
