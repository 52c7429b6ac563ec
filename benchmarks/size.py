"""Memory and time as the rows grow, for a fixed set of cells."""

import json
import subprocess
import sys
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

from harness import Bench, NotRun, Row
from one_fit import MODELS


class Cost(NamedTuple):
    seconds: float
    gigabytes: float


def cost(bench: Bench, model: str, driver: str, millions: int) -> Cost:
    """One run on so many rows. The same files are listed over again."""
    if sys.platform != "linux":
        raise NotRun("peak memory is read from Linux's /proc")
    files = islice(cycle(bench.parts), millions // 2)
    command = [sys.executable, Path(__file__).with_name("one_fit.py"), model, driver, *files]
    return Cost(*json.loads(subprocess.check_output(command)))


def more_rows(bench: Bench) -> Iterator[Row]:
    for model in MODELS:
        small, large = (cost(bench, model, "fit", millions) for millions in (10, 100))
        yield Row(
            f"{model}, `fit` on 100M rows: memory",
            "10M rows",
            large.gigabytes,
            small.gigabytes,
            unit="GB",
        )
        yield Row("the same: time", "10M rows", large.seconds, small.seconds)


def lazy_call(bench: Bench) -> Iterator[Row]:
    model = "`buhlmann_straub` with `period`"
    small, large = (cost(bench, model, "query", millions) for millions in (100, 400))
    yield Row(
        f"{model}, the lazy call on 400M rows: memory",
        "100M rows",
        large.gigabytes,
        small.gigabytes,
        unit="GB",
    )
    yield Row("the same: time", "100M rows", large.seconds, small.seconds)


def billion_rows(bench: Bench) -> Iterator[Row]:
    model = "`buhlmann_straub`"
    small, huge = (cost(bench, model, "fit", millions) for millions in (100, 1000))
    yield Row(
        f"{model}, `fit` on 1,000M rows: memory",
        "100M rows",
        huge.gigabytes,
        small.gigabytes,
        unit="GB",
    )
    yield Row("the same: time", "100M rows", huge.seconds, small.seconds)


BENCHMARKS = [more_rows, lazy_call, billion_rows]
