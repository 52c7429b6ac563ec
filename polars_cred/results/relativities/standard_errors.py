"""The errors of the differences between a tariff's effects.

They are those of the GLM, linearised about the fit. Each factor adds the precision of its prior,
which makes that the mixed model's equations.
"""

from collections.abc import Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np

from polars_cred.diagnostics import Diagnostic
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Index, Vector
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
    priors, dispersion = _priors(tariff), tariff.totals["dispersion"]
    if not dispersion > 0:
        # The variances are 0 for data without noise, and NaN for a noise that is not known.
        levels = {name: np.full(len(prior.nodes), dispersion) for name, prior in priors.items()}
        return ErrorVariances(levels, dict.fromkeys(tariff.slopes, dispersion), [])
    base_nodes = {name: prior.nodes[bases[name]] for name, prior in priors.items()}
    of_nodes = _of_nodes(tariff, priors, base_nodes)
    levels = {}
    for name, prior in priors.items():
        known = (prior.nodes >= 0) & (base_nodes[name] >= 0)
        variance = np.where(known, of_nodes.levels[name][prior.nodes], np.nan)
        levels[name] = variance + prior.variances_from_estimating(bases[name])
    return of_nodes._replace(levels=levels)


def slope_errors(tariff: PortfolioTariff) -> dict[str, float]:
    """Each slope's standard error, which no choice of base levels changes."""
    variances = error_variances(tariff, dict.fromkeys(tariff.factors, 0)).slopes
    return {name: float(np.sqrt(variance)) for name, variance in variances.items()}


def needed_pairs(tariff: PortfolioTariff) -> list[tuple[int, int]]:
    """The places of the factors whose two-way tables the errors need."""
    largest, joint, _ = _plan(tariff, _priors(tariff))
    return list(combinations(sorted(tariff.factors[name].place for name in largest + joint), 2))


def _priors(tariff: PortfolioTariff) -> dict[str, EffectPrior]:
    priors = {name: factor.term.prior(factor) for name, factor in tariff.factors.items()}
    return {name: prior for name, prior in priors.items() if prior.has_effects}


def _plan(
    tariff: PortfolioTariff, priors: Mapping[str, EffectPrior]
) -> tuple[list[str], list[str], list[str]]:
    """The largest plain factor, if any; those that form one dense matrix; and those left alone."""
    # Levels that only another part has seen do not count, so a part's plan is always the same.
    sizes = {
        name: min(prior.size, tariff.factors[name].seen_levels) for name, prior in priors.items()
    }
    names = sorted(priors, key=lambda name: sizes[name])
    largest = [name for name in names if priors[name].is_diagonal][-1:]
    others = [name for name in names if name not in largest]
    count = int(np.sum(np.cumsum([sizes[name] for name in others]) <= design.MOST_DENSE_LEVELS))
    return largest, others[:count], others[count:]


def _of_nodes(
    tariff: PortfolioTariff, priors: Mapping[str, EffectPrior], bases: Mapping[str, int]
) -> ErrorVariances:
    largest, joint, alone = _plan(tariff, priors)
    variances, diagnostics = {}, []
    for name in alone:
        weight = _by_node(tariff, name, priors[name], "working") / tariff.totals["dispersion"]
        variances[name] = priors[name].variances_alone(weight, bases[name])
        diagnostics.append(
            Diagnostic(
                f"Past {design.MOST_DENSE_LEVELS:,} levels outside the largest plain factor, "
                f"standard errors are approximate: {name!r} is taken as independent of the other "
                "factors, so they are somewhat too small."
            )
        )

    matrix = _information(tariff, {name: priors[name] for name in largest + joint})
    nodes = np.arange(matrix.shape[0])
    # Without a plain factor, a copy of the intercept is eliminated in its place.
    first, rest = np.split(nodes, [priors[largest[0]].size]) if largest else (nodes[-1:], nodes)
    equations = design.NormalEquations(
        matrix.diagonal()[first], matrix[first][:, rest], matrix[rest][:, rest]
    )
    equations.penalise(
        priors[largest[0]].precision() if largest else np.zeros(1),
        [*(priors[name].precision() for name in joint), np.zeros(len(tariff.slopes) + 1)],
    )
    covariance, start = design.Covariance(equations), 0
    for name in largest:
        variances[name] = covariance.within_largest(bases[name])
    for name in joint:
        places = start + np.arange(priors[name].size)
        variances[name] = covariance.among_others(places, start + bases[name])
        start += len(places)
    slopes = covariance.among_others(start + np.arange(len(tariff.slopes)), None)
    return ErrorVariances(variances, dict(zip(tariff.slopes, slopes, strict=True)), diagnostics)


def _by_node(tariff: PortfolioTariff, name: str, prior: EffectPrior, column: str) -> Vector:
    values = tariff.factors[name].table[column].fill_null(0).to_numpy()
    return np.bincount(prior.nodes + 1, values, prior.size + 1)[1:].astype(float)


def _information(tariff: PortfolioTariff, priors: Mapping[str, EffectPrior]) -> design.Columns:
    """Z'WZ over the dispersion, for these factors' nodes, then the slopes, then the intercept."""
    from scipy import sparse

    *offsets, first_slope = np.cumsum([0, *(prior.size for prior in priors.values())])
    offset, slopes = dict(zip(priors, offsets, strict=True)), range(len(tariff.slopes))
    # The sums of the slopes and of the intercept, by their place in the matrix.
    lines = dict(enumerate([*(f"line_{index}" for index in slopes), "working"], first_slope))
    entries: list[tuple[Index, Index, Vector]] = []

    def add_both_ways(rows: Index, columns: Index, values: Vector) -> None:
        entries.extend([(rows, columns, values), (columns, rows, values)])

    for name, prior in priors.items():
        nodes = offset[name] + np.arange(prior.size)
        entries.append((nodes, nodes, _by_node(tariff, name, prior, "working")))
        for place, column in lines.items():
            add_both_ways(nodes, np.full_like(nodes, place), _by_node(tariff, name, prior, column))
    for one, other in combinations(sorted(priors, key=lambda n: tariff.factors[n].place), 2):
        down, across = tariff.factors[one], tariff.factors[other]
        table = tariff.pair(down.place, across.place)
        own = slice(*np.searchsorted(table["row"].to_numpy(), [down.rows.start, down.rows.stop]))
        row, column_of_levels, working = (each.to_numpy()[own] for each in table)
        add_both_ways(
            offset[one] + priors[one].nodes[row - down.rows.start],
            offset[other] + priors[other].nodes[column_of_levels - across.rows.start],
            working,
        )
    corner = [[f"line_{i}_{j}" for j in slopes] + [f"line_{i}"] for i in slopes] + [
        [*lines.values()]
    ]
    places = np.array([*lines])
    totals = np.array([tariff.totals[name] for names in corner for name in names])
    entries.append((np.repeat(places, len(places)), np.tile(places, len(places)), totals))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    return sparse.coo_array((values / tariff.totals["dispersion"], (rows, columns))).tocsr()
