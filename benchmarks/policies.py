"""Tariffs on single policies: with twenty factors, nearly every policy is a cell of its own."""

import json
import pickle
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import peers
import polars as pl
from harness import Bench, NotRun, Row, agreement
from one_fit import peak_gigabytes
from size import Cost

import polars_cred as cred
from polars_cred.distributed.workers import OnWorkers

# The number of levels of each factor.
SMOOTH = {f"smooth_{i}": n for i, n in enumerate([30_000, 100, 70, 60, 50, 40, 30, 20, 15, 12])}
PLAIN = {f"plain_{i}": n for i, n in enumerate([2_000, 100, 30, 20, 12, 8, 6, 4, 3, 2])}
TARIFF = cred.Multiplicative([*SMOOTH, *PLAIN], loss="claims", weight="years", smooth=list(SMOOTH))
_FILE_ROWS = 1_000_000


def simulated(seed: int, rows: int = _FILE_ROWS) -> pl.DataFrame:
    """Policies with skewed factors and about 0.07 claims a year. Every seed has the same truth."""
    truth, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    years, rate, factors = random.uniform(0.1, 1, rows), np.full(rows, 0.07), {}
    for name, size in (SMOOTH | PLAIN).items():
        if name in SMOOTH:
            effects = 0.2 * np.sin(
                truth.uniform(2, 6) * np.arange(size) / size + truth.uniform(0, 6)
            )
        else:
            effects = truth.normal(0, 0.15, size)
        factors[name] = (random.beta(1.5, 2.5, rows) * size).astype(np.int32)
        rate *= np.exp(effects - effects.mean())[factors[name]]
    return pl.DataFrame(factors | {"years": years, "claims": random.poisson(rate * years)})


def _fit(files: list[str]) -> None:
    TARIFF.fit(pl.scan_parquet(files), progress=False).relativities()


def _without_cells(files: list[str]) -> None:
    TARIFF.fit(pl.scan_parquet(files), cells=False, progress=False).relativities()


@contextmanager
def _two_workers() -> Iterator[Any]:
    peer = peers.python_package("distributed")
    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        peer.LocalCluster(
            host="127.0.0.1",
            processes=True,
            dashboard_address=None,
            scheduler_kwargs=options,
            n_workers=2,
        ) as cluster,
        peer.Client(cluster) as client,
    ):
        yield client


def _on_dask(files: list[str]) -> None:
    with _two_workers() as client:
        cred.fit_distributed(TARIFF, files, client, cells=False, progress=False).relativities()


def _lightgbm(files: list[str]) -> None:
    peer, rows = peers.python_package("lightgbm"), pl.read_parquet(files)
    years, features = rows["years"].to_numpy(), rows.select(*SMOOTH, *PLAIN).to_numpy()
    data = peer.Dataset(
        features.astype(np.float32),
        rows["claims"].to_numpy() / years,
        weight=years,
        categorical_feature=list(range(len(SMOOTH), len(SMOOTH) + len(PLAIN))),
    )
    options = {"objective": "poisson", "learning_rate": 0.05, "num_leaves": 16, "verbose": -1}
    peer.train(options, data, 300)


_RUNNERS: dict[str, Callable[[list[str]], None]] = {
    "ours": _fit,
    "lightgbm": _lightgbm,
    "without cells": _without_cells,
    "dask": _on_dask,
}


def _files(bench: Bench, millions: int) -> list[Path]:
    files = [bench.folder / f"policies_{seed}.parquet" for seed in range(millions)]
    for seed, path in enumerate(files):
        if not path.exists():
            simulated(seed).write_parquet(path)
    return files


def _cost(runner: str, files: list[Path]) -> Cost:
    """In a process of its own, so that its peak memory can be read."""
    if sys.platform != "linux":
        raise NotRun("peak memory is read from Linux's /proc")
    return Cost(*json.loads(subprocess.check_output([sys.executable, __file__, runner, *files])))


def twenty_factors(bench: Bench) -> Iterator[Row]:
    peers.python_package("lightgbm")
    against = "LightGBM, 300 rounds of 16 leaves"
    for millions in (1, 10):
        ours, theirs = (_cost(runner, _files(bench, millions)) for runner in ("ours", "lightgbm"))
        case = f"`multiplicative` and its relativities, {millions}M policies"
        yield Row(case, against, ours.seconds, theirs.seconds)
        yield Row("the same: memory", against, ours.gigabytes, theirs.gigabytes, unit="GB")


