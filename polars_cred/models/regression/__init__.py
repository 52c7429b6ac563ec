"""Credibility for regression lines, after Hachemeister (1975)."""
