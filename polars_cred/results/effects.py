"""A tariff's effects, portfolio by portfolio, and the errors of their differences.

The errors are those of the GLM, linearised about the fit. A shrunk level adds to its weight W the
prior's W (1 − z)/z, which makes that the mixed model's equations.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.errors import warn
from polars_cred.experience.numbering import combined, numbered
from polars_cred.numerics import design
from polars_cred.numerics.arrays import Index, Vector
from polars_cred.numerics.segments import ratio
from polars_cred.results.labels import joined_text
from polars_cred.results.record import Record


@dataclass(frozen=True)
class Slope:
    value: float
    barycentre: float
    is_date: bool
    # The regressor in each cell.
    cells: Vector


@dataclass(frozen=True)
class Effects:
    """One portfolio of one tariff."""

    collective: float
    # For each factor: its `level` as text, `weight`, `observed`, `z` and `effect`.
    levels: dict[str, pl.DataFrame]
    slopes: dict[str, Slope]
    # For each cell with weight.
    codes: dict[str, Index]
    weight: Vector
    working: Vector
    dispersion: float

    def variances(self, bases: Mapping[str, int]) -> dict[str, Vector]:
        """Of each level's effect less the base level's, and of each slope. NaN where unknown."""
        found = {name: np.full(level.height, np.nan) for name, level in self.levels.items()}
        found |= {name: np.full(1, np.nan) for name in self.slopes}
        weights = {
            name: np.bincount(codes, self.working, len(found[name])).astype(float)
            for name, codes in self.codes.items()
        }
        names = sorted(
            (name for name in self.levels if self.levels[name]["z"].sum()),
            key=lambda n: len(found[n]),
        )
        if not len(self.working):
            return found
        priors = {name: self._prior(name, weights[name]) for name in names}
        largest = names.pop() if names else None
        joint: list[str] = []
        for name in names:
            if sum(len(found[each]) for each in [*joint, name]) <= design.MOST_DENSE_LEVELS:
                joint.append(name)
                continue
            own = 1 / np.where(
                weights[name] + priors[name] > 0, weights[name] + priors[name], np.nan
            )
            found[name] = own + own[bases[name]]
            warn(
                f"Past {design.MOST_DENSE_LEVELS:,} levels outside the largest factor, standard "
                f"errors are approximate: {name!r} is taken as independent of the other factors, "
                "so they are somewhat too small."
            )

        everyone = design.indicators(np.zeros(len(self.working), dtype=np.intp), 1)
        columns = {
            name: design.indicators(self.codes[name], len(found[name]))
            for name in priors
            if name in joint or name == largest
        }
        lines = [
            design.side_by_side((s.cells - s.barycentre)[:, None], everyone.indices)
            for s in self.slopes.values()
        ]
        equations = design.NormalEquations(
            everyone if largest is None else columns[largest],
            [*(columns[name] for name in joint), *lines, everyone],
            self.working,
        )
        unshrunk = np.zeros(len(lines) + 1)
        equations.penalise(
            np.zeros(1) if largest is None else priors[largest],
            np.concatenate([*(priors[name] for name in joint), unshrunk]),
        )
        covariance = design.Covariance(equations)
        if largest is not None:
            found[largest] = covariance.within_largest(bases[largest])
        start = 0
        for name in [*joint, *self.slopes]:
            places = start + np.arange(len(found[name]))
            found[name] = covariance.among_others(
                places, start + bases[name] if name in joint else None
            )
            start += len(places)
        return {name: variance * self.dispersion for name, variance in found.items()}

    def _prior(self, name: str, weights: Vector) -> Vector:
        z = self.levels[name]["z"].to_numpy()
        prior = ratio(weights * (1 - z), z)
        # A level without weight has only the prior, if the factor has one.
        return np.where(z > 0, prior, np.median(prior[z > 0]))


def portfolios(record: Record) -> Iterator[tuple[pl.DataFrame, Effects]]:
    """Each portfolio's `by` keys, named by position, and its effects."""
    assert record.design is not None
    table, width, cells = record.table, len(record.by), record.design
    numbers = {name: numbered(table[name]) for name in record.by + record.keys}
    alone = np.zeros(table.height, dtype=np.intp), 1
    portfolio = combined([alone, *(numbers[name] for name in record.by)])[0]
    rows, count = cells["row"].to_numpy(), record.balance.height
    cell_edges = np.searchsorted(portfolio[rows], np.arange(count + 1))

    levels, codes, edges = {}, {}, {}
    for name, level in record.levels.items():
        keys = level.get_columns()[: level.columns.index("n")]
        on_rows = combined(numbers[key.name] for key in keys)[0]
        codes[name] = on_rows[rows]
        starts = np.searchsorted(portfolio, np.arange(count))
        edges[name] = np.append(np.minimum.reduceat(on_rows, starts), level.height)
        values = {each: level[each] for each in ("weight", "observed", "z", "effect")}
        levels[name] = pl.DataFrame({"level": joined_text(keys[width:], ":")} | values)

    def parameter(name: str, term: str | None = None) -> Vector:
        found = record.parameters
        wanted = (found["parameter"] == name) & found["term"].eq_missing(term)
        return found["value"].filter(wanted).to_numpy()

    regressors = {
        str(term.times): term for term in record.predictor.terms if term.times is not None
    }
    lines = {name: (parameter("slope", name), parameter("barycentre", name)) for name in regressors}
    collective = parameter("collective")
    for index in range(count):
        own = slice(*cell_edges[index : index + 2])
        slopes = {
            name: Slope(
                lines[name][0][index],
                lines[name][1][index],
                term.times_is_date,
                cells[f"regressor_{place}"][own].to_numpy(),
            )
            for place, (name, term) in enumerate(regressors.items())
        }
        dispersion = cells["dispersion"][own].to_numpy()
        yield (
            record.balance[index, :width] if width else pl.DataFrame(),
            Effects(
                collective[index],
                {
                    name: level[slice(*edges[name][index : index + 2])]
                    for name, level in levels.items()
                },
                slopes,
                {name: each[own] - edges[name][index] for name, each in codes.items()},
                cells["weight"][own].to_numpy(),
                cells["working"][own].to_numpy(),
                dispersion[0] if len(dispersion) else np.nan,
            ),
        )
