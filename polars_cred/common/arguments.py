"""Checks on arguments. They raise at the call, before any row is read."""

import dataclasses
import difflib
import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, Self, TypeVar

import polars as pl

from polars_cred.errors import MissingColumnError

Names = str | Sequence[str]
P = ParamSpec("P")
T = TypeVar("T")


class Suggesting:
    """A class whose mistyped keywords get the nearest name."""

    def __new__(cls, *_: Any, **keywords: Any) -> Self:
        _require_keywords(cls, keywords)
        return super().__new__(cls)


def suggesting(function: Callable[P, T]) -> Callable[P, T]:
    """A function whose mistyped keywords get the nearest name."""

    @functools.wraps(function)
    def checked(*args: P.args, **keywords: P.kwargs) -> T:
        _require_keywords(function, keywords)
        return function(*args, **keywords)

    return checked


def _require_keywords(function: Callable[..., Any], keywords: Iterable[str]) -> None:
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    for keyword in keywords:
        if keyword not in known:
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {keyword!r}."
                f"{nearest(keyword, known)} It takes: {', '.join(known)}."
            )


def plain(value: object) -> object:
    """Lists as tuples, which cannot change, and NumPy's numbers as Python's, which cannot wrap."""
    if isinstance(value, list | tuple):
        return tuple(map(plain, value))
    if isinstance(value, Mapping):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def given(model: Any) -> dict[str, str]:
    """A dataclass's arguments that differ from their defaults, positional ones first, as text."""
    found = {}
    for field in sorted(dataclasses.fields(model), key=lambda field: bool(field.kw_only)):
        value = getattr(model, field.name)
        if isinstance(value, pl.Expr):
            found[field.name] = str(value)
        elif value != field.default:
            found[field.name] = _shown(value)
    return found


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_shown(each)}" for key, each in value.items()) + "}"
    if isinstance(value, pl.DataFrame):
        return f"<{value.height:,} rows>"
    return "<lazy rows>" if isinstance(value, pl.LazyFrame) else repr(value)


def brief(value: object) -> str:
    """A wrong argument for a message: a frame or a fit would fill the screen."""
    text = repr(value)
    return text if len(text) <= 200 and "\n" not in text else f"a {type(value).__name__}"


def names(argument: str, value: object, *, optional: bool = False) -> tuple[str, ...]:
    """One column name or several, as a tuple."""
    if value is None and optional:
        return ()
    if isinstance(value, str):
        return (value,)
    if not isinstance(value, Sequence) or not all(isinstance(name, str) for name in value):
        raise TypeError(f"`{argument}` takes a column name or a list of names, not {brief(value)}.")
    if not value and not optional:
        raise ValueError(f"`{argument}` needs at least one column.")
    if len(set(value)) < len(value):
        raise ValueError(f"`{argument}` names a column twice: {list(value)}.")
    return tuple(value)


def column(argument: str, value: object) -> None:
    if not isinstance(value, str | pl.Expr | None):
        raise TypeError(f"`{argument}` takes a column name or an expression, not {brief(value)}.")


def column_name(argument: str, value: object) -> None:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"`{argument}` takes a column name, not {brief(value)}.")


def choice(argument: str, value: object, options: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"`{argument}` is one of {', '.join(map(repr, options))}, not {brief(value)}."
            + nearest(str(value), options)
        )


def number(
    argument: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    infinite: bool = False,
    optional: bool = False,
) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"`{argument}` takes a number, not {brief(value)}.")
    size = float(value)
    demands = {
        "finite": math.isfinite(size) or (infinite and size > 0),
        f"above {above}": above is None or size > above,
        f"at least {at_least}": at_least is None or size >= at_least,
        f"below {below}": below is None or size < below,
        f"at most {at_most}": at_most is None or size <= at_most,
    }
    for demand, met in demands.items():
        if not met:
            raise ValueError(f"`{argument}` must be {demand}, not {brief(value)}.")


def count(argument: str, value: object, at_least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"`{argument}` takes a whole number, not {brief(value)}.")
    number(argument, value, at_least=at_least)


def flag(argument: str, value: object) -> None:
    if value not in (True, False):
        raise TypeError(f"`{argument}` is True or False, not {brief(value)}.")


def choice_or_number(
    argument: str,
    value: object,
    options: Sequence[str],
    *,
    above: float | None = None,
    at_least: float | None = None,
) -> None:
    if isinstance(value, numbers.Real):
        number(argument, value, above=above, at_least=at_least)
    elif not (isinstance(value, str) and value in options):
        raise (ValueError if isinstance(value, str) else TypeError)(
            f"`{argument}` takes a number, or one of {', '.join(map(repr, options))}, not "
            f"{brief(value)}.{nearest(str(value), options)}"
        )


def variances(argument: str, value: object, terms: Sequence[str]) -> dict[str, float | None]:
    """A variance, or None, for each of `terms`. For a single term a bare number will do."""
    if value is not None and not isinstance(value, Mapping):
        if len(terms) != 1:
            raise TypeError(f"`{argument}` takes a mapping from {list(terms)} to numbers.")
        value = {terms[0]: value}
    supplied: Mapping[Any, Any] = value or {}
    found: dict[str, float | None] = dict.fromkeys(terms)
    for term, variance in supplied.items():
        name = ":".join(names(argument, term))
        choice(f"a key of {argument}", name, terms)
        number(f"{argument}[{name!r}]", variance, at_least=0)
        found[name] = float(variance)
    return found


def require_columns(wanted: Iterable[str], present: Collection[str]) -> None:
    for name in wanted:
        if name not in present:
            shown = ", ".join(map(repr, list(present)[:20])) + (", …" * (len(present) > 20))
            raise MissingColumnError(
                f"There is no column {name!r}.{nearest(name, present)} The columns are: {shown}."
            )


def nearest(name: str, options: Iterable[str]) -> str:
    folded = {option.casefold(): option for option in options}
    matches = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[matches[0]]!r}?" if matches else ""


def snake_case(name: str) -> str:
    return re.sub("(?<!^)(?=[A-Z])", "_", name).lower()
