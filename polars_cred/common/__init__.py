"""Helpers that know nothing of credibility models: arguments, files, frames and formulas."""
