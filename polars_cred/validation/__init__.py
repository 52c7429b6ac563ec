"""Judging models on experience that they have not seen."""
