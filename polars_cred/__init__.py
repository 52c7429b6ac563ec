"""Actuarial credibility, native to Polars. Importing it adds `.cred` to frames and expressions."""

from polars_cred import datasets, namespace  # noqa: F401 (registers .cred)
from polars_cred.capping import cap_changes
from polars_cred.distributed.cluster import fit_distributed
from polars_cred.errors import ConvergenceError, CredibilityWarning, DataError
from polars_cred.estimation.model import Model
from polars_cred.experience.experience import Experience, load_experience
from polars_cred.fit import Fit, load
from polars_cred.models.bayes.bayes import Bayes
from polars_cred.models.bayes.priors import (
    BinomialBeta,
    ExponentialGamma,
    GammaGamma,
    GeometricBeta,
    NegativeBinomialBeta,
    NormalNormal,
    ParetoGamma,
    PoissonGamma,
    Prior,
)
from polars_cred.models.buhlmann_straub import Buhlmann, BuhlmannStraub
from polars_cred.models.de_vylder import DeVylder
from polars_cred.models.evolutionary.evolutionary import Evolutionary
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.models.limited_fluctuation import LimitedFluctuation, full_credibility
from polars_cred.models.product import combine
from polars_cred.models.regression.hachemeister import Hachemeister
from polars_cred.models.robust.robust import Robust
from polars_cred.models.robust.robust_prior import RobustPrior
from polars_cred.models.robust.trimmed import Trimmed
from polars_cred.models.tariffs.additive import Additive
from polars_cred.models.tariffs.marginal_totals import MarginalTotals
from polars_cred.models.tariffs.multiplicative import Multiplicative
from polars_cred.models.tariffs.neighbours import neighbours
from polars_cred.reading.read import read_experience
from polars_cred.reading.wide import from_wide
from polars_cred.validation.actual_to_expected import actual_to_expected
from polars_cred.validation.backtest import backtest
from polars_cred.validation.cross_validate import cross_validate
from polars_cred.validation.held_out import held_out
from polars_cred.validation.score import score
from polars_cred.version import __version__  # noqa: F401

__all__ = [
    "Additive",
    "Bayes",
    "BinomialBeta",
    "Buhlmann",
    "BuhlmannStraub",
    "ConvergenceError",
    "CredibilityWarning",
    "DataError",
    "DeVylder",
    "Evolutionary",
    "Experience",
    "ExponentialGamma",
    "Fit",
    "GammaGamma",
    "GeometricBeta",
    "Hachemeister",
    "Hierarchical",
    "LimitedFluctuation",
    "MarginalTotals",
    "Model",
    "Multiplicative",
    "NegativeBinomialBeta",
    "NormalNormal",
    "ParetoGamma",
    "PoissonGamma",
    "Prior",
    "Robust",
    "RobustPrior",
    "Trimmed",
    "actual_to_expected",
    "backtest",
    "cap_changes",
    "combine",
    "cross_validate",
    "datasets",
    "fit_distributed",
    "from_wide",
    "full_credibility",
    "held_out",
    "load",
    "load_experience",
    "neighbours",
    "read_experience",
    "score",
]
