"""The errors and the warning that the library raises, and the wording that they share."""

import polars as pl


class DataError(ValueError):
    """The data cannot be priced as it stands. The message gives the cause and the cure."""


class TooLittleData(DataError):
    """Nothing is wrong with the data but that there is not enough of it."""


class ConvergenceError(RuntimeError):
    """An iteration did not settle, so there is no answer to give."""


class CredibilityWarning(UserWarning):
    """The result stands, but something about the data or the fit deserves a look."""


class MissingColumnError(DataError, pl.exceptions.ColumnNotFoundError):
    """Both ours and Polars' own, so that a handler for either catches it."""


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def show(label: object) -> str:
    if label is None:
        return "null"
    return repr(label) if isinstance(label, str) else str(label)
