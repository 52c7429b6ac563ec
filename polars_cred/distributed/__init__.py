"""Fitting on a cluster."""
