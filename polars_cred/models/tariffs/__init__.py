"""Tariffs with several rating factors, after Gisler and Müller (2007)."""
