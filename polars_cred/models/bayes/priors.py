"""The conjugate pairs, named likelihood first. A weight counts as repeated observations."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.experience.rules import loss, weight
from polars_cred.models.bayes import laws, marginal
from polars_cred.models.bayes.laws import Law
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import Segments

# The prior's parameters and the risks' sums, by name.
Values = Mapping[str, Vector]

# A ratio times its weight gives a count back only up to rounding, in Float32 too.
_ROUNDING = 1e-6
_NOT_A_COUNT = (loss < 0) | ((loss - loss.round()).abs() > _ROUNDING * loss.abs())


class Update(NamedTuple):
    posterior: dict[str, Vector]
    # The law of what is estimated: the risk's mean, or for Pareto the shape.
    law: Law
    k: Vector
    # What z sets against k, if not the weight.
    evidence: Vector | None = None


@dataclass(frozen=True, kw_only=True)
class Prior(ABC, arguments.Suggesting):
    """A likelihood and its conjugate prior, for `Bayes`."""

    _support: ClassVar[str]
    # Parameters that may be left out; and lower bounds other than 0, None for none.
    _estimable: ClassVar[tuple[str, ...]] = ()
    _above: ClassVar[Mapping[str, float | None]] = {}
    _too_little: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for name, value in self._values().items():
            bound = self._above.get(name, 0)
            arguments.number(name, value, above=bound, optional=name in self._estimable)
            object.__setattr__(self, name, arguments.plain(value))

    def _values(self) -> dict[str, float | None]:
        return dataclasses.asdict(self)

    def _likelihood(self) -> str:
        """All that the support and the sums depend on."""
        return type(self).__name__

    def _sums(self) -> dict[str, pl.Expr]:
        return {}

    def _says_enough(self, risks: Segments, v: Values) -> Mask:
        """Whether each portfolio's risks can give the parameters that were left out."""
        return np.zeros(risks.count, dtype=bool)

    def _estimate(self, risks: Segments, v: Values) -> tuple[Vector, ...]:
        """All the parameters, for portfolios that say enough."""
        return ()

    @abstractmethod
    def _outside_support(self) -> pl.Expr: ...

    @abstractmethod
    def _update(self, v: Values) -> Update: ...


@dataclass(frozen=True, kw_only=True)
class PoissonGamma(Prior):
    """Poisson claim counts, whose frequency is Gamma(shape, rate). Either may be left out."""

    shape: float | None = None
    rate: float | None = None

    _support: ClassVar[str] = "a whole number of claims, at least 0"
    _estimable: ClassVar[tuple[str, ...]] = ("shape", "rate")
    _too_little: ClassVar[str] = "at least one claim"

    def _outside_support(self) -> pl.Expr:
        return _NOT_A_COUNT

    def _says_enough(self, risks: Segments, v: Values) -> Mask:
        return risks.any(v["loss"] > 0)

    def _estimate(self, risks: Segments, v: Values) -> tuple[Vector, ...]:
        return marginal.poisson_gamma(risks, v["weight"], v["loss"], self.shape, self.rate)

    def _update(self, v: Values) -> Update:
        law = laws.Gamma(v["shape"] + v["loss"], v["rate"] + v["weight"])
        return Update(law._asdict(), law, k=v["rate"])


@dataclass(frozen=True, kw_only=True)
class NormalNormal(Prior):
    """Normal observations with `sd` for a unit of weight, whose mean is Normal(mean, prior_sd).

    Any of the three may be left out.
    """

    mean: float | None = None
    prior_sd: float | None = None
    sd: float | None = None

    _support: ClassVar[str] = "any number"
    _estimable: ClassVar[tuple[str, ...]] = ("mean", "prior_sd", "sd")
    _above: ClassVar[Mapping[str, float | None]] = {"mean": None}
    _too_little: ClassVar[str] = "for `sd`, a risk that is observed twice"

    def _outside_support(self) -> pl.Expr:
        return pl.lit(False)

    def _says_enough(self, risks: Segments, v: Values) -> Mask:
        return risks.any(v["n"] > 1) | (self.sd is not None)

    def _estimate(self, risks: Segments, v: Values) -> tuple[Vector, ...]:
        w, squares, freedom = v["weight"], risks.sum(v["squares"]), risks.sum(v["n"] - 1)
        given = self.mean, self.prior_sd, self.sd
        return marginal.normal_normal(risks, w, v["loss"] / w, squares, freedom, *given)

    def _update(self, v: Values) -> Update:
        k = (v["sd"] / v["prior_sd"]) ** 2
        total = k + v["weight"]
        law = laws.Normal((k * v["mean"] + v["loss"]) / total, v["sd"] / np.sqrt(total))
        return Update({"sd": law.sd}, law, k)


