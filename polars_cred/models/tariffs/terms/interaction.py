"""A table of effects over two factors, which is interpolated along any that has an order.

For the solver it is a factor whose levels are the pairs of the two sides' groups that occur.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.experience.numbering import Numbers
from polars_cred.models.tariffs.cells.tariff_cells import Numbering
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.joint_term import JointTerm, NodePrior
from polars_cred.models.tariffs.terms.sides import FactorSide
from polars_cred.models.tariffs.terms.term import Shrinkage, TermResult, Value
from polars_cred.numerics import knots
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.basis import Basis
from polars_cred.results.terms.interaction import InterpolatedInteraction
from polars_cred.shards.batches import Batch


@dataclass
class Interaction(JointTerm):
    sides: tuple[FactorSide, FactorSide]
    # The portfolios that have this pair.
    having: Mask
    table: Basis | None = None

    shrinkage, parts = Shrinkage.TABLE, ("own", "pattern")

    @classmethod
    def of(cls, sides: tuple[FactorSide, FactorSide], having: Mask) -> "Interaction":
        names = tuple(side.name for side in sides)
        return cls(":".join(names), names, sides, having)

    def guessing(self, found: Mapping[int, tuple[Vector, Vector]]) -> "Interaction":
        """From the nodes and the variances that the search found, by the portfolio's place."""
        width = max(len(nodes) for nodes, _ in found.values())
        values = {"nodes": np.zeros((len(self.having), width))}
        values["variances"] = np.zeros((len(self.having), len(self.parts)))
        for place, both in found.items():
            for table, own in zip(values.values(), both, strict=True):
                table[place, : len(own)] = own
        return replace(self, guess=replace(Estimate.flat(0, 0), values=values))

    def numbering(self) -> Numbering:
        """A number for each cell's pair of groups."""
        down, across = (side.axis for side in self.sides)
        having = self.having

        def numbers(batch: Batch) -> Numbers:
            # A portfolio without this pair needs only one level.
            first, second = (
                np.where(
                    batch.spread(having), axis.on(batch)[0].places, batch.spread(axis.starts[:-1])
                )
                for axis in (down, across)
            )
            return first * across.size + second, down.size * across.size

        return numbers

    def with_levels(self, numbers: Index) -> "Interaction":
        """From the numbers that occur."""
        down, across = (side.basis for side in self.sides)
        table = down.crossed(across, *np.divmod(numbers, len(across.owner)))
        has_pair = self.having[table.owner]
        table = Basis(
            table.nodes * has_pair, table.shares * has_pair, table.owner, table.sizes * self.having
        )
        return replace(self, table=table)

    def assumptions(self) -> list[str]:
        return []

    @property
    def estimates_variance(self) -> bool:
        return True

    @property
    def whole_basis(self) -> Basis:
        assert self.table is not None
        return self.table

    def prior(self, place: int) -> NodePrior:
        if not self.having[place]:
            return NodePrior([], {})
        return NodePrior([knots.table_prior(*(each[place] for each in self._priors))], {})

    @cached_property
    def _priors(self) -> list[list[knots.TableSide]]:
        return [side.priors() for side in self.sides]

    def update(self, solution: Solution, estimate: Estimate) -> None:
        estimate.z = np.minimum(estimate.freedom, 1)

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        self.set_effects(estimate)

    def result(self, solution: Solution) -> TermResult:
        tariff_cells, estimate = self.context.tariff_cells, solution.terms[self.context.index]
        structure, basis, widths = (
            self.context.structure,
            self.whole_basis,
            self.sides[1].basis.sizes,
        )
        portfolio, cell = np.nonzero(np.arange(basis.width) < basis.sizes[:, None])
        n, weight, loss = (
            basis.by_node(each)[portfolio, cell]
            for each in tariff_cells.level_sums[self.context.index]
        )
        z = estimate.values["node_z"][portfolio, cell]
        values = {
            "n": n,
            "weight": weight,
            "observed": loss / np.where(weight > 0, weight, np.nan),
            # A variance of 0 leaves a z that is only rounding.
            "z": np.where(z > 1e-6, np.minimum(z, 1), 0),
            "effect": structure.unlink(estimate.values["nodes"][portfolio, cell]),
        }
        # A cell's two numbers add up to its row of the table.
        starts = basis.sizes.cumsum() - basis.sizes
        steps = [(starts, widths), (0 * starts, np.ones_like(starts))]
        bands, labels = [], []
        for side, node, step in zip(
            self.sides, np.divmod(cell, widths[portfolio]), steps, strict=True
        ):
            lookup, texts = self._side(side, *step)
            sizes = side.basis.sizes * self.having
            bands.append(lookup)
            labels.append(texts[(sizes.cumsum() - sizes)[portfolio] + node])
        fitted = InterpolatedInteraction(
            self.name,
            structure.multiplies,
            self.columns,
            side_by_side(
                [*tariff_cells.by(portfolio), *labels, *pl.DataFrame(values, nan_to_null=True)]
            ),
            bands=tuple(bands),
            ordered=(self.sides[0].curve is not None, self.sides[1].curve is not None),
            variances=pl.DataFrame(self._variances_for_errors(estimate)),
            knots=tuple(map(self._knots, self.sides)),
            off_curve=tuple(side_by_side([side.codes.alias(side.name)]) for side in self.sides),
        )
        found = self._variances(estimate)
        parameters: list[Value] = [
            (name, self.name, np.where(self.having, np.nan_to_num(found[part]), np.nan))
            for name, part in [("between_variance", "own"), ("curve_variance", "pattern")]
        ]
        return TermResult(fitted, parameters, None)

    def _side(self, side: FactorSide, start: Index, step: Index) -> tuple[pl.DataFrame, pl.Series]:
        """Each node's level and number, and its label, in the portfolios that have the pair."""
        tariff_cells, lookups, labels = self.context.tariff_cells, [], []
        keys = tariff_cells.keys(side.index)[-1].alias("key")
        for place in np.flatnonzero(self.having).tolist():
            rows, count = side.levels.slices[place], side.basis.sizes[place]
            leading = keys[rows].filter(side.leads[rows])
            number = pl.Series("number", start[place] + step[place] * np.arange(count), pl.Float64)
            # The node of all other levels has a null.
            padded = leading.extend_constant(None, count - len(leading)).alias(side.name)
            lookups.append(side_by_side([*tariff_cells.by(np.full(count, place)), padded, number]))
            labels += side.labels(place, leading)
        return pl.concat(lookups), pl.Series(side.name, labels)

    def _knots(self, side: FactorSide) -> pl.DataFrame:
        sizes = side.basis.sizes * self.having
        portfolio, node = np.nonzero(np.arange(side.basis.width) < sizes[:, None])
        shift = np.full(len(node), np.nan)
        if side.curve is not None:
            shift = side.curve.shift[side.levels.starts[portfolio]]
        return pl.DataFrame(
            {"weight": side.basis.by_node(side.weight)[portfolio, node], "shift": shift}
        )
