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


def error_variances(tariff: PortfolioTariff) -> ErrorVariances:
    priors, dispersion = _priors(tariff), tariff.totals["dispersion"]
    if not dispersion > 0:
        # The variances are 0 for data without noise, and NaN for a noise that is not known.
        levels = {name: np.full(tariff.factors[name].table.height, dispersion) for name in priors}
        return ErrorVariances(levels, dict.fromkeys(tariff.slopes, dispersion), [])
    # For each factor, the base risk's weights on its nodes.
    bases = {}
    for name, prior in priors.items():
        base = tariff.factors[name].base
        bases[name] = prior.basis[list(base)].T @ np.array([*base.values()])
    found = _of_levels(tariff, priors, bases)
    for name, prior in priors.items():
        known = (np.diff(prior.basis.indptr) > 0) & bases[name].any()
        variances = found.levels[name] + prior.variances_from_estimating(bases[name])
        found.levels[name] = np.where(known, variances, np.nan)
    return found


def slope_errors(tariff: PortfolioTariff) -> dict[str, float]:
    """Each slope's standard error, which no choice of base levels changes."""
    return {name: float(np.sqrt(each)) for name, each in error_variances(tariff).slopes.items()}


def needed_pairs(tariff: PortfolioTariff) -> list[tuple[int, int]]:
    """The places of the factors whose two-way tables the errors need."""
    priors = _priors(tariff)
    largest, joint, _ = _plan(tariff, priors)
    pairs = list(combinations(sorted(tariff.factors[name].place for name in largest + joint), 2))
    shared = (tariff.factors[name] for name in priors if tariff.factors[name].term.shares_cells)
    return pairs + [(factor.place, factor.place) for factor in shared]


def _priors(tariff: PortfolioTariff) -> dict[str, EffectPrior]:
    priors = {name: factor.term.prior(factor) for name, factor in tariff.factors.items()}
    return {name: prior for name, prior in priors.items() if prior.has_effects}


def _plan(
    tariff: PortfolioTariff, priors: Mapping[str, EffectPrior]
) -> tuple[list[str], list[str], list[str]]:
    """The largest plain factor, if any; those that form one dense matrix; and those left alone."""
    # Levels that only another part has seen do not count, so a part's plan is always the same.
    sizes = {
        name: min(prior.size, _length(tariff.factors[name].entries))
        for name, prior in priors.items()
    }
    names = sorted(priors, key=lambda name: sizes[name])
    largest = [name for name in names if priors[name].is_diagonal][-1:]
    others = [name for name in names if name not in largest]
    count = int(np.sum(np.cumsum([sizes[name] for name in others]) <= design.MOST_DENSE_LEVELS))
    return largest, others[:count], others[count:]


def _of_levels(
    tariff: PortfolioTariff, priors: Mapping[str, EffectPrior], bases: Mapping[str, Vector]
) -> ErrorVariances:
    largest, joint, alone = _plan(tariff, priors)
    variances, diagnostics = {}, []
    for name in alone:
        own = _own_block(tariff, name, priors[name]) / tariff.totals["dispersion"]
        variances[name] = priors[name].variances_alone(own, bases[name])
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
        variances[name] = covariance.within_largest(int(bases[name].argmax()))
    for name in joint:
        variances[name] = covariance.among_others(start, priors[name].basis, bases[name])
        start += priors[name].size
    count, slopes = len(tariff.slopes), np.empty(0)
    if count:
        slopes = covariance.among_others(
            start, design.indicators(np.arange(count), count), np.zeros(count)
        )
    return ErrorVariances(variances, dict(zip(tariff.slopes, slopes, strict=True)), diagnostics)


def _by_node(tariff: PortfolioTariff, name: str, prior: EffectPrior, column: str) -> Vector:
    return np.asarray(prior.basis.T @ tariff.factors[name].table[column].fill_null(0).to_numpy())


def _own_block(tariff: PortfolioTariff, name: str, prior: EffectPrior) -> design.Columns:
    """Z'WZ for one factor's nodes."""
    from scipy import sparse

    if tariff.factors[name].term.shares_cells:
        rows, columns, working = _table(tariff, name, name)
        return sparse.csr_array((working, (rows, columns)), shape=(prior.size, prior.size))
    working = tariff.factors[name].table["working"].fill_null(0).to_numpy()
    return prior.basis.T @ sparse.diags_array(working) @ prior.basis


def _table(tariff: PortfolioTariff, one: str, other: str) -> tuple[Index, Index, Vector]:
    """The portfolio's part of a two-way table, by the two factors' own entries."""
    down, across = tariff.factors[one], tariff.factors[other]
    table, ends = tariff.pair(down.place, across.place), [down.entries.start, down.entries.stop]
    own = slice(*np.searchsorted(table["row"].to_numpy(), ends))
    rows, columns, working = (each.to_numpy()[own] for each in table)
    return rows - down.entries.start, columns - across.entries.start, working


def _length(entries: slice) -> int:
    return int(entries.stop - entries.start)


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
        block = _own_block(tariff, name, prior).tocoo()
        entries.append((nodes[block.row], nodes[block.col], block.data))
        for place, column in lines.items():
            add_both_ways(nodes, np.full_like(nodes, place), _by_node(tariff, name, prior, column))
    for one, other in combinations(sorted(priors, key=lambda n: tariff.factors[n].place), 2):
        down, across, working = _table(tariff, one, other)
        add_both_ways(
            offset[one] + priors[one].nodes[down],
            offset[other] + priors[other].nodes[across],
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
