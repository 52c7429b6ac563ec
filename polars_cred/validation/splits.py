"""Fit on some of the rows and price the others, from one reduction of them all."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from polars_cred.common import arguments
from polars_cred.diagnostics import Diagnostic, each_once
from polars_cred.errors import DataError, TooLittleData, show
from polars_cred.estimation import driver
from polars_cred.estimation.model import Model, require_model
from polars_cred.estimation.run import Run
from polars_cred.experience.experience import Experience, recipe
from polars_cred.experience.input_report import covers, is_about_input
from polars_cred.experience.layout import Layout
from polars_cred.results.prediction.predict import estimates
from polars_cred.results.record import Record, part_names
from polars_cred.validation.baselines import BASELINES

Models = Model | Sequence[Model] | Mapping[str, Model]
_DRIFT = Diagnostic(
    "The risks drift, but folds can only price a row at the next period's rate, and not at its "
    "own. That is unfair to this model.",
    "Use `backtest`, or `held_out` with `period`.",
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


def require_comparable(models: Collection[Model]) -> None:
    first, *others = recipes = [recipe(model._layout()) for model in models]
    for part in ("observation", "weight"):
        if any(other[part] != first[part] for other in others):
            found = ", ".join(each[part] for each in recipes)
            raise ValueError(f"To be compared, the models must have the same {part}, not: {found}.")
    if not all(model._estimates_rates() for model in models):
        raise ValueError("A Pareto tail shape does not predict the observations.")


def all_keys(layouts: Sequence[Layout], period: str | None = None) -> list[str]:
    keys = list(dict.fromkeys(name for layout in layouts for name in layout.path_names.values()))
    if period in keys:
        raise ValueError(f"{period!r} is a key of a model, so no later period can be predicted.")
    return keys


def split_by(layout: Layout, column: str) -> Layout:
    """Add the period or the fold as a first key, so that one reduction serves every fit."""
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
    """A model, and its cells from `split_by`. A label is a period or a fold."""

    model: Model
    name: str
    # For each of its layouts.
    cells: list[pl.DataFrame]
    dtypes: pl.Schema
    # Whether a fit sees the earlier labels, or all the others.
    in_time: bool
    # Whether the prices are to be scored against the model's own losses and weights.
    is_scored: bool
    # What the fits gave, each with the label that it priced.
    diagnostics: list[tuple[str, Diagnostic]] = field(default_factory=list)
    part_names: list[str] = field(default_factory=list)
    # All the rows that the fits have seen, if a fit warned of its input.
    seen_rows: Experience | None = None

    @classmethod
    def of(
        cls,
        models: Mapping[str, Model],
        reduced: list[pl.DataFrame],
        dtypes: pl.Schema,
        *,
        in_time: bool,
        is_scored: bool,
    ) -> list["Splits"]:
        """From the cells of all the models' layouts, in their order."""
        cells = iter(reduced)
        return [
            cls(
                model,
                name,
                [next(cells) for _ in driver.layouts_of(model)],
                dtypes,
                in_time,
                is_scored,
            )
            for name, model in models.items()
        ]

    def experiences(self, labels: pl.Series) -> Iterator[Experience]:
        """For each label, what its fit may see."""
        label, seen = pl.col("by_0"), self._experience(pl.lit(False))
        for index in range(len(labels)):
            own = label == labels.slice(index, 1)
            yield seen if self.in_time else seen.merge(self._experience(~own))
            if self.in_time and index + 1 < len(labels):
                seen = seen.merge(self._experience(own))

    def fit_and_predict(
        self, experience: Experience, rows: pl.DataFrame, label: object
    ) -> pl.Series:
        """Raises TooLittleData if nothing can be fitted."""
        record = self.model._fit(experience, run := Run())
        if run.nothing_fitted:
            raise TooLittleData(str(run.nothing_fitted))
        if self.is_scored and record.roles.frequency != self.model._frequency_place():
            raise DataError(
                "This product would be scored for a unit of its first part's weight, but the "
                f"frequency is part {record.roles.frequency + 1}. Name that part `frequency`."
            )
        if not self.in_time:
            if any(term.drifts for part in record.each_part for term in part.predictor.terms):
                self.note(_DRIFT, label)
            record = _at_next_period(record)
        self.part_names = part_names(record.parts, record.roles)
        for diagnostic in run.diagnostics:
            if not is_about_input(diagnostic):
                self.note(diagnostic, label)
            elif self.in_time:
                self.seen_rows = experience
            elif self.seen_rows is None:
                self.seen_rows = self._experience(pl.lit(False)).merge(
                    self._experience(pl.lit(True))
                )
        return estimates(record, rows)

    def note(self, diagnostic: Diagnostic, label: object) -> None:
        self.diagnostics.append((show(label), diagnostic))

    def _experience(self, rows: pl.Expr) -> Experience:
        parts = []
        for layout, cells in zip(driver.layouts_of(self.model), self.cells, strict=True):
            renamed = {f"by_{index + 1}": name for index, name in enumerate(layout.by)}
            parts.append(cells.filter(rows).drop("by_0").rename(renamed))
        return driver.experience_of(self.model, parts, self.dtypes)


