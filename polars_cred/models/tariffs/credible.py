"""The arguments that the additive and the multiplicative credibility tariff have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from typing import Any, Literal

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
from polars_cred.models.tariffs.terms.interaction import Interaction
from polars_cred.models.tariffs.terms.monotone import Monotone
from polars_cred.models.tariffs.terms.shrunk import Shrunk
from polars_cred.models.tariffs.terms.sides import FactorSide
from polars_cred.models.tariffs.terms.smooth import Smooth
from polars_cred.models.tariffs.terms.spatial import Spatial
from polars_cred.models.tariffs.terms.term import Term
from polars_cred.results.terms.interaction import INTERACTIONS_EFFECT

# The tariff in which interactions are sought is solved to this tolerance.
_ENOUGH = 5e-2


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CredibilityTariff(Tariff):
    fixed: Factors | None = None
    collective: Collective = "credibility"
    between_variance: Mapping[str, float] | float | None = None
    smooth: Names | None = None
    monotone: Mapping[str, Literal["increasing", "decreasing"]] | None = None
    neighbours: Mapping[str, pl.DataFrame | pl.LazyFrame] | None = None
    curve_variance: Mapping[str, float | tuple[float, float]] | None = None
    interactions: int | Sequence[Sequence[str]] = 0
    off_curve: Mapping[str, Any] | None = None

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_collective(self.collective)
        for argument in ("monotone", "neighbours", "curve_variance", "off_curve"):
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
        self._named_pairs()

    def _check_names(self) -> None:
        super()._check_names()
        if self.smooth or self.monotone or self.neighbours:
            self._refuse_keys_named("complement")

    def _layout(self) -> Layout:
        ordered = (*factor_columns("smooth", self.smooth or ()), *(self.monotone or ()))
        return short_exposures.with_sums(replace(super()._layout(), ordered=ordered))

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
            arguments.choice(f"monotone[{name!r}]", direction, ["increasing", "decreasing"])
            for other, columns in self._factors.items():
                if other != name and name in columns:
                    raise ValueError(
                        f"{name!r} cannot stay monotone, since it is part of {other!r}."
                    )
        return shapes

    def _curve_variances(self, name: str) -> tuple[float, float] | None:
        """Of a curve's steps and of its trend. A bare number leaves no trend."""
        given = (self.curve_variance or {}).get(name)
        if given is None:
            return None
        both = given if isinstance(given, tuple) and len(given) == 2 else (given, 0)
        for each in both:
            arguments.number(f"curve_variance[{name!r}]", each, at_least=0)
        return float(both[0]), float(both[1])

    def _off_curve(self, name: str) -> tuple[Any, ...]:
        given = (self.off_curve or {}).get(name, ())
        codes = tuple(given) if isinstance(given, tuple | set | frozenset | range) else (given,)
        for code in codes:
            if not isinstance(code, str | int | float | Decimal | date) or code != code:
                raise TypeError(
                    f"`off_curve` takes a level of {name!r} or a list of them, not "
                    f"{arguments.brief(code)}. Give missing values a code, with fill_null."
                )
        return codes

    def _named_pairs(self) -> list[tuple[str, ...]]:
        if not isinstance(self.interactions, tuple):
            arguments.count("interactions", self.interactions, at_least=0)
            return []
        if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in self.interactions):
            raise TypeError(
                "`interactions` takes a number, or a list of pairs of factors such as "
                f'[("age", "sex")], not {list(self.interactions)}.'
            )
        pairs = list(factor_columns("interactions", self.interactions).values())
        for pair in pairs:
            for name in pair:
                single = [each for each, columns in self._factors.items() if len(columns) == 1]
                arguments.choice("a factor of `interactions`", name, single)
                if name in (self.monotone or {}):
                    raise ValueError(f"{name!r} cannot stay monotone, since it is part of {pair}.")
            if ":".join(pair) in self._factors or set(pair) in map(set, self._factors.values()):
                raise ValueError(f"{pair} is a factor already, so it cannot be an interaction too.")
        return pairs

    def _factor_terms(self) -> list[Term]:
        shapes = self._shapes()
        shrunk = [name for name in self._factors if shapes.get(name) != "fixed"]
        given = arguments.variances("between_variance", self.between_variance, shrunk)
        for name in self.curve_variance or {}:
            arguments.choice("a key of curve_variance", name, [n for n in shrunk if n in shapes])

        for name in self.off_curve or {}:
            ordered = [each for each in shapes if shapes[each] in ("smooth", "monotone")]
            arguments.choice("a key of off_curve", name, ordered)

        def term(name: str, columns: tuple[str, ...]) -> Term:
            if name not in shapes:
                return Shrunk(name, columns, given[name], self._method())
            if shapes[name] == "fixed":
                return Fixed(name, columns)
            curve, codes = self._curve_variances(name), self._off_curve(name)
            if self.neighbours and name in self.neighbours:
                return Spatial(
                    name, columns, (given[name], curve and curve[0]), self.neighbours[name]
                )
            if self.monotone and name in self.monotone:
                return Monotone(name, columns, given[name], curve, codes, way=self.monotone[name])
            return Smooth(name, columns, given[name], curve, codes)

        return [term(*each) for each in self._factors.items()]

    def _outcome(self, tariff_cells: TariffCells, problem: Problem) -> Outcome:
        if self.interactions and isinstance(self.interactions, int):
            without = Outcome.of(tariff_cells, replace(problem, enough=_ENOUGH))
            found, guess = pair_search.found_in(without, self.interactions), without.solution
            terms = [
                replace(t, guess=own) for t, own in zip(problem.terms, guess.terms, strict=True)
            ]
            problem = replace(problem, terms=terms, guess=guess)
        else:
            found = self._named_interactions(problem.terms)
        if found:
            tariff_cells, numbers = tariff_cells.with_factors([each.numbering() for each in found])
            found = list(map(Interaction.with_levels, found, numbers))
        terms = placed([*problem.terms, *found], tariff_cells, self._structure)
        return Outcome.of(tariff_cells, replace(problem, terms=terms))

    def _named_interactions(self, factors: list[Term]) -> list[Interaction]:
        terms, found = {term.name: term for term in factors}, []
        for one, other in self._named_pairs():
            sides = FactorSide.of(terms[one]), FactorSide.of(terms[other])
            if (having := pair_search.can_have(*sides)).any():
                found.append(Interaction.of(sides, having))
        return found

    def _effect_columns(self) -> list[str]:
        return [*super()._effect_columns(), *[INTERACTIONS_EFFECT] * bool(self.interactions)]

    def _collective(self) -> str | float:
        return self.collective

    def _term_assumptions(self) -> list[str]:
        found = f"interactions: {', '.join(map(':'.join, self._named_pairs()))}, shrunk"
        if isinstance(self.interactions, int):
            found = f"interactions: at most {self.interactions:,}, found in the data and shrunk"
        return [
            *super()._term_assumptions(),
            *[found] * bool(self.interactions),
            describe_collective(self.collective),
        ]
