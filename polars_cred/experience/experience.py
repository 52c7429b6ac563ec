"""Reduced experience, which can be kept, merged and fitted without the rows."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from polars_cred.common.files import Manifest, PathLike, read_archive, write_archive
from polars_cred.errors import counted
from polars_cred.experience import cells
from polars_cred.experience.layout import Column, Layout, describe, is_text

# The cells' columns and status codes are part of this format. Format 1 has no `extras`.
_FORMAT_VERSION = 2
_EACH_OBSERVATION = "each observation"


@dataclass(frozen=True, eq=False, repr=False)
class Experience:
    """Rows reduced to sums, by `model.reduce`. Pass it to `model.fit` in place of the rows.

    Invalid rows are counted in it, and reported by the fit.

    >>> import polars as pl, polars_cred as cred
    >>> claims, early = cred.datasets.hachemeister(), pl.col("quarter") <= 8
    >>> model = cred.BuhlmannStraub("state", ratio="average_claim", weight="claims")
    >>> experience = model.reduce(claims.filter(early)).merge(model.reduce(claims.filter(~early)))
    >>> experience.rows, round(model.fit(experience).parameter("collective"), 2)
    (60, 1683.71)
    """

    _cells: pl.DataFrame
    _recipe: dict[str, str]
    # The regressors that are dates.
    _dates: tuple[str, ...]
    # For a product of models, that of each.
    _parts: tuple["Experience", ...] = ()

    @property
    def rows(self) -> int:
        """How many rows went into it."""
        return int(self._cells["rows"].cast(pl.Int64).sum())

    def merge(self, *others: "Experience") -> "Experience":
        """The experience of all their rows together. Rows given twice count twice."""
        for other in others:
            if not isinstance(other, Experience):
                raise TypeError(f"Only an Experience can be merged, not {type(other).__name__}.")
            require_same(
                *(
                    {**e._recipe, "dates": str(list(e._dates)), "parts": str(len(e._parts))}
                    for e in (self, other)
                )
            )
        parts = [self._cells, *(other._cells for other in others)]
        # A layout's extras are kept only if every part has them.
        shared = [name for name in self._cells.columns if all(name in part for part in parts)]
        parts = _same_key_dtypes([part.select(shared) for part in parts])
        merged = cells.merge(parts, summed=self._recipe["sums"] != _EACH_OBSERVATION)
        inner = map(Experience.merge, self._parts, *(other._parts for other in others))
        return Experience(merged, self._recipe, self._dates, tuple(inner))

    def save(self, path: PathLike) -> None:
        """Write one file for `load_experience`. If that fails, a file already there stays whole."""
        own, *parts = ({"recipe": e._recipe, "dates": e._dates} for e in (self, *self._parts))
        tables = {f"cells_{index}": part._cells for index, part in enumerate(self._parts)}
        manifest: Manifest = {**own, "parts": parts}
        write_archive(
            path, "experience", _FORMAT_VERSION, manifest, {"cells": self._cells} | tables
        )

    def __repr__(self) -> str:
        size = f"{counted(self.rows, 'row')} in {counted(self._cells.height, 'cell')}"
        return f"<Experience of {size}, by {self._recipe['keys']}>"


def load_experience(path: PathLike) -> Experience:
    """Open what `Experience.save` wrote."""

    def build(manifest: Manifest, table: Callable[[str], pl.DataFrame]) -> Experience:
        parts = tuple(
            Experience(table(f"cells_{index}"), part["recipe"], tuple(part["dates"]))
            for index, part in enumerate(manifest.get("parts", ()))
        )
        return Experience(table("cells"), manifest["recipe"], tuple(manifest["dates"]), parts)

    return read_archive(path, "experience", _FORMAT_VERSION, build)


def recipe(layout: Layout) -> dict[str, str]:
    """Everything that shapes the cells. With `period`, much of a model's layout acts only later."""
    rules, sums = list(layout.row_rules), "each period"
    if layout.period is None:
        rules += layout.observation_rules
        kept = [*layout.sums, *(["squares"] if layout.squares else []), layout.variant]
        sums = (
            _EACH_OBSERVATION if layout.keep_observations else " ".join(["totals", *kept]).strip()
        )
    inputs = {**layout.covariates, **layout.totals}
    return {
        "keys": str(list(layout.key_names)),
        "by": str(list(layout.by_names)),
        "observation": f"{'ratio' if layout.is_ratio else 'loss'} {_identify(layout.value)}",
        "weight": "none" if layout.weight is None else _identify(layout.weight),
        "period": repr(layout.period),
        "further inputs": ", ".join(f"{k} {_identify(v)}" for k, v in inputs.items()) or "none",
        "further rules": "; ".join(rule.name for rule in rules) or "none",
        "sums": sums,
    }


def require_same(one: Mapping[str, str], other: Mapping[str, str]) -> None:
    differences = [
        f"\n- {part}: {one[part]}, against {other[part]}"
        for part in one
        if one[part] != other[part]
    ]
    if differences:
        raise ValueError(
            f"These reduce the rows in incompatible ways:{''.join(differences)}\n"
            "Reduce all the rows with the model that is to be fitted."
        )


def _identify(column: Column) -> str:
    if isinstance(column, str):
        return describe(column)
    # An expression's text leaves out long literals and functions, so two can look alike.
    try:
        content = column.meta.serialize()
    except (pl.exceptions.PolarsError, ImportError):
        return describe(column)
    return f"{describe(column)} #{hashlib.sha256(content).hexdigest()[:12]}"


def _same_key_dtypes(parts: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    """One month's Int32 is the next month's Int64, and its Categorical the next one's String."""
    common: dict[str, pl.DataType] = {}
    for name in parts[0].columns:
        dtypes = {part.schema[name] for part in parts} - {pl.Null()} or {pl.Null()}
        if len(dtypes) == 1:
            (common[name],) = dtypes
        elif all(map(is_text, dtypes)):
            common[name] = pl.String()
        elif all(dtype.is_integer() for dtype in dtypes):
            common[name] = pl.Int128() if dtypes & {pl.UInt64(), pl.Int128()} else pl.Int64()
        else:
            kinds = " and ".join(sorted(map(str, dtypes)))
            raise ValueError(
                f"These reduce the rows in incompatible ways: a key or the period is {kinds}. "
                "Cast it to one dtype before reducing."
            )
    return [part.cast(pl.Schema(common)) for part in parts]