def _growth(bench: Bench, runner: str, case: str, few: int, many: int) -> Iterator[Row]:
    large, small = (_cost(runner, _files(bench, millions)) for millions in (many, few))
    against = f"{few}M policies"
    yield Row(
        f"{case}, {many}M policies: memory", against, large.gigabytes, small.gigabytes, unit="GB"
    )
    yield Row("the same: time", against, large.seconds, small.seconds)


def fitted_without_cells(bench: Bench) -> Iterator[Row]:
    yield from _growth(bench, "without cells", "the same with `cells=False`", 3, 30)


def hundred_million_policies(bench: Bench) -> Iterator[Row]:
    yield from _growth(bench, "without cells", "the same with `cells=False`", 3, 100)


def cells_on_dask(bench: Bench) -> Iterator[Row]:
    peers.python_package("distributed")
    yield from _growth(bench, "dask", "the client of two Dask workers", 3, 10)


def three_ways(bench: Bench) -> Iterator[Row]:
    """The prices of 3M policies, and the bytes of a pass on Dask."""
    files, sent, returned = _files(bench, 3), [], []
    scan, total = pl.scan_parquet(files), OnWorkers.total

    def weighed(shards: OnWorkers, function: Any, *merge: Any) -> Any:
        result = total(shards, function, *merge)
        sent.append(len(peers.python_package("cloudpickle").dumps(function)) / 1e6)
        returned.append(len(pickle.dumps(result)) / 1e6)
        return result

    with _two_workers() as client, mock.patch.object(OnWorkers, "total", weighed):
        times, fits = bench.race(
            lambda: TARIFF.fit(scan, progress=False),
            lambda: TARIFF.fit(scan, cells=False, progress=False),
            lambda: cred.fit_distributed(TARIFF, files, client, cells=False, progress=False),
            runs=1,
        )
    prices = [fit.predict(simulated(0))["estimate"] for fit in fits]
    for place, case in [(1, "with `cells=False`"), (2, "on two Dask workers")]:
        difference = agreement(prices[place], prices[0], 1e-6)
        yield Row(f"3M policies {case}", "in memory", times[place], times[0], difference)
    case = f"a shard's sums in the mean of {len(sent)} passes"
    yield Row(case, "what is sent to it", np.mean(returned), np.mean(sent), unit="MB")


def widely_differing_risks(bench: Bench) -> Iterator[Row]:
    """What estimating the dispersion costs, in 500 Poisson portfolios."""
    parts = []
    for seed in range(500):
        random = np.random.default_rng(seed)
        count, years = random.choice([100, 300, 1000]), random.choice([2, 3, 5])
        weight = random.lognormal(2, random.uniform(0.5, 2.2), count)
        spread = random.uniform(0.3, 1.8)
        truth = random.choice([0.01, 0.03, 0.1]) * random.lognormal(-(spread**2) / 2, spread, count)
        risks = pl.DataFrame({"seed": seed, "risk": range(count), "w": weight, "truth": truth})
        claims = random.poisson(np.tile(weight * truth, years))
        parts.append(pl.concat([risks] * years).with_columns(claims=claims))
    rows, error = (
        pl.concat(parts),
        (pl.col("w") * (pl.col("estimate") - pl.col("truth")) ** 2).sum(),
    )
    estimated, given = (
        cred.Multiplicative("risk", loss="claims", weight="w", by="seed", dispersion=dispersion)
        .fit(rows)
        .predict(rows)
        .group_by("seed", maintain_order=True)
        .agg(error=error)["error"]
        for dispersion in (None, "poisson")
    )
    case = "500 portfolios of widely differing risks: mean relative squared error"
    yield Row(case, "the dispersion given", (estimated / given).mean(), 1, unit="")


def saved_without_cells(bench: Bench) -> Iterator[Row]:
    fit, sizes = TARIFF.fit(pl.scan_parquet(_files(bench, 1)), progress=False), []
    for cells in (False, True):
        fit.save(path := bench.folder / "policies.cred", cells=cells)
        sizes.append(path.stat().st_size / 1e6)
    yield Row("the fit to 1M policies, saved without cells", "with them", *sizes, unit="MB")


BENCHMARKS = [
    twenty_factors,
    fitted_without_cells,
    hundred_million_policies,
    cells_on_dask,
    three_ways,
    saved_without_cells,
    widely_differing_risks,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", cred.CredibilityWarning)
    start = time.perf_counter()
    _RUNNERS[sys.argv[1]](sys.argv[2:])
    print(json.dumps([time.perf_counter() - start, peak_gigabytes()]))
