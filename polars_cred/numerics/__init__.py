"""Iterations and searches on NumPy vectors, for all portfolios in step."""
