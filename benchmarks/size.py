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


def growth(bench: Bench, model: str, driver: str, fewer: int, more: int) -> Iterator[Row]:
    """Memory and time on `more` millions of rows, against those on `fewer`."""
    small, large = (cost(bench, model, driver, millions) for millions in (fewer, more))
    call, against = "`fit`" if driver == "fit" else "the lazy call", f"{fewer}M rows"
    case = f"{model}, {call} on {more:,}M rows"
    yield Row(f"{case}: memory", against, large.gigabytes, small.gigabytes, unit="GB")
    yield Row("the same: time", against, large.seconds, small.seconds)


def more_rows(bench: Bench) -> Iterator[Row]:
    for model in MODELS:
        yield from growth(bench, model, "fit", 10, 100)


def lazy_call(bench: Bench) -> Iterator[Row]:
    return growth(bench, "`buhlmann_straub` with `period`", "query", 100, 400)


def billion_rows(bench: Bench) -> Iterator[Row]:
    return growth(bench, "`buhlmann_straub`", "fit", 100, 1000)


BENCHMARKS = [more_rows, lazy_call, billion_rows]
