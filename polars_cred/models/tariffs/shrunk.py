"""The arguments that the additive and the multiplicative credibility tariff have in common."""

from collections.abc import Mapping
from dataclasses import dataclass

from polars_cred.common import arguments
from polars_cred.models.buhlmann_straub import Collective, check_collective, describe_collective
from polars_cred.models.tariffs.base import Factors, Tariff, factor_columns
from polars_cred.models.tariffs.solution import FIXED


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ShrunkTariff(Tariff):
    fixed: Factors | None = None
    collective: Collective = "credibility"
    between_variance: Mapping[str, float] | float | None = None

    def _check_arguments(self) -> None:
        super()._check_arguments()
        check_collective(self.collective)
        self._between()

    def _fixed(self) -> list[str]:
        fixed = list(factor_columns("fixed", self.fixed or ()))
        for name in fixed:
            arguments.choice("fixed", name, list(self._factors))
        return fixed

    def _between(self) -> list[float | None]:
        fixed = self._fixed()
        shrunk = [name for name in self._factors if name not in fixed]
        given = arguments.variances("between_variance", self.between_variance, shrunk)
        return [FIXED if name in fixed else given[name] for name in self._factors]

    def _collective(self) -> str | float:
        return self.collective

    def _factor_assumptions(self, method: str) -> list[str]:
        kinds = {None: f"shrunk, variance estimated ({method})", FIXED: "fixed (z = 1)"}
        return [
            *(
                f"{name}: {kinds.get(variance, 'shrunk, variance given')}"
                for name, variance in zip(self._factors, self._between(), strict=True)
            ),
            *self._regressor_assumptions(),
            describe_collective(self.collective),
        ]
