"""Tables from the papers."""

from pathlib import Path

import polars as pl


def hachemeister() -> pl.DataFrame:
    """Average bodily-injury claims in five US states over twelve quarters, 1970 to 1973.

    The columns are `state`, `quarter`, `average_claim` and `claims` (their number). The figures
    are Hachemeister's (1975), as the R package actuar carries them.

    >>> hachemeister().row(0)
    (1, 1, 1738, 7861)
    """
    return _read("hachemeister")


def gisler_muller() -> pl.DataFrame:
    """Average claim sizes by two rating factors, of 4 and 12 levels. One cell has no claims.

    The columns are `a`, `b`, `average_claim` and `claims` (their number). The figures are from
    the numerical example of Gisler and Müller (2007).

    >>> gisler_muller().row(0)
    ('A1', 'B01', 4330, 204)
    """
    return _read("gisler_muller")


def _read(name: str) -> pl.DataFrame:
    return pl.read_csv(Path(__file__).with_name(f"{name}.csv").read_bytes())
