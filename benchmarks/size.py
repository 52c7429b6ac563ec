"""Memory and time as the rows grow, for a fixed set of cells."""

import json
import statistics
import subprocess
import sys
from collections.abc import Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import NamedTuple

from harness import Bench, NotRun, Row, agreement
from one_fit import MODELS


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    estimates: list[float]


def costs(bench: Bench, model: str, cases: list[tuple[str, int]], runs: int) -> list[Cost]:
    """The median cost of each (driver, millions of rows). The same files are listed over again."""
    if sys.platform != "linux":
        raise NotRun("peak memory is read from Linux's /proc")

    def once(driver: str, millions: int) -> Cost:
        files = islice(cycle(bench.parts), millions // 2)
        command = [sys.executable, Path(__file__).with_name("one_fit.py"), model, driver, *files]
        return Cost(*json.loads(subprocess.check_output(command)))

    rounds = [[once(*case) for case in cases] for _ in range(runs)]
    return [
        Cost(*(statistics.median(cost[i] for cost in same) for i in (0, 1)), same[0].estimates)
        for same in zip(*rounds, strict=True)
    ]


def more_rows(bench: Bench) -> Iterator[Row]:
    cases = [("fold", 10), ("fold", 100), ("plan", 100)]
    for model in MODELS:
        small, large, plan = costs(bench, model, cases, min(bench.runs, 3))
        case = f"{model}, `fit` on 100M rows"
        yield Row(f"{case}: memory", "10M rows", large.gigabytes, small.gigabytes, 1.5, unit="GB")
        yield Row("the same: time", "10M rows", large.seconds, small.seconds, 11)
        difference = agreement(large.estimates, plan.estimates, 1e-8)
        yield Row("the same: time", "one lazy plan", large.seconds, plan.seconds, 1.4, difference)


def billion_rows(bench: Bench) -> Iterator[Row]:
    model = "`buhlmann_straub`"
    small, huge = costs(bench, model, [("fold", 100), ("fold", 1000)], runs=1)
    case = f"{model}, `fit` on 1,000M rows, once"
    yield Row(f"{case}: memory", "the limit", huge.gigabytes, 1, 1, unit="GB")
    yield Row("the same: time", "100M rows", huge.seconds, small.seconds)


BENCHMARKS = [more_rows, billion_rows]