def add_diagnostics(splits: Sequence[Splits], diagnostics: list[Diagnostic]) -> None:
    """Add each thing once, with the models and the periods or folds that gave it."""
    diagnostics += _of_the_rows(splits, diagnostics)

    # By a warning's text and parts: the warning, and for each list of labels the models' names.
    texts: dict[object, tuple[Diagnostic, dict[str, list[str]]]] = {}
    for each in splits:
        for diagnostic, when in _over_labels(each):
            key = diagnostic.problem, diagnostic.cure, diagnostic.column, diagnostic.parts
            earlier, models = texts.get(key, (diagnostic, {}))
            models.setdefault(when, []).append(each.name)
            texts[key] = earlier.union(diagnostic), models
    for diagnostic, models in texts.values():
        fits = "; ".join(f"{' and '.join(names)} {when}" for when, names in models.items())
        diagnostics.append(replace(diagnostic, fits=fits))


def _of_the_rows(splits: Sequence[Splits], said: Sequence[Diagnostic]) -> list[Diagnostic]:
    """What the models say of the rows themselves.

    It names the models, unless they all say it and nothing else has been said of the rows.
    """
    new: list[tuple[Diagnostic, list[str]]] = []
    for each in splits:
        if each.seen_rows is None:
            continue
        for place, of_part in enumerate(driver.input_diagnostics(each.model, each.seen_rows)):
            for diagnostic in of_part:
                if any(covers(earlier, diagnostic) for earlier in said):
                    continue
                names = next((names for earlier, names in new if covers(earlier, diagnostic)), None)
                if names is None:
                    parts = tuple(each.part_names[place : place + 1])
                    new.append((replace(diagnostic, parts=parts), [each.name]))
                elif each.name not in names:
                    names.append(each.name)
    is_first = not any(map(is_about_input, said))
    return [
        replace(diagnostic, fits=" and ".join(names))
        if len(names) < len(splits) or not is_first
        else diagnostic
        for diagnostic, names in new
    ]


def _over_labels(splits: Splits) -> Iterator[tuple[Diagnostic, str]]:
    """Each of one model's diagnostics, and the labels that it came for."""
    grouped: dict[object, dict[str, Diagnostic]] = {}
    for label, diagnostic in splits.diagnostics:
        grouped.setdefault((diagnostic.identity, diagnostic.parts), {})[label] = diagnostic
    for by_label in grouped.values():
        when = f"{'before' if splits.in_time else 'without fold'} {', '.join(by_label)}"
        if len({each.problem for each in by_label.values()}) > 1:
            when += " (the figures are the last fit's)"
        yield each_once(by_label.values())[0], when


def _at_next_period(record: Record) -> Record:
    """A risk that drifts cannot be priced in the past."""
    terms = tuple(term.at_next_period() for term in record.predictor.terms)
    parts = tuple(map(_at_next_period, record.parts))
    return replace(record, predictor=replace(record.predictor, terms=terms), parts=parts)
