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
from polars_cred.numerics.segments import ratio
from polars_cred.results.effects import Effects, Factor


def is_flat(factor: Factor) -> bool:
    """Whether its variances are 0, so that it has no effects."""
    return not factor.table["z"].sum()


def variances(part: Effects, bases: Mapping[str, int]) -> tuple[dict[str, Vector], Vector]:
    """Of each level's effect less the base level's, and of the slopes. NaN where unknown."""
    found = {name: np.full(each.table.height, np.nan) for name, each in part.factors.items()}
    if not len(part.working):
        return found, np.full(len(part.slopes), np.nan)
    factors = {name: each for name, each in part.factors.items() if not is_flat(each)}
    priors = {
        name: ratio(np.nan_to_num(part.dispersion), each.table["variance"].to_numpy())
        for name, each in factors.items()
    }
    names = sorted(factors, key=lambda name: len(found[name]))
    largest = names.pop() if names else None
    joint: list[str] = []
    for name in names:
        if sum(len(found[each]) for each in [*joint, name]) <= design.MOST_DENSE_LEVELS:
            joint.append(name)
            continue
        total = np.bincount(factors[name].codes, part.working, len(found[name])) + priors[name]
        own = 1 / np.where(total > 0, total, np.nan)
        found[name] = own + own[bases[name]]
        warn(
            f"Past {design.MOST_DENSE_LEVELS:,} levels outside the largest factor, standard "
            f"errors are approximate: {name!r} is taken as independent of the other factors, "
            "so they are somewhat too small."
        )

    def columns(name: str) -> design.Columns:
        return design.indicators(factors[name].codes, len(found[name]))

    everyone = design.indicators(np.zeros(len(part.working), dtype=np.intp), 1)
    lines = [
        design.side_by_side((slope.cells - slope.barycentre)[:, None], everyone.indices)
        for slope in part.slopes.values()
    ]
    equations = design.NormalEquations(
        everyone if largest is None else columns(largest),
        [*map(columns, joint), *lines, everyone],
        part.working,
    )
    equations.penalise(
        np.zeros(1) if largest is None else priors[largest],
        [*(priors[name] for name in joint), np.zeros(len(lines) + 1)],
    )
    covariance, start = design.Covariance(equations), 0
    if largest is not None:
        found[largest] = covariance.within_largest(bases[largest])
    for name in joint:
        places = start + np.arange(len(found[name]))
        found[name] = covariance.among_others(places, start + bases[name])
        start += len(places)
    slopes = covariance.among_others(start + np.arange(len(lines)), None)
    for name, factor in part.factors.items():
        pull = factor.table["pull"].to_numpy()
        found[name] = found[name] * part.dispersion + (pull - pull[bases[name]]) ** 2
    return found, slopes * part.dispersion
