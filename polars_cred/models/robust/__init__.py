"""Credibility that one large claim cannot ruin, after Künsch (1992) and Gisler (1980)."""
