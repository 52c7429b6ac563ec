"""Gisler and Müller (2007): the structure parameters of their 4 × 12 example.

Their σ² counts the empty cell as a degree of freedom (33, not 32). Given that σ², the two τ²
differ from theirs only because the printed table is rounded.
"""

import polars as pl

import polars_cred as cred

PRINTED = [3512, 32_647_932, 41_434, 112_348]


def parameters(**options: object) -> list[float]:
    model = cred.Additive(["a", "b"], ratio="average_claim", weight="claims", **options)
    fit = model.fit(cred.datasets.gisler_muller())
    between = [fit.parameter("between_variance", factor) for factor in "ab"]
    return [fit.parameter("collective"), fit.parameter("within_variance"), *between]


def example() -> pl.DataFrame:
    marginal = {"method": "marginal", "collective": "weighted"}
    return pl.DataFrame(
        {
            "parameter": ["μ₀", "σ²", "τ² of A", "τ² of B"],
            "printed": PRINTED,
            "marginal": parameters(**marginal),
            "with their σ²": parameters(**marginal, within_variance=PRINTED[1]),
            "reml": parameters(method="reml"),
        }
    )


if __name__ == "__main__":
    with pl.Config(float_precision=1, thousands_separator=","):
        print(example())
