"""Cross-classified tariffs against lme4 and glum, and against their own size."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import peers
import polars as pl
from harness import Bench, Row, agreement

import polars_cred as cred

MOTOR_FACTORS = "Area VehPower VehAge DrivAge BonusMalus VehBrand VehGas Density Region".split()  # noqa: SIM905


def lme4(bench: Bench) -> Iterator[Row]:
    peers.require_r("lme4")
    ratings = pl.read_csv(peers.rscript("-e", "write.csv(lme4::InstEval)").encode())
    ratings = ratings.select("s", "d", "y")
    models = [cred.Additive(["s", "d"], ratio="y", method=m) for m in ("iterative", "reml")]
    (default, reml), (_, fit) = bench.race(*(partial(model.fit, ratings) for model in models))
    theirs, fitted = peers.in_r(bench, "lmer", ratings)
    difference = agreement(fit.predict(ratings)["estimate"], fitted, 1e-5)
    yield Row("`additive`, InstEval", "lme4 `lmer`", default, theirs, 1 / 20)
    yield Row('the same with `method="reml"`', "lme4 `lmer`", reml, theirs, 1, difference)


def glum(bench: Bench) -> Iterator[Row]:
    regressor = peers.python_package("glum").GeneralizedLinearRegressor
    policies = bench.real_data("fremtpl2_freq")
    factors = policies.select(MOTOR_FACTORS).to_pandas().astype("category")
    exposure = policies["Exposure"].to_numpy()
    frequency = policies["ClaimNb"].to_numpy() / exposure
    model = cred.Multiplicative(MOTOR_FACTORS, loss="ClaimNb", weight="Exposure")
    (ours, theirs), _ = bench.race(
        lambda: model.fit(policies),
        lambda: regressor(family="poisson", alpha=1e-4, l1_ratio=0).fit(
            factors, frequency, sample_weight=exposure
        ),
    )
    yield Row("`multiplicative`, freMTPL2, nine factors", "one glum ridge fit", ours, theirs, 1)


def more_cells(bench: Bench) -> Iterator[Row]:
    def table(cells: int) -> pl.DataFrame:
        random, sizes = np.random.default_rng(0), {"a": 2000, "b": 200, "c": 50}
        levels = np.unravel_index(
            random.choice(20_000_000, cells, replace=False), [*sizes.values()]
        )
        effects = [random.gamma(10, 0.1, size) for size in sizes.values()]
        mean = np.prod([effect[at] for effect, at in zip(effects, levels, strict=True)], axis=0)
        return pl.DataFrame(dict(zip(sizes, levels, strict=True), claims=random.poisson(mean)))

    model = cred.Multiplicative(["a", "b", "c"], loss="claims")
    (large, small), _ = bench.race(*(partial(model.fit, table(n)) for n in (2_000_000, 200_000)))
    yield Row("`multiplicative`, 2M cells", "200,000 cells", large, small, 12)


BENCHMARKS = [lme4, glum, more_cells]
