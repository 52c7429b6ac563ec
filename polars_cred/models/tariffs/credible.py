"""The arguments that the additive and the multiplicative credibility tariff have in common."""

from collections.abc import Mapping
from dataclasses import dataclass

from polars_cred.common import arguments
from polars_cred.experience.layout import Layout
from polars_cred.models.buhlmann_straub import Collective, check_collective, describe_collective
from polars_cred.models.tariffs import short_exposures
from polars_cred.models.tariffs.base import Factors, Tariff, factor_columns
from polars_cred.models.tariffs.terms.fixed import Fixed
from polars_cred.models.tariffs.terms.shrunk import Shrunk
from polars_cred.models.tariffs.terms.term import Term


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CredibilityTariff(Tariff):
    fixed: Factors | None = None
    collective: Collective = "credibility"
    between_variance: Mapping[str, float] | float | None = None

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_collective(self.collective)
        self._factor_terms()

    def _layout(self) -> Layout:
        return short_exposures.with_sums(super()._layout())

    def _method(self) -> str:
        return "iterative"

    def _factor_terms(self) -> list[Term]:
        fixed = list(factor_columns("fixed", self.fixed or ()))
        for name in fixed:
            arguments.choice("fixed", name, list(self._factors))
        shrunk = [name for name in self._factors if name not in fixed]
        given = arguments.variances("between_variance", self.between_variance, shrunk)
        return [
            Fixed(name, columns)
            if name in fixed
            else Shrunk(name, columns, given[name], self._method())
            for name, columns in self._factors.items()
        ]

    def _collective(self) -> str | float:
        return self.collective

    def _term_assumptions(self) -> list[str]:
        return [*super()._term_assumptions(), describe_collective(self.collective)]
