"""Hachemeister's (1975) regression credibility. See docs/models/hachemeister.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar, Literal

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.common.expressions import Groups
from polars_cred.common.frames import in_memory
from polars_cred.estimation import tables
from polars_cred.estimation.contract import Dates, Levels, Parameter
from polars_cred.estimation.diagnosis import (
    Diagnosis,
    Shortage,
    no_observations,
)
from polars_cred.estimation.large_observations import check_large_observations
from polars_cred.estimation.model import RiskModel
from polars_cred.estimation.run import Run
from polars_cred.estimation.variance import observed, weight
from polars_cred.experience.covariates import with_regressors
from polars_cred.experience.layout import Layout
from polars_cred.models.regression import structure
from polars_cred.models.regression.lines import Lines, cross_products, own_lines
from polars_cred.models.regression.reml import by_reml
from polars_cred.numerics.arrays import Array, Mask
from polars_cred.results.record import Predictor
from polars_cred.results.terms.lookups import Lookup, RiskSlope

# A risk's stretch is how many times noisier its level is than the barycentre method assumes. Past
# this mean stretch, or this largest one, the moment estimators fail and the default takes REML.
_MEAN_STRETCH, _MOST_STRETCH = 1.2, 5
# The share of risks that may have no more than one observation to spare, at the origin.
_MOST_SHORT = 0.25
# A fit keeps the observed points of so many risks, in at most so many places each, for its chart.
_CHARTED_RISKS, _CHARTED_POINTS = 50, 120


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hachemeister(RiskModel):
    """Blend each risk's own regression line with the portfolio's.

    The table's `estimate` is the line at the portfolio's weighted mean of the regressors.
    To forecast a period, use `fit.predict`.

    Args:
        risk: The column, or columns, that identify a risk.
        regressors: Columns of numbers or dates. An intercept is always added.
        intercept: "barycentre" credits the level and each slope separately. "origin" estimates
            their full covariance matrix.
        method: "reml", or a moment estimator: "unbiased" or "iterative" (the origin's is always
            iterative). Left out: "unbiased", but "reml" for a portfolio whose histories are too
            unequal for the barycentre.

    >>> import polars as pl, polars_cred as cred
    >>> model = cred.Hachemeister(
    ...     "state", regressors="quarter", ratio="average_claim", weight="claims"
    ... )
    >>> fit = model.fit(cred.datasets.hachemeister())
    >>> round(fit.predict(pl.DataFrame({"state": [4], "quarter": [13]}))["estimate"][0], 2)
    1596.99
    """

    regressors: Names
    intercept: Literal["barycentre", "origin"] = "barycentre"
    method: Literal["unbiased", "iterative", "reml"] | None = None

    _title: ClassVar[str] = "Hachemeister's regression credibility"

    def _check_arguments(self) -> None:
        arguments.choice("intercept", self.intercept, ["barycentre", "origin"])
        if self.method is not None:
            arguments.choice("method", self.method, ["unbiased", "iterative", "reml"])
        if "intercept" in self._terms[1:]:
            raise ValueError("An intercept is always added. No regressor can have that name.")

    @property
    def _terms(self) -> tuple[str, ...]:
        return ("intercept", *arguments.names("regressors", self.regressors))

    def _layout(self) -> Layout:
        return with_regressors(super()._layout(), self._terms[1:])

    def _solve(self, cells: pl.LazyFrame, run: Run) -> pl.DataFrame:
        layout, terms = self._layout(), range(len(self._terms))
        risks = cross_products(cells, layout.path, list(layout.covariates))
        risks = in_memory(risks).lazy()
        run.observed_points = _points(cells, risks, layout.path)
        portfolio = Groups(layout.by)
        risks = risks.with_columns(
            *(portfolio.over(pl.min(f"lowest_{i}")) for i in terms[1:]),
            *(portfolio.over(pl.max(f"highest_{i}")) for i in terms[1:]),
            flat=portfolio.mean(observed, weight),
        )
        diagnosis = Diagnosis(self._price(run, in_memory(risks)), layout, run, self._shortages())
        self._diagnose(diagnosis)
        return diagnosis.solved

    def _price(self, run: Run, risks: pl.DataFrame) -> pl.DataFrame:
        lines = own_lines(risks, self._layout().by, len(self._terms) - 1)
        count = lines.total(lines.determined)
        enough = (count > 1) & lines.has_within
        usable = lines.determined & enough
        found, by_likelihood, stretched = self._structure(lines, enough, run)
        found.collective[~enough, 0] = risks["flat"].to_numpy()[~enough]
        blended = structure.credibility_lines(lines, found)
        if self.intercept == "barycentre":
            apart = usable & ~by_likelihood
            blended[apart] = (found.collective + found.z * (lines.own - found.collective))[apart]

        # Back from the orthonormal design, with the intercept at 0 and where it is asked for.
        to_barycentre = np.zeros_like(lines.gram)
        to_barycentre[:, 0, 0], to_barycentre[:, 1:, 1:] = 1, lines.to_slopes
        to_origin = to_barycentre.copy()
        to_origin[:, 0, 1:] = -np.einsum("jk,jkl->jl", lines.barycentre, lines.to_slopes)
        shown = to_origin if self.intercept == "origin" else to_barycentre
        between = shown @ found.between @ shown.swapaxes(1, 2)
        columns = {
            "estimate": blended[:, 0],
            "at_zero": np.sum(to_origin[:, 0] * blended, axis=1),
            "collective_at_zero": np.sum(to_origin[:, 0] * found.collective, axis=1),
            "within": np.where(lines.has_within, found.within, np.nan),
            "iterations": found.iterations,
            "lines": count,
            "residual_squares": lines.residual_squares,
            "reml": by_likelihood,
            "stretched": stretched,
            "noisy_slopes": structure.slopes_are_noise(lines, found, blended),
            "short": lines.total((lines.n > 0) & (lines.n <= len(self._terms) + 1)),
            "stretch": np.where(usable, lines.stretch, 1.0),
            "premium": np.sum(lines.gram[:, 0] * blended, axis=1),
            **_numbered("coefficient", np.einsum("jkl,jl->jk", shown, blended)),
            **_numbered("collective", np.einsum("jkl,jl->jk", shown, found.collective)),
            **_numbered("barycentre", np.column_stack([np.ones(len(count)), lines.barycentre])),
            **_numbered("z", found.z),
            **_numbered("variance", found.between.diagonal(axis1=1, axis2=2)),
        }
        for index in range(len(self._terms)):
            columns |= _numbered(f"between_{index}", between[:, index])
        return risks.hstack(pl.DataFrame(columns).fill_nan(None))

    def _structure(
        self, lines: Lines, enough: Mask, run: Run
    ) -> tuple[structure.LineParameters, Mask, Mask]:
        """The parameters, and for each risk whether its portfolio took REML, and is uneven."""
        usable, portfolios = lines.determined & enough, lines.portfolios
        mean = worst = np.zeros(portfolios.count)
        if self.method == "reml":
            found = structure.LineParameters.empty(lines)
        elif self.intercept == "origin":
            found = structure.at_origin(lines, usable, run)
        else:
            found = structure.at_barycentre(lines, usable, self.method == "iterative", run)
            trusted = usable & (found.z[:, 0] > 0)
            mean = portfolios.mean(lines.stretch, trusted.astype(float))
            worst = portfolios.max(lines.stretch * trusted)
        wild = (worst > _MOST_STRETCH)[portfolios.owner]
        unequal = (wild | (mean > _MEAN_STRETCH)[portfolios.owner]) & (self.method is None)
        chosen = enough if self.method == "reml" else unequal
        if chosen.any():
            by_reml(lines, chosen, run, found)
        return found, chosen, wild

    def _shortages(self) -> Iterator[Shortage]:
        yield no_observations(pl.col("flat").is_null())
        yield Shortage(
            pl.col("lines") < 2,
            "Fewer than two risks have a line of their own.",
            "Supply more risks or periods, and regressors that vary within a risk and are not "
            "collinear.",
        )
        yield Shortage(
            pl.col("within").is_null(),
            "No risk has more observations than its line has coefficients, so the within variance "
            "cannot be estimated.",
            "Supply more periods, or fewer regressors.",
        )

    def _diagnose(self, diagnosis: Diagnosis) -> None:
        far = "Some risks were observed far from the portfolio's barycentre, where their lines"
        if self.method is None:
            problem = f'{far} would be trusted too much. So method="reml" was used.'
            diagnosis.warn(pl.col("stretched"), problem)
        else:
            problem = f"{far} are trusted too much."
            diagnosis.warn(pl.col("stretched"), problem, 'Use method="reml" for such data.')
        if self.intercept == "origin" and self.method != "reml":
            risks = Groups(diagnosis.layout.by).sum(weight > 0)
            diagnosis.warn(
                (pl.col("short") > _MOST_SHORT * risks) & (pl.col("stretch") > _MOST_STRETCH),
                "Many histories are too short, and they are too unequal, for the iteration at the "
                "origin: its forecasts can be worse than a flat rate.",
                'Use method="reml".',
            )
        diagnosis.warn(
            pl.col("noisy_slopes"),
            "The slopes show little more than chance, yet they move the forecasts, which can then "
            "be worse than a flat rate.",
            "Use `buhlmann_straub`, or `multiplicative` for a common trend.",
        )
        check_large_observations(diagnosis, squares="residual_squares")
        diagnosis.warn_of_negative_estimates(
            "Straight lines do not suit these risks: use `multiplicative` with the regressors."
        )
        for index, term in enumerate(self._terms):
            diagnosis.warn(
                pl.col(f"variance_{index}") == 0,
                f"The between variance of {term!r} is set to 0: in this coefficient the risks "
                "differ by no more than chance, so all get the collective's.",
            )

    def _columns(self) -> list[tuple[str, str]]:
        terms = list(enumerate(self._terms))
        columns = [(f"coefficient_{i}", f"{term}_slope" if i else term) for i, term in terms]
        if self.intercept == "barycentre":
            columns += [(f"z_{i}", f"{term}_z") for i, term in terms]
        return columns

    def _parameters(self) -> list[Parameter]:
        terms = list(enumerate(self._terms))
        return [
            *(Parameter("collective", term, f"collective_{i}") for i, term in terms),
            *(Parameter("barycentre", term, f"barycentre_{i}") for i, term in terms[1:]),
            *(
                Parameter(end, t, f"{end}_{i}")
                for end in ("lowest", "highest")
                for i, t in terms[1:]
            ),
            Parameter("within_variance", None, "within"),
            *(Parameter("between_variance", term, f"between_{i}_{i}") for i, term in terms),
            *(
                Parameter("between_covariance", f"{one}:{other}", f"between_{i}_{j}")
                for (i, one), (j, other) in combinations(terms, 2)
            ),
            *[Parameter("reml")] * (self.method is None and self.intercept == "barycentre"),
            Parameter("iterations"),
        ]

    def _predictor(self, solved: pl.DataFrame, levels: Levels, dates: Dates) -> Predictor:
        layout = self._layout()

        def lookups(own: str, collective: str) -> tuple[pl.DataFrame, ...]:
            return tables.lookup(solved, layout, layout.path, own), tables.lookup(
                solved, layout, layout.by, collective
            )

        slopes = (
            RiskSlope(
                lookups(f"coefficient_{index}", f"collective_{index}"),
                regressor=name,
                is_date=name in dates,
            )
            for index, name in enumerate(self._terms[1:], 1)
        )
        return Predictor((Lookup(lookups("at_zero", "collective_at_zero")), *slopes))

    def _premium(self) -> pl.Expr:
        return pl.col("premium")

    def _assumptions(self) -> list[str]:
        between = (
            f"diagonal, {self.method or 'unbiased (full, by REML, where the parameter reml is 1)'}"
        )
        if self.method == "reml" or self.intercept == "origin":
            between = "full, by REML" if self.method == "reml" else "full, iterative"
        return [
            f"each risk's mean is linear in {', '.join(self._terms[1:])}",
            f"intercept at the {self.intercept}; between matrix: {between}",
            "without REML, the collective line comes from the risks with a line of their own",
            "the table's estimate is at the barycentre: forecast with fit.predict",
        ]


def _numbered(name: str, matrix: Array) -> dict[str, Array]:
    return {f"{name}_{index}": column for index, column in enumerate(matrix.T)}


def _points(cells: pl.LazyFrame, risks: pl.LazyFrame, path: list[str]) -> pl.DataFrame:
    largest = (
        risks.with_row_index("row")
        .sort(weight, descending=True, maintain_order=True)
        .head(_CHARTED_RISKS)
    )
    own = cells.filter(weight > 0).join(
        largest.select("row", "lowest_1", "highest_1", *path), on=path
    )
    x, low = pl.col("regressor_0"), pl.col("lowest_1")
    place = ((x - low) / (pl.col("highest_1") - low) * (_CHARTED_POINTS - 1)).round().alias("place")
    points = own.group_by("row", place).agg(
        weight.sum(), x=(weight * x).sum() / weight.sum(), observed=pl.sum("loss") / weight.sum()
    )
    return points.drop("place").sort("row", "x").collect(engine="streaming")
