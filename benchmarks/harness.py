"""Timing, comparing and reporting, for every benchmark."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import polars_cred as cred

RISKS = 100_000
COLUMNS = {"loss": "loss", "weight": "exposure"}


class NotRun(Exception):
    """A peer or a data set is not on this machine."""


@dataclass
class Row:
    case: str
    against: str
    ours: float
    theirs: float
    # The largest relative difference in the answers, where both fit the same model.
    difference: float | None = None
    unit: str = "s"

    def cells(self) -> list[str]:
        return [
            self.case,
            self.against,
            f"{self.ours:.3g} {self.unit}",
            f"{self.theirs:.3g} {self.unit}",
            _ratio(self.ours / self.theirs),
            "" if self.difference is None else f"{self.difference:.0e}",
        ]


def _ratio(ratio: float) -> str:
    return f"{ratio:.2f}" if ratio >= 0.3 else f"1/{1 / ratio:,.1f}".removesuffix(".0")


@dataclass
class Bench:
    folder: Path
    data: Path | None
    baseline: Path | None
    runs: int

    @cached_property
    def parts(self) -> list[Path]:
        """20M simulated rows, in ten files."""
        folder = self.folder / "claims"
        cred.datasets.simulate_claims(folder, rows=20_000_000, risks=RISKS, sectors=1_000)
        return sorted(folder.iterdir())

    def race(
        self, *runners: Callable[[], Any], runs: int | None = None
    ) -> tuple[list[float], list[Any]]:
        """Each runner's median time and its result. They take turns, so noise hits all alike."""
        times: list[list[float]] = [[] for _ in runners]
        results: list[Any] = [None] * len(runners)
        for _ in range(runs or self.runs):
            for index, runner in enumerate(runners):
                start = time.perf_counter()
                results[index] = runner()
                times[index].append(time.perf_counter() - start)
        return [statistics.median(each) for each in times], results

    def real_data(self, name: str) -> pl.DataFrame:
        if self.data is None or not (self.data / f"{name}.parquet").exists():
            raise NotRun(f"{name}.parquet is not in --data")
        return pl.read_parquet(self.data / f"{name}.parquet")


def agreement(ours: Any, theirs: Any, tolerance: float) -> float:
    """The largest difference, relative to the typical answer. Too large a one stops the run."""
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    difference = float(np.max(np.abs(ours - theirs)) / np.mean(np.abs(theirs)))
    if not difference <= tolerance:
        raise AssertionError(f"the answers differ by {difference:.1e}, more than {tolerance:.0e}")
    return difference


def panel(risks: int) -> pl.DataFrame:
    """Ten years of trending ratios `x` with weights `w`, for risks in sectors of 100."""
    random = np.random.default_rng(0)
    risk, year = np.repeat(np.arange(risks), 10), np.tile(np.arange(1, 11), risks)
    mean = random.normal(100, 10, risks // 100)[risk // 100] + random.normal(0, 8, risks)[risk]
    w = random.uniform(1, 50, len(risk))
    x = mean + random.normal(2, 1, risks)[risk] * year + random.normal(0, 30 / np.sqrt(w))
    return pl.DataFrame({"sector": risk // 100 + 1, "risk": risk + 1, "year": year, "x": x, "w": w})
