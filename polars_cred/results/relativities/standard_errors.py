"""The errors of the differences between a tariff's effects.

They are those of the GLM, linearised about the fit. Each factor adds the precision of its prior,
which makes that the mixed model's equations.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from polars_cred.diagnostics import Diagnostic
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Vector
from polars_cred.results.relativities.portfolio_tariff import PortfolioTariff
from polars_cred.results.terms.priors import EffectPrior


class ErrorVariances(NamedTuple):
    """NaN stands for a variance that is not known."""

    # Of each level's effect less the base level's. A factor without effects is left out.
    levels: dict[str, Vector]
    slopes: dict[str, float]
    diagnostics: list[Diagnostic]

    @classmethod
    def unknown(cls, tariff: PortfolioTariff) -> "ErrorVariances":
        return cls({}, dict.fromkeys(tariff.slopes, np.nan), [])


def error_variances(tariff: PortfolioTariff, bases: Mapping[str, int]) -> ErrorVariances:
    """`bases` has the row of each factor's base level."""
    priors = {name: factor.term.prior(factor) for name, factor in tariff.factors.items()}
    priors = {name: prior for name, prior in priors.items() if prior.has_effects}
    if not tariff.dispersion > 0:
        # The variances are 0 for data without noise, and NaN for a noise that is not known.
        levels = {name: np.full(len(p.nodes), tariff.dispersion) for name, p in priors.items()}
        return ErrorVariances(levels, dict.fromkeys(tariff.slopes, tariff.dispersion), [])
    base_nodes = {name: prior.nodes[bases[name]] for name, prior in priors.items()}
    of_nodes = _of_nodes(tariff, priors, base_nodes)
    levels = {}
    for name, prior in priors.items():
        known = (prior.nodes >= 0) & (base_nodes[name] >= 0)
        variance = np.where(known, of_nodes.levels[name][prior.nodes], np.nan)
        levels[name] = variance + prior.variances_from_estimating(bases[name])
    return of_nodes._replace(levels=levels)


def _of_nodes(
    tariff: PortfolioTariff, priors: Mapping[str, EffectPrior], bases: Mapping[str, int]
) -> ErrorVariances:
    """The largest plain factor is eliminated, and the others form one dense matrix."""
    weight = tariff.working / tariff.dispersion
    names = sorted(priors, key=lambda name: priors[name].size)
    largest = next((name for name in reversed(names) if priors[name].is_diagonal), None)
    variances, joint, diagnostics = {}, list[str](), []

    def columns(name: str) -> design.Columns:
        return design.indicators(priors[name].nodes[tariff.factors[name].codes], priors[name].size)

    for name in (name for name in names if name != largest):
        if sum(priors[each].size for each in [*joint, name]) <= design.MOST_DENSE_LEVELS:
            joint.append(name)
            continue
        variances[name] = priors[name].variances_alone(columns(name).T @ weight, bases[name])
        diagnostics.append(
            Diagnostic(
                f"Past {design.MOST_DENSE_LEVELS:,} levels outside the largest plain factor, "
                f"standard errors are approximate: {name!r} is taken as independent of the other "
                "factors, so they are somewhat too small."
            )
        )

    intercept = design.indicators(np.zeros(len(weight), dtype=np.intp), 1)
    lines = [
        design.side_by_side((slope.values - slope.barycentre)[:, None], intercept.indices)
        for slope in tariff.slopes.values()
    ]
    equations = design.NormalEquations(
        intercept if largest is None else columns(largest),
        [*map(columns, joint), *lines, intercept],
        weight,
    )
    equations.penalise(
        np.zeros(1) if largest is None else priors[largest].precision(),
        [*(priors[name].precision() for name in joint), np.zeros(len(lines) + 1)],
    )
    covariance, start = design.Covariance(equations), 0
    if largest is not None:
        variances[largest] = covariance.within_largest(bases[largest])
    for name in joint:
        places = start + np.arange(priors[name].size)
        variances[name] = covariance.among_others(places, start + bases[name])
        start += len(places)
    slopes = covariance.among_others(start + np.arange(len(lines)), None)
    return ErrorVariances(variances, dict(zip(tariff.slopes, slopes, strict=True)), diagnostics)
