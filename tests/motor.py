"""A small motor book with an age curve, a map and an interaction, and models of it."""

from functools import partial

import numpy as np
import polars as pl
from support import quietly

import polars_cred as cred

COUNTS = {"loss": "claims", "weight": "years"}
SIDE = 6
GRID = pl.select(place=pl.int_range(SIDE**2)).with_columns(
    east=pl.col("place") % SIDE + 0.01 * pl.col("place").sin(), north=pl.col("place") // SIDE
)
PAIRS = cred.neighbours(GRID, "place", x="east", y="north")
SIZES = pl.Enum(["tiny", "small", "medium", "large", "huge"])


def policies(seed=0, count=6_000):
    """Even ages only, and no policy in place 14. The young cost more where `sex` is "m"."""
    random = np.random.default_rng(seed)
    rows = pl.DataFrame(
        {
            "line": random.integers(2, size=count),
            "age": 2 * random.integers(9, 40, count),
            "sex": random.choice(["f", "m"], count),
            "place": random.choice(np.delete(np.arange(SIDE**2), 14), count),
            "size": pl.Series(
                random.choice(["tiny", "small", "large", "huge"], count), dtype=SIZES
            ),
            "year": random.integers(2020, 2024, count),
            "base": random.uniform(0.8, 1.2, count),
            "years": random.uniform(0.5, 3, count),
        }
    )
    age = pl.col("age")
    log = (age - 50) ** 2 / 1500 + pl.col("place") % SIDE / 8 + pl.col("size").to_physical() / 10
    rows = rows.with_columns(truth=0.3 * (log + 0.7 * ((age < 30) & (pl.col("sex") == "m"))).exp())
    claims = random.poisson(rows["truth"] * rows["years"])
    return rows.with_columns(
        claims=claims, cost=random.gamma(2 * claims, 50 + rows["age"].to_numpy())
    )


ROWS = policies()
FACTORS = ["age", "sex", "place", "size"]
SHAPES = {"smooth": "age", "monotone": {"size": "increasing"}, "neighbours": {"place": PAIRS}}
FULL = partial(cred.Multiplicative, FACTORS, **SHAPES, interactions=2, **COUNTS)

SEVERITIES = {"loss": "cost", "weight": "claims", "power": 2}
COSTS = {"loss": "cost", "weight": "years"}
FREQUENCY = cred.Multiplicative(["age", "sex"], smooth="age", **COUNTS)
SEVERITY = cred.Multiplicative(["age", "size"], smooth="age", **SEVERITIES)
PRODUCT = cred.combine(frequency=FREQUENCY, severity=SEVERITY)


def premium(fit, rows=ROWS):
    with quietly():
        return fit.predict(rows).select(pl.col("estimate").dot("years")).item()
