"""Künsch (1992): tables 1, 2 and 4, and the constants of section 5.3.

These are his case I, where the distributions are known. So every possible history is listed with
its probability, the structure constants are exact moments, and the models are given them.

Three printed figures do not follow from the paper's own inputs: 1.40 and 4.60 in table 1, and
12.86 in table 4, whose last two posterior means are also swapped.
"""

from itertools import product

import numpy as np
import polars as pl
from scipy.optimize import minimize_scalar

import polars_cred as cred

x = pl.col("x")

TABLE_3 = [
    [0.5445, 0.2475, 0.0990, 0.0990, 0.01],
    [0.2940, 0.2940, 0.2450, 0.1470, 0.02],
    [0.0970, 0.2910, 0.3395, 0.2425, 0.03],
    [0.0480, 0.1440, 0.2880, 0.4800, 0.04],
]
TABLE_4 = {
    (0, 0, 0): [3.29, 2.83, 1.72, 2.09],
    (0, 0, 6): [3.61, 2.83, 3.01, 2.50],
    (0, 2, 2): [3.50, 3.30, 2.78, 2.78],
    (0, 2, 6): [3.72, 3.53, 3.54, 3.25],
    (0, 6, 6): [3.93, 4.23, 4.31, 4.30],
    (2, 4, 6): [3.93, 4.23, 4.60, 4.69],
    (6, 6, 6): [4.24, 4.93, 5.60, 5.68],
    (0, 0, 40): [5.41, 2.83, 3.01, 2.58],
    (0, 6, 40): [5.72, 4.93, 4.31, 4.13],
    (2, 4, 40): [5.72, 4.93, 4.60, 4.53],
    (6, 6, 40): [6.04, 7.03, 5.60, 5.46],
    (6, 40, 40): [7.84, 12.86, 5.60, 5.58],
}
ESTIMATORS = ["linear", "robust", "trimmed", "bayes"]


class KnownPortfolio:
    """Equally likely classes, each with its probabilities of the claim sizes, over `years`."""

    def __init__(self, sizes: list[int], probabilities: list[list[float]], years: int) -> None:
        self.histories = list(product(sizes, repeat=years))
        outcomes = np.array(list(product(range(len(sizes)), repeat=years)))
        self.joint = np.array(probabilities)[:, outcomes].prod(axis=2) / len(probabilities)
        self.means = np.array(probabilities) @ sizes
        risk = np.repeat(np.arange(len(outcomes)), years)
        self.claims = pl.DataFrame({"risk": risk, "x": np.ravel(self.histories)})

    def constants(self, statistic: pl.Expr) -> dict[str, float]:
        """μ, E[T] and the α of (4.2), for the statistic T."""
        t = self.claims.group_by("risk").agg(statistic).sort("risk")["x"].to_numpy()
        centred = t - self.joint.sum(axis=0) @ t
        alpha = self.means @ self.joint @ centred / (self.joint.sum(axis=0) @ centred**2)
        return {
            "collective": self.means.mean(),
            "robust_collective": t[0] - centred[0],
            "alpha": alpha,
        }

    def trimmed(self, cap: float) -> np.ndarray:
        known = self.constants(x.cast(pl.Float64).clip(upper_bound=cap).mean())
        return self.claims.cred.trimmed("risk", ratio="x", cap=cap, **known)["estimate"].to_numpy()

    def robust(self) -> np.ndarray:
        known = self.constants(x.cred.m_scale())
        return self.claims.cred.robust("risk", ratio="x", **known)["estimate"].to_numpy()

    def error(self, estimates: np.ndarray) -> float:
        return float(np.sum(self.joint * (estimates - self.means[:, None]) ** 2))


def efficiency(c2: float, outliers: float, size: float) -> float:
    """Section 5.1. The claim distribution is one risk, with probabilities as its weights."""
    edges = np.linspace(0, 30, 300_001)
    values = np.append((edges[:-1] + edges[1:]) / 2, size)
    weights = np.append(-np.diff(np.exp(-edges)) * (1 - outliers), outliers)
    law = pl.DataFrame({"risk": 1, "x": values, "w": weights})
    relative = []
    for limit in (np.inf, c2):
        fit = cred.Robust("risk", ratio="x", weight="w", c2=limit, alpha=1).fit(law)
        relative.append(fit.parameter("within_variance") / fit.table["robust_mean"][0] ** 2)
    return relative[0] / relative[1]


def table_1() -> pl.DataFrame:
    cases = product([1, 2], [(0.0, 1), (0.1, 10), (0.1, 100)])
    printed = [0.72, 1.40, 4.60, 0.90, 1.01, 3.31]
    rows = [
        (c2, *law, p, efficiency(c2, *law)) for (c2, law), p in zip(cases, printed, strict=True)
    ]
    return pl.DataFrame(rows, schema=["c2", "ε", "a", "printed", "recomputed"], orient="row")


def table_2() -> pl.DataFrame:
    portfolio, large = (
        KnownPortfolio([1, 10], [[0.9, 0.1], [0, 1]], years=10),
        [0, 1, 2, 3, 4, 5, 10],
    )
    shown = [portfolio.histories.index((1,) * (10 - count) + (10,) * count) for count in large]
    return pl.DataFrame(
        {
            "large claims": large,
            "printed linear": [1.12, 2.00, 2.88, 3.76, 4.64, 5.52, 9.92],
            "linear": portfolio.trimmed(np.inf)[shown],
            "printed robust": [1.74, 1.85, 2.04, 2.43, 3.57, 5.86, 9.99],
            "robust": portfolio.robust()[shown],
        }
    )


def section_5_3() -> tuple[pl.DataFrame, pl.DataFrame]:
    """The constants and errors, and table 4."""
    gisler = KnownPortfolio([0, 2, 4, 6, 40], TABLE_3, years=3)
    cap = minimize_scalar(lambda cap: gisler.error(gisler.trimmed(cap)), bounds=(2, 40)).x
    posterior = gisler.means @ gisler.joint / gisler.joint.sum(axis=0)
    rounded = round(cap, 2)  # His α and table 4 use the cap as printed.
    estimates = [gisler.trimmed(np.inf), gisler.robust(), gisler.trimmed(rounded), posterior]
    statistics = [x.mean(), x.cred.m_scale(), x.cast(pl.Float64).clip(upper_bound=rounded).mean()]
    known = [gisler.constants(statistic) for statistic in statistics]
    constants = pl.DataFrame(
        {
            "figure": [
                *(f"α, {e}" for e in ESTIMATORS[:3]),
                "E[T]",
                "cap",
                *(f"error, {e}" for e in ESTIMATORS),
            ],
            "printed": [0.158, 0.351, 0.794, 3.089, 4.89, 1.90, 1.47, 1.12, 1.09],
            "recomputed": [
                *(each["alpha"] for each in known),
                known[1]["robust_collective"],
                cap,
                *map(gisler.error, estimates),
            ],
        }
    )
    shown = [gisler.histories.index(history) for history in TABLE_4]
    table = {"claims": list(map(str, TABLE_4))}
    for index, (name, values) in enumerate(zip(ESTIMATORS, estimates, strict=True)):
        table |= {f"printed {name}": [row[index] for row in TABLE_4.values()], name: values[shown]}
    return constants, pl.DataFrame(table)


if __name__ == "__main__":
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=140, float_precision=3):
        print(table_1(), table_2(), *section_5_3(), sep="\n")
