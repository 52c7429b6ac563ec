"""Credibility for risks that drift, after Gerber and Jones (1975) and Sundt (1981)."""
