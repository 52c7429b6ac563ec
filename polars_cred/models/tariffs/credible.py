"""The arguments that the additive and the multiplicative credibility tariff have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.experience.layout import Layout
from polars_cred.models.buhlmann_straub import Collective, check_collective, describe_collective
from polars_cred.models.tariffs import pair_search
from polars_cred.models.tariffs.base import Factors, Tariff, factor_columns, placed
from polars_cred.models.tariffs.cells import short_exposures
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.solver.portfolios import Problem
from polars_cred.models.tariffs.terms.fixed import Fixed
from polars_cred.models.tariffs.terms.monotone import Decreasing, Increasing
from polars_cred.models.tariffs.terms.shrunk import Shrunk
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.models.tariffs.terms.spatial import Spatial
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.results.terms.interaction import INTERACTIONS_EFFECT

_DIRECTIONS = {"increasing": Increasing, "decreasing": Decreasing}
# The tariff in which interactions are sought is solved to this tolerance.
_ENOUGH = 1e-6


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CredibilityTariff(Tariff):
    fixed: Factors | None = None
    collective: Collective = "credibility"
    between_variance: Mapping[str, float] | float | None = None
    smooth: Names | None = None
    monotone: Mapping[str, Literal["increasing", "decreasing"]] | None = None
    neighbours: Mapping[str, pl.DataFrame | pl.LazyFrame] | None = None
    curve_variance: Mapping[str, float | tuple[float, float]] | None = None
    interactions: int = 0

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_collective(self.collective)
        arguments.count("interactions", self.interactions, at_least=0)
        for argument in ("monotone", "neighbours", "curve_variance"):
            if not isinstance(given := getattr(self, argument), Mapping | None):
                raise TypeError(
                    f"`{argument}` takes a mapping from factors, not {arguments.brief(given)}."
                )
        for name, pairs in (self.neighbours or {}).items():
            if (
                not isinstance(pairs, pl.DataFrame | pl.LazyFrame)
                or len(pairs.collect_schema()) != 2
            ):
                raise TypeError(
                    f"The neighbours of {name!r} must be a frame of two columns: the pairs of "
                    "levels that touch. `cred.neighbours` makes one from points."
                )
        self._factor_terms()

    def _check_names(self) -> None:
        super()._check_names()
        if self.smooth or self.monotone or self.neighbours:
            self._refuse_keys_named("complement")

    def _layout(self) -> Layout:
        return short_exposures.with_sums(super()._layout())

    def _method(self) -> str:
        return "iterative"

    def _shapes(self) -> dict[str, str]:
        """For each factor that is not plainly shrunk, the keyword that says what it is."""
        named = {
            "fixed": list(factor_columns("fixed", self.fixed or ())),
            "smooth": list(factor_columns("smooth", self.smooth or ())),
            "monotone": list(self.monotone or ()),
            "neighbours": list(self.neighbours or ()),
        }
        shapes: dict[str, str] = {}
        for argument, name in [(key, each) for key in named for each in named[key]]:
            arguments.choice(argument, name, list(self._factors))
            if name in shapes and (shapes[name], argument) != ("smooth", "monotone"):
                raise ValueError(f"{name!r} cannot be in both `{shapes[name]}` and `{argument}`.")
            if argument != "fixed" and len(self._factors[name]) > 1:
                raise ValueError(f"`{argument}` takes factors of one column, not {name!r}.")
            shapes[name] = argument
        for name, direction in (self.monotone or {}).items():
            arguments.choice(f"monotone[{name!r}]", direction, list(_DIRECTIONS))
            for other, columns in self._factors.items():
                if other != name and name in columns:
                    raise ValueError(
                        f"{name!r} cannot stay monotone, since it is part of {other!r}."
                    )
        return shapes

    def _curve_variances(self, name: str) -> tuple[float | None, float | None]:
        """Of a curve's steps and of its trend. A bare number leaves no trend."""
        given = (self.curve_variance or {}).get(name)
        if given is None:
            return None, None
        both = given if isinstance(given, tuple) and len(given) == 2 else (given, 0)
        for each in both:
            arguments.number(f"curve_variance[{name!r}]", each, at_least=0)
        return float(both[0]), float(both[1])

    def _factor_terms(self) -> list[Term]:
        shapes = self._shapes()
        shrunk = [name for name in self._factors if shapes.get(name) != "fixed"]
        given = arguments.variances("between_variance", self.between_variance, shrunk)
        for name in self.curve_variance or {}:
            arguments.choice("a key of curve_variance", name, [n for n in shrunk if n in shapes])

        def term(name: str, columns: tuple[str, ...]) -> Term:
            if name not in shapes:
                return Shrunk(name, columns, given[name], self._method())
            if shapes[name] == "fixed":
                return Fixed(name, columns)
            steps, trend = self._curve_variances(name)
            if self.neighbours and name in self.neighbours:
                return Spatial(name, columns, (given[name], steps, 0.0), self.neighbours[name])
            kind = _DIRECTIONS.get((self.monotone or {}).get(name, ""), Smooth)
            return kind(name, columns, (given[name], steps, trend))

        return [term(*each) for each in self._factors.items()]

    def _outcome(self, tariff_cells: TariffCells, problem: Problem) -> Outcome:
        if self.interactions:
            without = Outcome.of(tariff_cells, replace(problem, enough=_ENOUGH))
            if found := pair_search.found_in(without, self.interactions):
                tariff_cells, numbers = tariff_cells.with_factors([t.numbering() for t in found])
                more = [replace(t, cells=n - 1) for t, n in zip(found, numbers, strict=True)]
                terms = placed([*problem.terms, *more], tariff_cells, self._structure)
                problem = replace(problem, terms=terms)
        return Outcome.of(tariff_cells, problem)

    def _effect_columns(self) -> list[str]:
        return [*super()._effect_columns(), *[INTERACTIONS_EFFECT] * bool(self.interactions)]

    def _collective(self) -> str | float:
        return self.collective

    def _term_assumptions(self) -> list[str]:
        found = f"interactions: at most {self.interactions:,}, found in the data and shrunk"
        return [
            *super()._term_assumptions(),
            *[found] * bool(self.interactions),
            describe_collective(self.collective),
        ]
