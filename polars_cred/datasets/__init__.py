"""Published tables, and a simulator of claim extracts."""

from polars_cred.datasets.published import gisler_muller, hachemeister
from polars_cred.datasets.simulated import simulate_claims

__all__ = ["gisler_muller", "hachemeister", "simulate_claims"]
