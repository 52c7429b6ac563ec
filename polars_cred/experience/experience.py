"""Reduced experience, which can be kept, merged and fitted without the rows."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from polars_cred.common.files import Manifest, PathLike, TableReader, read_archive, write_archive
from polars_cred.diagnostics import Diagnostic
from polars_cred.errors import counted
from polars_cred.experience import cells
from polars_cred.experience.layout import EXTRAS, Column, Layout, describe, is_text

# The cells' columns and status codes are part of this format. Format 1 has no `extras`, and
# format 2 has neither "older" nor the recipe's "regressors".
_FORMAT_VERSION = 3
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
    # Whether some of it lacks a layout's `extras`, and may be from a release that had none.
    _older: bool = False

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
        lacking = [each for each in (self, *others) if not _has_extras(each._cells)]
        older = bool(lacking) and all(each._older for each in lacking)
        return Experience(merged, self._recipe, self._dates, tuple(inner), older)

    def save(self, path: PathLike) -> None:
        """Write one file for `load_experience`. If that fails, a file already there stays whole."""
        own, *parts = (
            {"recipe": each._recipe, "dates": each._dates, "older": each._older}
            for each in (self, *self._parts)
        )
        tables = {f"cells_{index}": part._cells for index, part in enumerate(self._parts)}
        manifest: Manifest = {**own, "parts": parts}
        write_archive(
            path, "experience", _FORMAT_VERSION, manifest, {"cells": self._cells} | tables
        )

    def _without_cells(self) -> "Experience":
        parts = tuple(part._without_cells() for part in self._parts)
        return replace(self, _cells=self._cells.clear(), _parts=parts)

    def __repr__(self) -> str:
        size = f"{counted(self.rows, 'row')} in {counted(self._cells.height, 'cell')}"
        return f"<Experience of {size}, by {self._recipe['keys']}>"


def load_experience(path: PathLike) -> Experience:
    """Open what `Experience.save` wrote."""

    def build(manifest: Manifest, table: TableReader) -> Experience:
        entries = enumerate(manifest.get("parts", ()))
        parts = tuple(_restored(entry, table(f"cells_{index}")) for index, entry in entries)
        return replace(_restored(manifest, table("cells")), _parts=parts)

    return read_archive(path, "experience", _FORMAT_VERSION, build)


def _restored(entry: Manifest, cells: pl.DataFrame) -> Experience:
    """What an earlier format did not record shows in the cells' columns."""
    keys = cells.columns[: cells.columns.index("status")]
    kept_apart = any(key.startswith("regressor_") for key in keys)
    recipe = {"regressors": _regressors(kept_apart)} | entry["recipe"]
    older = entry.get("older", not _has_extras(cells))
    return Experience(cells, recipe, tuple(entry["dates"]), _older=older)


def _regressors(kept_apart: bool) -> str:
    return "a cell for each value" if kept_apart else "no cells of their own"


def _has_extras(cells: pl.DataFrame) -> bool:
    return all(name in cells for name in EXTRAS)


def recipe(layout: Layout) -> dict[str, str]:
    """Everything that shapes the cells, so that two experiences can be told apart.

    With `period`, the cells are plain sums, and most of a model's rules and sums act only later.
    """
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
        "regressors": _regressors(
            any(ours in cells.cell_keys(layout) for ours in layout.regressors)
        ),
    }


def require_usable(experience: Experience, layout: Layout) -> None:
    """Refuse experience that is not what this layout would have made of its rows."""
    require_same(experience._recipe, recipe(layout))
    if _lacks_extras(experience, layout) and not experience._older:
        require_same({"sums for short exposures": "none"}, {"sums for short exposures": "kept"})


def older_estimator(experience: Experience, layout: Layout) -> Iterator[Diagnostic]:
    if _lacks_extras(experience, layout):
        yield Diagnostic(
            "Some of this experience lacks the sums for short exposures, since an earlier release "
            "or another model reduced it. Policies that end at a claim then inflate the noise.",
            "Reduce the rows again with this model.",
        )


def _lacks_extras(experience: Experience, layout: Layout) -> bool:
    # With `period`, the extras are worked out from the periods' sums.
    return bool(layout.extras) and layout.period is None and not _has_extras(experience._cells)


def require_same(one: Mapping[str, str], other: Mapping[str, str]) -> None:
    differences = [
        f"\n- {part}: {one[part]}, against {other[part]}"
        for part in one
        if one[part] != other[part]
    ]
    if differences:
        raise ValueError(
            f"These reduce the rows in incompatible ways:{''.join(differences)}\n"
            "The first of each two is what this experience has. Reduce all the rows with the "
            "model that is to be fitted."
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
