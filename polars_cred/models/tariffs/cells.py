"""All portfolios' cells, with each factor's levels numbered, as the solver needs them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from polars_cred.experience.numbering import Numbers
from polars_cred.numerics.arrays import Array, Index, Mask, Vector
from polars_cred.numerics.segments import Segments, renumbered

Selection = Mask | slice


@dataclass(frozen=True)
class Factor:
    """Each cell's level. The levels of one portfolio follow those of the one before."""

    codes: Index
    levels: Segments
    # Each level's place among all of the fit's, where these are only some of the cells.
    labels: Index

    @classmethod
    def of(cls, numbers: Numbers, portfolios: Segments) -> "Factor":
        codes, size = numbers
        owner = np.zeros(size, dtype=np.intp)
        if portfolios.count > 1:
            owner[codes] = portfolios.owner
        return cls(codes, Segments(owner), np.arange(size))

    @property
    def size(self) -> int:
        return len(self.levels.owner)

    @cached_property
    def example(self) -> Index:
        """A cell of each level."""
        example = np.empty(self.size, dtype=np.intp)
        example[self.codes] = np.arange(len(self.codes))
        return example

    def sum(self, values: Vector) -> Vector:
        return np.bincount(self.codes, values, self.size).astype(float, copy=False)

    def occurs(self, cells: Mask) -> Mask:
        if cells.all():
            return np.ones(self.size, dtype=bool)
        return np.bincount(self.codes[cells], minlength=self.size) > 0

    def among(self, cells: Selection, portfolios: Segments) -> "Factor":
        codes = self.codes[cells]
        part = Factor.of(renumbered(codes, self.size), portfolios)
        return replace(part, labels=self.labels[codes[part.example]])


class Sums(NamedTuple):
    """Each cell's observations: their number, weight and mean, and Σ w (X − mean)²."""

    n: Vector
    weight: Vector
    mean: Vector
    squares: Vector

    def part(self, cells: Selection) -> "Sums":
        return Sums(*(values[cells] for values in self))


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
    # A column for each regressor, standardised.
    design: Array
    # The same sums with short observations counting for less, if the dispersion needs that.
    reweighted: Sums | None = None

    @property
    def slopes(self) -> int:
        return int(self.design.shape[1])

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
        factors = [factor.among(cells, portfolios) for factor in self.factors]
        weight, mean, squares, n, design = (
            values[cells] for values in (self.weight, self.mean, self.squares, self.n, self.design)
        )
        other = self.reweighted and self.reweighted.part(cells)
        return Cells(portfolios, places, factors, weight, mean, squares, n, design, other)

    def centred(self) -> "Cells":
        """The cells less their `average`, which would cost a sum's effects their digits."""
        mean = self.mean - self.portfolios.spread(self.average)
        varies = self.portfolios.max(np.abs(mean)) > 1e-14 * np.abs(self.average)
        other = self.reweighted and self.reweighted._replace(
            mean=self.reweighted.mean - self.portfolios.spread(self.average)
        )
        return replace(self, mean=mean * self.portfolios.spread(varies), reweighted=other)
