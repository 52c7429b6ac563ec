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


def _read(name: str) -> pl.DataFrame:
    return pl.read_csv(Path(__file__).with_name(f"{name}.csv").read_bytes())
