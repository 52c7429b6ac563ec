"""Evolutionary credibility against Bühlmann-Straub, and against GPBoost's AR(1) model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
import polars as pl
from harness import RISKS, Bench, Row, agreement

import polars_cred as cred

COLUMNS = {"ratio": "x", "weight": "w", "period": "year"}


def drifting(risks: int, *, weighted: bool) -> pl.DataFrame:
    random = np.random.default_rng(0)
    means = [random.normal(size=risks)]
    for _ in range(9):
        means.append(0.8 * means[-1] + random.normal(0, 0.6, risks))
    w = random.uniform(0.2, 5, 10 * risks) if weighted else np.ones(10 * risks)
    x = 10 + np.transpose(means).ravel() + random.normal(0, np.sqrt(2 / w))
    return pl.DataFrame(
        {
            "risk": np.repeat(np.arange(risks), 10),
            "year": np.tile(np.arange(10), risks),
            "x": x,
            "w": w,
        }
    )


def evolutionary(bench: Bench) -> Iterator[Row]:
    rows = drifting(RISKS, weighted=True)
    (ours, plain), _ = bench.race(
        *(
            partial(model("risk", **COLUMNS).estimate, rows)
            for model in (cred.Evolutionary, cred.BuhlmannStraub)
        )
    )
    yield Row(
        "`evolutionary`, 100,000 risks × 10 years", "`buhlmann_straub` with `period`", ours, plain
    )


def gpboost_drift(bench: Bench) -> Iterator[Row]:
    peer, rows = peers.python_package("gpboost"), drifting(RISKS, weighted=False)

    def rho() -> float:
        years = rows["year"].to_numpy().astype(float)
        model = peer.GPModel(
            gp_coords=years, cov_function="exponential", cluster_ids=rows["risk"].to_numpy()
        )
        model.fit(y=rows["x"].to_numpy(), X=np.ones(rows.height))
        return float(np.exp(-1 / np.asarray(model.get_cov_pars())[0, -1]))

    model = cred.Evolutionary("risk", **COLUMNS)
    (ours, theirs), (fit, answer) = bench.race(partial(model.fit, rows), rho, runs=1)
    difference = agreement([fit.parameter("rho")], [answer], 0.01)
    yield Row(
        "the same with equal weights, once", "GPBoost's AR(1) model", ours, theirs, difference
    )


BENCHMARKS = [evolutionary, gpboost_drift]
