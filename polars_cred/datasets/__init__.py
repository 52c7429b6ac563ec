"""Published tables, and a simulator of claim extracts."""

from polars_cred.datasets.published import hachemeister
from polars_cred.datasets.simulated import simulate_claims

__all__ = ["hachemeister", "simulate_claims"]
