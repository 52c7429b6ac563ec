"""A solved tariff as its table, and as what a fit keeps of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.common.expressions import quotient
from polars_cred.estimation.contract import FitContents, Parameter
from polars_cred.estimation.variance import weight
from polars_cred.experience import covariates
from polars_cred.experience.checked import starts_run
from polars_cred.models.tariffs.solution import Solution
from polars_cred.models.tariffs.tariff_cells import TariffCells
from polars_cred.models.tariffs.terms.slopes import Slopes
from polars_cred.models.tariffs.terms.term import Term, Value
from polars_cred.results.record import Predictor
from polars_cred.results.terms.lookups import Lookup
from polars_cred.results.terms.slope import REGRESSORS_EFFECT


@dataclass(frozen=True)
class Outcome:
    tariff_cells: TariffCells
    terms: list[Term]
    solution: Solution

    @cached_property
    def portfolios(self) -> pl.DataFrame:
        """A row for each portfolio: its `by` keys, its largest `weight` and absolute `loss`.

        The `estimate` is the smallest absolute rate of its cells with weight.
        """
        cells = self.tariff_cells
        portfolios, weights = cells.portfolios, cells.values("weight")
        keys = {key: cells.frame[key].gather(portfolios.starts) for key in cells.layout.by}
        extremes = {
            "weight": portfolios.max(weights),
            "loss": portfolios.max(np.abs(cells.values("loss"))),
            "estimate": -portfolios.max(np.where(weights > 0, -np.abs(cells.rate), -np.inf)),
        }
        return pl.DataFrame(keys | extremes)

    def table(self) -> pl.DataFrame:
        """A row for each key."""
        tariff_cells = self.tariff_cells
        rate = tariff_cells.rate * tariff_cells.portfolios.spread(tariff_cells.loading)
        estimate = pl.Series(rate, nan_to_null=True) * pl.col("base")
        cells = tariff_cells.frame.with_columns(estimate=estimate)
        for term, own in zip(self.terms, self.solution.terms, strict=True):
            if isinstance(term, Slopes):
                effect = pl.Series(REGRESSORS_EFFECT, own.effect[term.factor.codes])
                return self._by_key(cells.with_columns(effect))
        return cells

    def _by_key(self, cells: pl.DataFrame) -> pl.DataFrame:
        """Regressors make several cells of a key, whose row has their means."""
        layout, expected = self.tariff_cells.layout, weight * pl.col("base")
        totals = ["n", "weight", "loss", *layout.row_totals, *layout.sums]
        means = {
            "observed": quotient(pl.sum("loss"), weight.sum()),
            "estimate": pl.coalesce(
                quotient((weight * pl.col("estimate")).sum(), weight.sum()), pl.mean("estimate")
            ),
            REGRESSORS_EFFECT: quotient(
                (expected * pl.col(REGRESSORS_EFFECT)).sum(), expected.sum()
            ).fill_null(self.tariff_cells.structure.neutral),
        }
        others = pl.exclude(*layout.path, *totals, *means).first()
        rows = cells.group_by(layout.path, maintain_order=True).agg(
            pl.sum(*totals), others, **means
        )
        return rows if layout.base_rate is None else rows.with_columns(base=covariates.mean("base"))

    def contents(self, own_values: list[Value]) -> FitContents:
        tariff_cells, solution = self.tariff_cells, self.solution
        pairs = list(zip(self.terms, solution.terms, strict=True))
        values = [("collective", None, solution.collective), *own_values]
        values += [value for term, own in pairs for value in term.parameters(tariff_cells, own)]
        values.append(("iterations", None, solution.iterations.astype(float)))
        names = [name for name, _, _ in values]
        values.sort(key=lambda value: names.index(value[0]))
        columns = pl.DataFrame({str(i): each for i, (_, _, each) in enumerate(values)})

        collective = Lookup((tariff_cells.lookup(solution.collective * tariff_cells.loading),))
        terms = [each for term, estimate in pairs for each in term.fitted(tariff_cells, estimate)]
        return FitContents(
            self.portfolios.hstack(columns.fill_nan(None)),
            [Parameter(name, term, str(index)) for index, (name, term, _) in enumerate(values)],
            Predictor((collective, *terms), tariff_cells.structure.multiplies),
            levels={},
            cells=self._cells(),
        )

    def _cells(self) -> pl.DataFrame:
        tariff_cells, layout = self.tariff_cells, self.tariff_cells.layout
        row = starts_run(layout.path).cum_sum() - 1 if layout.regressors else pl.int_range(pl.len())
        # Without any loss, the data does not show its noise.
        dispersion = np.where(self.portfolios["loss"] > 0, tariff_cells.dispersion, np.nan)
        cells = tariff_cells.frame.select(
            *layout.regressors,
            weight,
            *["base"] * bool(layout.regressors and layout.base_rate),
            row=row.cast(pl.UInt32),
            working=pl.Series(tariff_cells.working),
            dispersion=pl.Series(dispersion[tariff_cells.portfolios.owner], nan_to_null=True),
        )
        return cells if np.all(tariff_cells.working > 0) else cells.filter(tariff_cells.working > 0)
