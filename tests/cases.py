"""The models under contract. A model joins with one line, on `support.portfolio`'s columns."""

from dataclasses import dataclass, field

import polars as pl

import polars_cred as cred


@dataclass(frozen=True)
class Case:
    method: str
    keys: tuple
    options: dict = field(default_factory=dict)
    # How far two fits may differ. A model that searches for a minimum keeps about half the digits.
    tolerance: float = 1e-9
    # Claim counts cannot be rescaled, and neither can a given prior.
    scales: bool = True

    @property
    def key_columns(self):
        first, *rest = self.keys
        return [*([first] if isinstance(first, str) else first), *rest]

    def arguments(self, **changes):
        weight = {} if self.method == "buhlmann" else {"weight": "exposure"}
        # A model that needs a period keeps it.
        changes = {name: value for name, value in changes.items() if name != "period" or value}
        return {"loss": "claims", **weight, **self.options, **changes}

    def model(self, names=None, **changes):
        """`names` gives other names to the columns."""
        model_class = getattr(cred, self.method.title().replace("_", ""))
        arguments = {key: renamed(each, names) for key, each in self.arguments(**changes).items()}
        return model_class(*renamed(self.keys, names), **arguments)

    def table(self, frame, **changes):
        """By the method on the frame."""
        return getattr(frame.cred, self.method)(*self.keys, **self.arguments(**changes))

    def label(self, dtype):
        """A smooth factor's text needs an order."""
        needs_order = self.options.keys() & {"smooth", "monotone"}
        is_text = dtype in (pl.String, pl.Categorical)
        return pl.Enum(list(map(str, range(12)))) if needs_order and is_text else dtype

    def __str__(self):
        shown = (
            key if isinstance(v, dict) else str(v).split("(")[0] for key, v in self.options.items()
        )
        return "-".join([self.method, *shown])


class ProductCase(Case):
    """Counts for a unit of exposure, times claims for each count. The parts' factors differ."""

    def model(self, names=None, *, loss="claims", **changes):
        first, *others = self.keys[0]
        frequency = Case("multiplicative", ([first],), {"loss": "counts"})
        severity = Case("multiplicative", (others,), {"weight": "counts", "power": 2})
        return cred.combine(
            frequency=frequency.model(names, **changes),
            severity=severity.model(names, loss=loss, **changes),
        )

    def table(self, frame, **changes):
        return self.model(**changes).estimate(frame)


def renamed(value, names):
    if isinstance(value, str):
        return (names or {}).get(value, value)
    if isinstance(value, dict):
        return {renamed(key, names): each for key, each in value.items()}
    return [renamed(each, names) for each in value] if isinstance(value, list | tuple) else value


# The risks lie on a ring.
RING = pl.DataFrame({"one": range(12), "other": [*range(1, 12), 0]})

CASES = [
    Case("buhlmann_straub", ("risk",)),
    Case("buhlmann_straub", (["sector", "risk"],), {"method": "iterative"}),
    Case("buhlmann", ("risk",)),
    Case("de_vylder", ("risk", "region"), tolerance=1e-8),
    Case("additive", (["risk", "region"],), tolerance=1e-7),
    Case("additive", (["risk", "region"],), {"method": "reml", "fixed": "region"}, 1e-6),
    Case("multiplicative", (["risk", "region"],), tolerance=1e-7),
    Case("multiplicative", (["risk", "region"],), {"power": 1.5, "base_rate": "base"}, 1e-7),
    Case("marginal_totals", (["risk", "region"],), tolerance=1e-7),
    Case("additive", (["risk", "region"],), {"regressors": ["year", "base"]}, 1e-7),
    Case(
        "multiplicative", (["risk", "region"],), {"regressors": "year", "base_rate": "base"}, 1e-7
    ),
    Case("marginal_totals", (["risk", "region"],), {"regressors": "year"}, 1e-7),
    Case("multiplicative", (["risk", "region"],), {"smooth": "risk"}, 1e-4),
    Case("multiplicative", (["risk", "region"],), {"monotone": {"risk": "increasing"}}, 1e-4),
    Case("multiplicative", (["risk", "region"],), {"neighbours": {"risk": RING}}, 1e-4),
    Case("additive", (["sector", "region"],), {"interactions": 1}, 1e-4),
    Case("multiplicative", (["risk", "region"],), {"cap": 9}, 1e-7, scales=False),
    ProductCase("combine", (["risk", "region"],), tolerance=1e-7),
    Case("buhlmann_straub", ("risk",), {"base_rate": "base"}),
    Case("hierarchical", (["sector", "risk"],), {"base_rate": "base"}),
    Case("robust", ("risk",), {"base_rate": "base"}),
    Case("evolutionary", ("risk",), {"period": "year"}, 1e-5),
    Case("evolutionary", ("risk",), {"period": "year", "c2": 0.3, "base_rate": "base"}, 1e-5),
    Case("hachemeister", ("risk",), {"regressors": "year", "method": "reml"}, 1e-5),
    Case("limited_fluctuation", ("risk",), {"standard": pl.col("base") * 900}),
    Case("hierarchical", (["sector", "risk"],)),
    Case("hierarchical", (["sector", "risk", "region"],), {"method": "sundt"}),
    Case("hierarchical", (["sector", "risk"],), {"method": "iterative"}),
    Case("hachemeister", ("risk",), {"regressors": "year"}, 1e-6),
    Case("hachemeister", ("risk",), {"regressors": "year", "intercept": "origin"}, 1e-6),
    Case("robust", ("risk",)),
    Case("robust", ("risk",), {"c1": 0.5, "c2": 0.7}),
    Case("robust_prior", ("risk",), tolerance=1e-5),
    Case("trimmed", ("risk",), tolerance=1e-4),
    Case("bayes", ("risk",), {"prior": cred.PoissonGamma()}, scales=False),
    Case("bayes", ("risk",), {"prior": cred.NormalNormal()}),
    Case("limited_fluctuation", ("risk",), {"standard": 9000, "volume": "claims"}),
    Case("limited_fluctuation", ("risk",), {"standard": 900, "complement": "base"}, scales=False),
]
