"""A solved tariff, and what a fit keeps of it beside its table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.estimation.contract import Dates, FitContents, Parameter
from polars_cred.estimation.large_observations import are_counts, signs_of_counts
from polars_cred.models.tariffs.cells.blocks import level_column
from polars_cred.models.tariffs.cells.cells import Cells, ObservationSums
from polars_cred.models.tariffs.cells.tariff_cells import TariffCells
from polars_cred.models.tariffs.solver.portfolios import Problem, solve_portfolios
from polars_cred.models.tariffs.solver.solution import Solution
from polars_cred.models.tariffs.solver.structures import TariffStructure
from polars_cred.models.tariffs.terms import regressors
from polars_cred.models.tariffs.terms.term import Term, TermResult, Value
from polars_cred.numerics.arrays import Mask, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results.record import Predictor
from polars_cred.results.terms.lookups import Lookup
from polars_cred.shards import batches
from polars_cred.shards.batches import Batch
from polars_cred.shards.store import Shard


@dataclass(frozen=True)
class Outcome:
    """Its cells also have their `rate` before any base rate, and the GLM's `working` weight."""

    tariff_cells: TariffCells
    structure: TariffStructure
    terms: list[Term]
    solution: Solution
    # Each portfolio's noise, for the standard errors.
    dispersion: Vector

    @classmethod
    def of(cls, tariff_cells: TariffCells, problem: Problem) -> "Outcome":
        solution, structure = solve_portfolios(tariff_cells, problem), problem.structure
        rates = solution.rates(tariff_cells.cells, structure.join)

        def fitted(batch: Batch) -> Shard:
            rate, working = rates.on(batch), batch["w"]
            if structure.multiplies:
                working = np.where(rate > 0, working * structure.weight_factor(rate), 0)
            return {"rate": rate, "working": working}

        batches.add_columns(tariff_cells.cells.shards, fitted)
        return cls(tariff_cells, structure, problem.terms, solution, solution.within)

    @property
    def cells(self) -> Cells:
        return self.tariff_cells.cells

    @cached_property
    def portfolios(self) -> pl.DataFrame:
        """A row for each portfolio: its `by` keys, its largest `weight` and absolute `loss`.

        The `estimate` is the smallest absolute rate of its cells with weight.
        """

        def values(batch: Batch) -> list[Vector]:
            weight = batch["weight"]
            return [weight, abs(batch["loss"]), np.where(weight > 0, -abs(batch["rate"]), -np.inf)]

        weight, loss, estimate = self.cells.most_by_portfolio(values)
        extremes = pl.DataFrame({"weight": weight, "loss": loss, "estimate": -estimate})
        return pl.DataFrame([*self.tariff_cells.portfolio_keys, *extremes])

    @property
    def known_dispersion(self) -> Vector:
        """Without any loss, the data does not show its noise."""
        return np.where(self.portfolios["loss"] > 0, self.dispersion, np.nan)

    @cached_property
    def has_counts(self) -> Mask:
        """The portfolios whose losses look like claim counts, of which none outweighs the rest."""
        solution, structure = self.solution, self.structure
        signs = self.cells.by_portfolio(lambda batch: signs_of_counts(batch["loss"]))
        relative = solution.within
        if not structure.multiplies:
            relative = ratio(relative, solution.collective)
        return np.asarray(are_counts(signs, relative) & (structure.power <= 1))

    @cached_property
    def results(self) -> list[TermResult]:
        return [term.result(self.solution) for term in self.terms]

    def contents(self, own_values: list[Value], dates: Dates) -> FitContents:
        tariff_cells, solution = self.tariff_cells, self.solution
        slopes, of_slopes = regressors.result(
            tariff_cells, solution, self.structure.multiplies, dates
        )
        # The slopes come after the user's factors, and before any interactions.
        own, found = np.split(np.arange(len(self.terms)), [len(tariff_cells.level_keys)])
        values = [("collective", None, solution.collective), *own_values]
        values += [value for index in own for value in self.results[index].parameters] + of_slopes
        values += [value for index in found for value in self.results[index].parameters]
        values.append(("iterations", None, solution.iterations.astype(float)))
        names = [name for name, _, _ in values]
        values.sort(key=lambda value: names.index(value[0]))
        columns = pl.DataFrame({str(i): each for i, (_, _, each) in enumerate(values)})

        collective = Lookup((tariff_cells.lookup(solution.collective * tariff_cells.loading),))
        factors = [result.fitted for result in self.results]
        terms = (collective, *factors[: len(own)], *slopes, *factors[len(own) :])
        return FitContents(
            self.portfolios.hstack(columns.fill_nan(None)),
            [Parameter(name, term, str(index)) for index, (name, term, _) in enumerate(values)],
            Predictor(terms, self.structure.multiplies),
            levels={},
        )

    def most_suspect(self, score: Callable[[Batch], Vector], count: int) -> Shard:
        """The portfolio, the levels and the `score` of each portfolio's top cells by that score."""
        names = list(map(level_column, range(len(self.tariff_cells.level_keys))))
        return batches.highest(
            self.cells.shards, lambda b: {"score": score(b)} | {n: b[n] for n in names}, count
        )


def squared_scores(batch: Batch, structure: TariffStructure) -> Vector:
    """For each cell, Σ (w (X − f) f^(1−p))² over its observations."""
    rate = np.nan_to_num(batch["rate"])
    if "w_w" in batch:
        loss_loss = batch["loss_loss"]
        scores = np.maximum(loss_loss - 2 * rate * batch["w_loss"] + rate**2 * batch["w_w"], 0)
        # What is left of far larger terms is rounding.
        scores *= scores > 1e-10 * loss_loss
    else:
        scores = ratio(batch["w"], batch["n"]) * ObservationSums.of(batch).squares_about(rate)
    if not structure.multiplies or structure.power == 1:
        return np.asarray(scores)
    return ratio(scores, np.where(rate > 0, rate, 1) ** (2 * structure.power - 2))
