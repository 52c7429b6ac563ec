"""Actuarial credibility, native to Polars. Importing it adds `.cred` to frames and expressions."""

from polars_cred import datasets, namespace  # noqa: F401 (registers .cred)
from polars_cred.errors import ConvergenceError, CredibilityWarning, DataError
from polars_cred.fit.fit import Fit, load
from polars_cred.models.base import Model
from polars_cred.models.buhlmann_straub import Buhlmann, BuhlmannStraub

__all__ = [
    "Buhlmann",
    "BuhlmannStraub",
    "ConvergenceError",
    "CredibilityWarning",
    "DataError",
    "Fit",
    "Model",
    "datasets",
    "load",
]
