"""Fit on some of the rows and price the others, from one reduction of them all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from polars_cred.common import arguments
from polars_cred.errors import (
    CredibilityWarning,
    DataError,
    Findings,
    NothingFittedWarning,
    TooLittleData,
)
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model, require_model
from polars_cred.estimation.run import Run
from polars_cred.experience.experience import Experience, recipe
from polars_cred.experience.layout import Layout, show
from polars_cred.results.predict import predict
from polars_cred.results.record import Record
from polars_cred.validation.baselines import BASELINES

Models = Model | Sequence[Model] | Mapping[str, Model]
_DRIFT = (
    "The risks drift, but folds can only price a row at the next period's rate, and not at its "
    "own. That is unfair to this model. Use `backtest`, or `held_out` with `period`."
)


def named_models(models: Models) -> dict[str, Model]:
    if isinstance(models, Mapping):
        if set(models) & set(BASELINES) or not all(isinstance(name, str) for name in models):
            raise ValueError(f"A model's name is any text but {BASELINES}.")
        named = dict(models)
    else:
        listed = list(models) if isinstance(models, Sequence) else [models]
        kinds = [arguments.snake_case(type(model).__name__) for model in listed]
        names = (
            k if kinds.count(k) == 1 else f"{k}_{kinds[: i + 1].count(k)}"
            for i, k in enumerate(kinds)
        )
        named = dict(zip(names, listed, strict=True))
    if not named:
        raise ValueError("`models` is empty.")
    for model in named.values():
        require_model(model)
    return named


def require_comparable(layouts: Sequence[Layout]) -> None:
    first, *others = recipes = [recipe(layout) for layout in layouts]
    for part in ("observation", "weight"):
        if any(other[part] != first[part] for other in others):
            found = ", ".join(each[part] for each in recipes)
            raise ValueError(f"To be compared, the models must have the same {part}, not: {found}.")
    if any("Pareto" in rule.name for layout in layouts for rule in layout.observation_rules):
        raise ValueError("A Pareto tail shape does not predict the observations.")


def all_keys(layouts: Sequence[Layout], period: str | None = None) -> list[str]:
    keys = list(dict.fromkeys(name for layout in layouts for name in layout.path_names.values()))
    if period in keys:
        raise ValueError(f"{period!r} is a key of a model, so no later period can be predicted.")
    return keys


def split_by(layout: Layout, column: str) -> Layout:
    """With the period or the fold as its first key, one reduction serves every fit."""
    return replace(layout, by_names=(column, *layout.by_names))


def in_time_order(periods: pl.Series, name: str) -> pl.Series:
    periods = periods.unique().sort()
    if isinstance(periods.dtype, pl.String | pl.Categorical) and len(periods):
        # As text, Q10 comes before Q2, and the future would leak into the fits.
        shapes = periods.cast(pl.String).str.replace_all("[0-9]", "0")
        if shapes.n_unique() > 1 or not shapes[0].startswith("0000"):
            raise DataError(
                f"Column {name!r} is text, such as {periods[0]!r}, whose order in time is unclear. "
                "Make it a number, a date or an Enum."
            )
    return periods


@dataclass
class Splits:
    """A model, and its cells from `split_by`."""

    model: Model
    name: str
    # For each of its layouts.
    cells: list[pl.DataFrame]
    dtypes: pl.Schema
    # Whether a fit sees the earlier labels, or all the others.
    in_time: bool
    _said: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        models: Mapping[str, Model],
        reduced: list[pl.DataFrame],
        dtypes: pl.Schema,
        *,
        in_time: bool,
    ) -> list["Splits"]:
        """From the cells of all the models' layouts, in their order."""
        cells = iter(reduced)
        return [
            cls(model, name, [next(cells) for _ in driver.layouts_of(model)], dtypes, in_time)
            for name, model in models.items()
        ]

    def experiences(self, labels: pl.Series) -> Iterator[Experience]:
        """For each label, what its fit may see."""
        label, seen = pl.col("by_0"), self._part(pl.lit(False))
        for index in range(len(labels)):
            own = label == labels.slice(index, 1)
            yield seen if self.in_time else seen.merge(self._part(~own))
            if self.in_time and index + 1 < len(labels):
                seen = seen.merge(self._part(own))

    def priced(self, experience: Experience, rows: pl.DataFrame, label: object) -> pl.Series:
        """Raises TooLittleData if nothing can be fitted."""
        record = driver.fit(self.model, experience, run := Run())
        for finding in run.findings:
            if isinstance(finding, NothingFittedWarning):
                raise TooLittleData(str(finding))
        if not self.in_time:
            record, drifts = _at_the_next_period(record)
            if drifts:
                self.note(_DRIFT, label)
        name = "_".join(["estimate", *rows.columns])
        priced = predict(record, rows.lazy(), name, "ignore", say=lambda _: None).collect()
        for finding in run.findings:
            self.note(str(finding), label)
        return priced[name]

    def note(self, message: str, label: object) -> None:
        self._said.setdefault(message, []).append(show(label))

    def forget(self) -> None:
        self._said.clear()

    def findings(self) -> Findings:
        """Each message once, with the periods or folds that it came for."""
        fitting = f"Fitting {self.name} {'before' if self.in_time else 'without fold'}"
        return [
            CredibilityWarning(f"{fitting} {', '.join(at)}: {text}")
            for text, at in self._said.items()
        ]

    def _part(self, rows: pl.Expr) -> Experience:
        parts = []
        for layout, cells in zip(driver.layouts_of(self.model), self.cells, strict=True):
            renamed = {f"by_{index + 1}": name for index, name in enumerate(layout.by)}
            parts.append(cells.filter(rows).drop("by_0").rename(renamed))
        return driver.experience_of(self.model, parts, self.dtypes)


def _at_the_next_period(record: Record) -> tuple[Record, bool]:
    """A risk that drifts cannot be priced in the past. Also says whether any does."""
    parts = [_at_the_next_period(part) for part in record.parts]
    drifting = [term for term in record.predictor.terms if "step" in term.along]
    terms = tuple(replace(t, times=None) if t in drifting else t for t in record.predictor.terms)
    drifts = any((term.along["growth"][:, -1] < 0).any() for term in drifting)
    record = replace(
        record, predictor=replace(record.predictor, terms=terms), parts=tuple(p for p, _ in parts)
    )
    return record, drifts or any(each for _, each in parts)
