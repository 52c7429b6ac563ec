"""Tariffs on single policies: with twenty factors, nearly every policy is a cell of its own."""

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import peers
import polars as pl
from harness import Bench, NotRun, Row
from one_fit import peak_gigabytes
from size import Cost

import polars_cred as cred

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


_RUNNERS: dict[str, Callable[[list[str]], None]] = {"ours": _fit, "lightgbm": _lightgbm}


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
        ours, theirs = (_cost(runner, _files(bench, millions)) for runner in _RUNNERS)
        case = f"`multiplicative` and its relativities, {millions}M policies"
        yield Row(case, against, ours.seconds, theirs.seconds)
        yield Row("the same: memory", against, ours.gigabytes, theirs.gigabytes, unit="GB")


def saved_without_cells(bench: Bench) -> Iterator[Row]:
    fit, sizes = TARIFF.fit(pl.scan_parquet(_files(bench, 1)), progress=False), []
    for cells in (False, True):
        fit.save(path := bench.folder / "policies.cred", cells=cells)
        sizes.append(path.stat().st_size / 1e6)
    yield Row("the fit to 1M policies, saved without cells", "with them", *sizes, unit="MB")


BENCHMARKS = [twenty_factors, saved_without_cells]

if __name__ == "__main__":
    warnings.simplefilter("ignore", cred.CredibilityWarning)
    start = time.perf_counter()
    _RUNNERS[sys.argv[1]](sys.argv[2:])
    print(json.dumps([time.perf_counter() - start, peak_gigabytes()]))
