"""What the library raises and warns."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl


class DataError(ValueError):
    """The data cannot be priced as it stands. The message gives the cause and the cure."""


class TooLittleData(DataError):
    """Nothing is wrong with the data but that there is not enough of it."""


class ConvergenceError(RuntimeError):
    """An iteration did not settle, so there is no answer to give."""


class CredibilityWarning(UserWarning):
    """The result stands, but something about the data or the fit deserves a look."""


class NothingFittedWarning(CredibilityWarning):
    """Every `by` portfolio has too little data. Without `by` that would be an error."""


class MissingColumnError(DataError, pl.exceptions.ColumnNotFoundError):
    """Both ours and Polars' own, so that a handler for either catches it."""


# What a fit has to say. They are values until a public function raises them, since Python's
# filters are global: catching a warning in one thread can silence it in all.
Findings = list[CredibilityWarning]


@contextmanager
def raising_findings() -> Iterator[Findings]:
    findings: Findings = []
    try:
        yield findings
    finally:
        # Also before an error, which rows that were left out may explain.
        for finding in findings:
            warn(finding)


def warn(finding: CredibilityWarning | str) -> None:
    # Polars calls us from its own threads, so there is no line of the user's to point to. Without
    # a registry the warning also shows every time, not just for the first fit that drops rows.
    warnings.warn_explicit(finding, CredibilityWarning, "polars_cred", 0, "polars_cred")


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
