"""The robust models against the sort that they cannot avoid."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from harness import RISKS, Bench, Row

import polars_cred as cred


def bare_sort(bench: Bench) -> Iterator[Row]:
    random = np.random.default_rng(0)
    risk = random.integers(RISKS, size=10_000_000)
    size = np.where(random.random(len(risk)) < 0.05, 30, random.exponential(size=len(risk)))
    claims = pl.DataFrame({"risk": risk, "x": size * random.gamma(4, size=RISKS)[risk]})
    models = {"robust": cred.Robust, "robust_prior": cred.RobustPrior, "trimmed": cred.Trimmed}
    (sort, *times), _ = bench.race(
        lambda: claims.sort("risk", "x").height,
        *(partial(model("risk", ratio="x").estimate, claims) for model in models.values()),
    )
    for name, time in zip(models, times, strict=True):
        yield Row(f"`{name}`, 10M rows in memory", "bare Polars sort", time, sort)


BENCHMARKS = [bare_sort]
