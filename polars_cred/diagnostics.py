"""The one type of warning inside the library, and how it reaches the user.

A diagnostic is a plain value until a public function raises it as a `CredibilityWarning`. Python's
warning filters are global, so catching a warning in one thread could silence it in all.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from polars_cred.errors import CredibilityWarning, counted, show

MOST_EXAMPLES = 5


class Examples(NamedTuple):
    """The keys of the first few rows or portfolios, such as "line='motor', fleet=7"."""

    keys: tuple[str, ...] = ()
    # How many there are in all. None if there are more than `keys`, and the number is not known.
    total: int | None = 0

    @classmethod
    def of(
        cls, columns: Sequence[pl.Series], chosen: NDArray[np.bool_] | None = None
    ) -> "Examples":
        """From key columns under the user's names: all their rows, or the chosen ones."""
        if not columns:
            return cls()
        # The methods of a Series read a name such as ^a.*$ as a pattern.
        labels = [key.alias("key") for key in columns]
        labels = labels if chosen is None else [key.filter(chosen) for key in labels]
        first = zip(*(key.head(MOST_EXAMPLES) for key in labels), strict=True)
        keys = (
            ", ".join(f"{key.name}={show(label)}" for key, label in zip(columns, row, strict=True))
            for row in first
        )
        return cls(tuple(keys), len(labels[0]))

    @property
    def lists_all(self) -> bool:
        return self.total == len(self.keys)

    def union(self, other: "Examples") -> "Examples":
        keys = tuple(dict.fromkeys(self.keys + other.keys))
        known = len(keys) if self.lists_all and other.lists_all else None
        return self if self == other else Examples(keys[:MOST_EXAMPLES], known)

    def __str__(self) -> str:
        return "; ".join(self.keys) + ("" if self.lists_all else "; …")


@dataclass(frozen=True)
class Diagnostic:
    """Something about the data or the fit that deserves a look, though the result stands."""

    problem: str
    # What to do about it. It must be something that the user is not doing already.
    cure: str = ""
    # The column that the user should check, as a message shows it, and the keys of the rows.
    column: str | None = None
    rows: Examples = Examples()
    # The `by` portfolios, and the parts of a product, that it is about.
    portfolios: Examples = Examples()
    parts: tuple[str, ...] = ()
    # In a validation, the fits that it is about, such as "trend before 2019, 2020".
    fits: str = ""
    # What identifies the problem, if its text has figures that differ from one fit to the next.
    topic: str | None = None

    @property
    def identity(self) -> tuple[str | None, ...]:
        """Two diagnostics with the same identity say the same thing, even of other rows."""
        return self.topic or self.problem, self.cure, self.column

    def union(self, later: "Diagnostic") -> "Diagnostic":
        """One diagnostic in place of two with the same identity."""
        return replace(
            later,
            rows=later.rows.union(self.rows),
            portfolios=self.portfolios.union(later.portfolios),
            parts=tuple(dict.fromkeys(self.parts + later.parts)),
        )

    def __str__(self) -> str:
        where = f"Fitting {self.fits}: " if self.fits else ""
        if self.parts:
            where += f"In {' and '.join(map(repr, self.parts))}: "
        if self.portfolios.keys:
            total = self.portfolios.total
            count = "Many portfolios" if total is None else counted(total, "portfolio")
            where += f"{count} ({self.portfolios}): "
        check = f"Check {self.column or 'the rows'} at {self.rows}." if self.rows.keys else ""
        return where + " ".join(filter(None, [self.problem, check, self.cure]))


def each_once(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """In their order, with those that say the same thing made into one."""
    distinct: dict[object, Diagnostic] = {}
    for each in diagnostics:
        earlier = distinct.get(each.identity)
        distinct[each.identity] = each if earlier is None else earlier.union(each)
    return list(distinct.values())


def warn(*diagnostics: Diagnostic) -> None:
    # Polars calls us from its own threads, so there is no line of the user's to point to. Without
    # a registry the warning also shows every time, not just for the first fit that drops rows.
    for each in diagnostics:
        warnings.warn_explicit(str(each), CredibilityWarning, "polars_cred", 0, "polars_cred")


@contextmanager
def warning_afterwards() -> Iterator[list[Diagnostic]]:
    """A list to add diagnostics to, which are raised as warnings when the block ends."""
    diagnostics: list[Diagnostic] = []
    try:
        yield diagnostics
    finally:
        # Also before an error, which rows that were left out may explain.
        warn(*diagnostics)
