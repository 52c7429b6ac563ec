"""The errors of the differences between a tariff's effects.

They are those of the GLM, linearised about the fit. Each term adds the precision of its prior,
which makes that the mixed model's equations. To that comes the error of an estimated variance,
after Kass and Steffey (1989).
"""

from collections.abc import Mapping

import numpy as np

from polars_cred.errors import warn
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Vector
from polars_cred.results.effects import Effects
from polars_cred.results.priors import Prior, prior_of


def variances(part: Effects, bases: Mapping[str, int]) -> tuple[dict[str, Vector], Vector]:
    """Of each level's effect less the base level's, and of the slopes. NaN where unknown.

    A factor without effects is left out.
    """
    priors = {name: prior_of(factor) for name, factor in part.factors.items()}
    priors = {name: prior for name, prior in priors.items() if not prior.is_flat}
    if not (len(part.working) and part.dispersion > 0):
        unknown = part.dispersion if len(part.working) else np.nan
        return {n: np.full(len(p.nodes), unknown) for n, p in priors.items()}, np.full(
            len(part.slopes), unknown
        )
    nodes = {name: prior.nodes[bases[name]] for name, prior in priors.items()}
    found, slopes = _on_nodes(part, priors, nodes)
    for name, prior in priors.items():
        pull = prior.factor.table["pull"].to_numpy()
        known = (prior.nodes >= 0) & (nodes[name] >= 0)
        own = np.where(known, found[name][prior.nodes], np.nan)
        found[name] = own + (pull - pull[bases[name]]) ** 2
    return found, slopes


def _on_nodes(
    part: Effects, priors: Mapping[str, Prior], bases: Mapping[str, int]
) -> tuple[dict[str, Vector], Vector]:
    names, weight = (
        sorted(priors, key=lambda name: priors[name].size),
        part.working / part.dispersion,
    )
    largest = next((name for name in reversed(names) if priors[name].is_diagonal), None)
    found, joint = {}, list[str]()

    def columns(name: str) -> design.Columns:
        return design.indicators(priors[name].nodes[priors[name].factor.codes], priors[name].size)

    for name in (name for name in names if name != largest):
        if sum(priors[each].size for each in [*joint, name]) <= design.MOST_DENSE_LEVELS:
            joint.append(name)
            continue
        found[name] = priors[name].alone(columns(name).T @ weight, bases[name])
        warn(
            f"Past {design.MOST_DENSE_LEVELS:,} levels outside the largest plain factor, standard "
            f"errors are approximate: {name!r} is taken as independent of the other factors, "
            "so they are somewhat too small."
        )

    everyone = design.indicators(np.zeros(len(weight), dtype=np.intp), 1)
    lines = [
        design.side_by_side((slope.cells - slope.barycentre)[:, None], everyone.indices)
        for slope in part.slopes.values()
    ]
    equations = design.NormalEquations(
        everyone if largest is None else columns(largest),
        [*map(columns, joint), *lines, everyone],
        weight,
    )
    equations.penalise(
        np.zeros(1) if largest is None else priors[largest].precision(),
        [*(priors[name].precision() for name in joint), np.zeros(len(lines) + 1)],
    )
    covariance, start = design.Covariance(equations), 0
    if largest is not None:
        found[largest] = covariance.within_largest(bases[largest])
    for name in joint:
        places = start + np.arange(priors[name].size)
        found[name] = covariance.among_others(places, start + bases[name])
        start += len(places)
    return found, covariance.among_others(start + np.arange(len(lines)), None)
