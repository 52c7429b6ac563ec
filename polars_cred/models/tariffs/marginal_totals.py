"""The classical method of marginal totals: a tariff whose factors are all fixed."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, Literal

import numpy as np

from polars_cred.common import arguments
from polars_cred.models.tariffs.base import Tariff
from polars_cred.models.tariffs.book import Book
from polars_cred.models.tariffs.outcome import Outcome
from polars_cred.models.tariffs.portfolios import Problem
from polars_cred.models.tariffs.structures import Product, Structure, Sum
from polars_cred.models.tariffs.terms.fixed import Fixed
from polars_cred.models.tariffs.terms.term import Finding, Term, Value
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.segments import ratio


@dataclass(frozen=True, eq=False, repr=False)
class MarginalTotals(Tariff):
    """The tariff that reproduces the losses of every level of every factor, with no shrinking.

    Args:
        factors: Rating factors. A tuple of columns is an interaction, named "make:model".
        structure: "multiplicative" (a Poisson GLM) or "additive" (weighted least squares).
        net_recoveries: Let negative rows count, as long as every level's total is positive.
        regressors: Columns of numbers or dates (in days), with one common slope each.
        tolerance: Stop when a sweep changes no effect by this share.
        max_iterations: Raise `ConvergenceError` after so many sweeps.

    >>> import polars_cred as cred
    >>> model = cred.MarginalTotals(["a", "b"], ratio="average_claim", weight="claims")
    >>> model.fit(cred.datasets.gisler_muller()).levels["a"]["z"].to_list()
    [1.0, 1.0, 1.0, 1.0]
    """

    _: KW_ONLY
    structure: Literal["multiplicative", "additive"] = "multiplicative"
    net_recoveries: bool = False

    _title: ClassVar[str] = "Tariff by marginal totals"

    @property
    def _structure(self) -> Structure:
        return Product(power=1) if self.structure == "multiplicative" else Sum()

    def _check_arguments(self) -> None:
        super()._check_arguments()
        arguments.choice("structure", self.structure, ["multiplicative", "additive"])
        arguments.flag("net_recoveries", self.net_recoveries)

    def _factor_terms(self) -> list[Term]:
        return [Fixed(name, columns) for name, columns in self._factors.items()]

    def _within(self) -> float:
        # With every z at 1 the within variance plays no part.
        return 0.0

    def _nets_recoveries(self) -> bool:
        return self.net_recoveries

    def _outcome(self, book: Book, problem: Problem) -> Outcome:
        outcome = super()._outcome(book, problem)
        # Pearson's dispersion, which only the standard errors need.
        squares = _squares(book)
        pearson = ratio(squares, book.rate) if book.structure.multiplies else squares
        book.dispersion = book.portfolios.sum(pearson) / _freedom(outcome)
        return outcome

    def _findings(self, outcome: Outcome) -> Iterator[Finding]:
        yield from super()._findings(outcome)
        book, effects, portfolios = outcome.book, _effects(outcome), outcome.book.portfolios
        weight = book.values("weight")
        flat = portfolios.spread(portfolios.mean(book.values("x"), weight))
        noise = effects * portfolios.sum(_squares(book)) / _freedom(outcome)
        # James and Stein's shrinking would save over a third of the rates' squared error.
        spread = portfolios.sum(weight * (book.rate - flat) ** 2)
        yield (
            3 * noise * (effects - 2) > spread * (effects + 1),
            "The levels are thin: much of the rates' spread is noise, and a flat rate may do "
            f"better. Use `{self.structure}`, which shrinks them.",
        )

    def _values(self, outcome: Outcome) -> list[Value]:
        return []

    def _assumptions(self) -> list[str]:
        slopes = self._terms()[len(self._factors) :]
        return [
            f"{self.structure} effects, each with full credibility",
            *(line for term in slopes for line in term.assumptions()),
        ]


def _squares(book: Book) -> Vector:
    return book.values("squares") + book.values("weight") * (book.values("x") - book.rate) ** 2


def _effects(outcome: Outcome) -> Vector:
    """How many were fitted, beside the collective."""
    pairs = zip(outcome.terms, outcome.found.terms, strict=True)
    levels = sum(np.maximum(term.levels.sum(own.z) - 1, 0) for term, own in pairs)
    return np.asarray(levels + len(outcome.book.layout.regressors) - outcome.found.aliased)


def _freedom(outcome: Outcome) -> Vector:
    """What they leave of the observations, or NaN if that is nothing."""
    left = outcome.book.portfolios.sum(outcome.book.values("n")) - _effects(outcome) - 1
    return np.where(left > 0, left, np.nan)