@dataclass(frozen=True, kw_only=True)
class BinomialBeta(Prior):
    """Successes in `weight` trials, whose probability is Beta(a, b). Either may be left out."""

    a: float | None = None
    b: float | None = None

    _support: ClassVar[str] = "a whole number of successes, from 0 to the weight"
    _estimable: ClassVar[tuple[str, ...]] = ("a", "b")
    _too_little: ClassVar[str] = "successes, failures and a risk with several trials"

    def _outside_support(self) -> pl.Expr:
        return _NOT_A_COUNT | (loss > weight * (1 + _ROUNDING))

    def _says_enough(self, risks: Segments, v: Values) -> Mask:
        several = risks.any(v["weight"] > 1) | (self.a is not None or self.b is not None)
        return several & risks.any(v["loss"] > 0) & risks.any(v["loss"] < v["weight"])

    def _estimate(self, risks: Segments, v: Values) -> tuple[Vector, ...]:
        successes = np.minimum(v["loss"], v["weight"])
        return marginal.binomial_beta(risks, v["weight"], successes, self.a, self.b)

    def _update(self, v: Values) -> Update:
        law = laws.Beta(v["a"] + v["loss"], v["b"] + np.maximum(v["weight"] - v["loss"], 0))
        return Update(law._asdict(), law, k=v["a"] + v["b"])


@dataclass(frozen=True, kw_only=True)
class NegativeBinomialBeta(Prior):
    """Failures before the r-th success, whose probability is Beta(a, b). A mean needs a > 1."""

    r: float
    a: float
    b: float

    _support: ClassVar[str] = "a whole number of claims, at least 0"
    _above: ClassVar[Mapping[str, float | None]] = {"a": 1}

    def _outside_support(self) -> pl.Expr:
        return _NOT_A_COUNT

    def _update(self, v: Values) -> Update:
        a, b = v["a"] + v["r"] * v["weight"], v["b"] + v["loss"]
        return Update({"a": a, "b": b}, laws.Odds(a, b, v["r"]), k=(v["a"] - 1) / v["r"])


@dataclass(frozen=True, kw_only=True)
class GeometricBeta(NegativeBinomialBeta):
    """`NegativeBinomialBeta` with r = 1."""

    r: float = field(default=1, init=False, repr=False)


@dataclass(frozen=True, kw_only=True)
class GammaGamma(Prior):
    """Gamma claims of shape `claim_shape`, whose rate is Gamma(shape, rate). Needs shape > 1."""

    claim_shape: float
    shape: float
    rate: float

    _support: ClassVar[str] = "a positive amount"
    _above: ClassVar[Mapping[str, float | None]] = {"shape": 1}

    def _likelihood(self) -> str:
        return "ExponentialGamma" if self.claim_shape == 1 else "GammaGamma"

    def _outside_support(self) -> pl.Expr:
        return loss < 0 if self.claim_shape == 1 else loss <= 0

    def _update(self, v: Values) -> Update:
        shape, rate = v["shape"] + v["claim_shape"] * v["weight"], v["rate"] + v["loss"]
        law = laws.InverseGamma(shape, v["claim_shape"] * rate)
        return Update({"shape": shape, "rate": rate}, law, k=(v["shape"] - 1) / v["claim_shape"])


@dataclass(frozen=True, kw_only=True)
class ExponentialGamma(GammaGamma):
    """`GammaGamma` with exponential claims."""

    claim_shape: float = field(default=1, init=False, repr=False)

    _support: ClassVar[str] = "an amount of at least 0"


@dataclass(frozen=True, kw_only=True)
class ParetoGamma(Prior):
    """Pareto claims from `minimum` up, whose tail shape is Gamma(shape, rate).

    The estimate is that tail shape, not a premium.
    """

    minimum: float
    shape: float
    rate: float

    _support: ClassVar[str] = "an amount of at least `minimum`"

    def _likelihood(self) -> str:
        return f"ParetoGamma from {float(self.minimum)}"

    def _outside_support(self) -> pl.Expr:
        return loss < self.minimum * weight * (1 - 1e-12)

    def _sums(self) -> dict[str, pl.Expr]:
        return {"logs": weight * (pl.col("observed") / self.minimum).log()}

    def _update(self, v: Values) -> Update:
        law = laws.Gamma(v["shape"] + v["weight"], v["rate"] + v["logs"])
        return Update(law._asdict(), law, k=v["rate"], evidence=v["logs"])
