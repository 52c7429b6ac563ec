"""All portfolios' cells, with each factor's levels numbered, as the solver needs them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.experience.checked import portfolio_numbers
from polars_cred.experience.layout import Layout
from polars_cred.experience.numbering import Numbers, combined, numbered, numbers_of
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.segments import Segments, renumbered

Selection = Mask | slice


@dataclass(frozen=True)
class Factor:
    """Each cell's level. The levels of one portfolio follow those of the one before."""

    codes: Index
    levels: Segments

    @classmethod
    def of(cls, numbers: Numbers, portfolios: Segments) -> "Factor":
        codes, size = numbers
        owner = np.zeros(size, dtype=np.intp)
        if portfolios.count > 1:
            owner[codes] = portfolios.owner
        return cls(codes, Segments(owner))

    @property
    def size(self) -> int:
        return len(self.levels.owner)

    def sum(self, values: Vector) -> Vector:
        return np.bincount(self.codes, values, self.size).astype(float, copy=False)

    def occurs(self, cells: Mask) -> Mask:
        return np.bincount(self.codes[cells], minlength=self.size) > 0

    def among(self, cells: Selection, portfolios: Segments) -> "Factor":
        return Factor.of(renumbered(self.codes[cells], self.size), portfolios)


@dataclass(frozen=True)
class Cells:
    portfolios: Segments
    # Each portfolio's place among all of the fit's, for a message.
    places: Index
    factors: list[Factor]
    weight: Vector
    mean: Vector
    # Σ w (X − mean)² within each cell, and its number of observations.
    squares: Vector
    n: Vector
    # A column for each regressor, standardised. If there is any, they form the last factor.
    design: Array

    @classmethod
    def of(cls, frame: pl.DataFrame, layout: Layout, factors: list[list[str]]) -> "Cells":
        portfolios = Segments(portfolio_numbers(frame, layout.by))
        first = [(portfolios.owner, portfolios.count)] if layout.by else []
        keys = {key: numbers_of(frame, key) for key in layout.keys}
        keys |= {name: numbered(frame[name]) for name in layout.regressors}
        factors = [*factors, list(layout.regressors)] if layout.regressors else factors
        levels = (combined([*first, *(keys[key] for key in each)]) for each in factors)
        design = (
            frame.select(layout.regressors).to_numpy().reshape(frame.height, len(layout.regressors))
        )
        weight, mean, squares, n = (
            frame[name].fill_null(0).to_numpy() for name in ("w", "x", "squares", "n")
        )
        return cls(
            portfolios,
            np.arange(portfolios.count),
            [Factor.of(each, portfolios) for each in levels],
            weight,
            mean,
            squares,
            n,
            design,
        )

    @property
    def linear(self) -> list[int]:
        """The place of the regressors' factor, if there is one."""
        return [len(self.factors) - 1] * bool(self.design.shape[1])

    @cached_property
    def loss(self) -> Vector:
        return self.weight * self.mean

    @cached_property
    def observations(self) -> Vector:
        return self.portfolios.sum(self.n)

    @cached_property
    def average(self) -> Vector:
        return self.portfolios.mean(self.mean, self.weight)

    def among(self, cells: Mask) -> "Cells":
        if cells.all():
            return self
        portfolios, occurs = self.portfolios.among(cells)
        return self._part(cells, portfolios, self.places[occurs])

    def each(self, wanted: Mask) -> Iterator[tuple[int, slice, "Cells"]]:
        """One portfolio at a time, for linear algebra that is each one's own."""
        for index in np.flatnonzero(wanted).tolist():
            start, size = self.portfolios.starts[index], self.portfolios.sizes[index]
            rows, one = slice(start, start + size), Segments(np.zeros(size, dtype=np.intp))
            yield index, rows, self._part(rows, one, self.places[[index]])

    def _part(self, cells: Selection, portfolios: Segments, places: Index) -> "Cells":
        return Cells(
            portfolios,
            places,
            [factor.among(cells, portfolios) for factor in self.factors],
            *(
                values[cells]
                for values in (self.weight, self.mean, self.squares, self.n, self.design)
            ),
        )

    def centred(self) -> "Cells":
        """The cells less their `average`, which would cost a sum's effects their digits."""
        mean = self.mean - self.portfolios.spread(self.average)
        varies = self.portfolios.max(np.abs(mean)) > 1e-14 * np.abs(self.average)
        return replace(self, mean=mean * self.portfolios.spread(varies))


def an_example_of(factor: Factor) -> Index:
    """A cell of each level."""
    example = np.empty(factor.size, dtype=np.intp)
    example[factor.codes] = np.arange(len(factor.codes))
    return example
