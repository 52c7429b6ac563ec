"""Tariffs with curves and maps against LightGBM, mgcv and their own size; and scoring a price."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial

import held_out
import numpy as np
import peers
import polars as pl
from harness import Bench, Row
from one_fit import peak_gigabytes

import polars_cred as cred


def _french(bench: Bench) -> tuple[held_out.Data, pl.DataFrame]:
    data = held_out.france(bench.real_data)
    return data, data.rows.filter(pl.col("fold").is_null())


def lightgbm(bench: Bench) -> Iterator[Row]:
    peer, (data, rows) = peers.python_package("lightgbm"), _french(bench)
    features, years = data.features(rows), rows["years"].to_numpy()
    frequency = rows["claims"].to_numpy() / years
    options = {"objective": "poisson", "learning_rate": 0.05, "num_leaves": 16, "verbose": -1}
    (smooth, searching, theirs), _ = bench.race(
        partial(data.tariff().fit, rows),
        partial(data.tariff(interactions=8).fit, rows),
        lambda: peer.train(options, peer.Dataset(features, frequency, weight=years), 300),
    )
    against = "LightGBM, 300 rounds of 16 leaves"
    yield Row("`multiplicative`, freMTPL2, five smooth factors of nine", against, smooth, theirs)
    yield Row("the same with `interactions=8`", against, searching, theirs)


def mgcv(bench: Bench) -> Iterator[Row]:
    peers.require_r("mgcv")
    data, rows = _french(bench)
    (ours,), _ = bench.race(partial(data.tariff().fit, rows))
    theirs, _ = peers.in_r(bench, "bam", rows.select(*data.ordered, *data.plain, "claims", "years"))
    yield Row("the same without interactions", "mgcv `bam`, discretised", ours, theirs)


def _policies(rows: int, levels: int) -> pl.DataFrame:
    """Claims that follow a wave over the levels."""
    random = np.random.default_rng(0)
    level, age, kind = (random.integers(0, size, rows) for size in (levels, 70, 20))
    mean = 0.1 * np.exp(0.4 * np.sin(6 * level / levels) + ((age - 40) / 50) ** 2 + kind / 40)
    return pl.DataFrame({"level": level, "age": age, "kind": kind, "claims": random.poisson(mean)})


def longer_curves(bench: Bench) -> Iterator[Row]:
    model = cred.Multiplicative(["level", "age", "kind"], loss="claims", smooth=["level", "age"])
    sizes = [(200_000, 10_000), (2_000_000, 10_000), (2_000_000, 100_000)]
    (few, many, fine), _ = bench.race(*(partial(model.fit, _policies(*size)) for size in sizes))
    yield Row("a smooth factor of 10,000 levels, 2M rows", "200,000 rows", many, few)
    yield Row("the same with 100,000 levels", "10,000 levels", fine, many)


def _fit_a_map(places: int, rows: int) -> float:
    random = np.random.default_rng(1)
    x, y = np.sort(random.random(places)), random.random(places)
    points = pl.DataFrame({"level": range(places), "x": x, "y": y})
    policies, start = _policies(rows, places), time.perf_counter()
    neighbours = {"level": cred.neighbours(points, "level", x="x", y="y")}
    factors = ["level", "age", "kind"]
    cred.Multiplicative(factors, loss="claims", smooth="age", neighbours=neighbours).fit(policies)
    return time.perf_counter() - start


def large_map(bench: Bench) -> Iterator[Row]:
    """Each in a process of its own, so that its peak memory can be read."""
    (seconds, peak), (small_seconds, small_peak) = (
        map(float, subprocess.check_output([sys.executable, __file__, *size], text=True).split())
        for size in (("35000", "1000000"), ("3500", "100000"))
    )
    yield Row("a map of 35,000 places, 1M rows, once", "a tenth of both", seconds, small_seconds)
    yield Row("the same: memory", "a tenth of both", peak, small_peak, unit="GB")


def scoring(bench: Bench) -> Iterator[Row]:
    random, count = np.random.default_rng(0), 10_000_000
    price, years = random.gamma(4, 0.025, count), random.uniform(0.1, 1, count)
    rows = pl.DataFrame({"price": price, "years": years, "claims": random.poisson(price * years)})
    (ours, theirs), _ = bench.race(
        partial(cred.score, rows, "price", loss="claims", weight="years"),
        partial(rows.sort, "price"),
    )
    yield Row("`score`, 10M rows in memory", "bare Polars sort", ours, theirs)


BENCHMARKS = [lightgbm, mgcv, longer_curves, large_map, scoring]

if __name__ == "__main__":
    print(_fit_a_map(*map(int, sys.argv[1:])), peak_gigabytes())
