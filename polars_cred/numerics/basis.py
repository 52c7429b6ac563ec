"""Levels as weighted sums of a few nodes, such as the two knots on either side of a value."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from polars_cred.numerics.arrays import Array, Index, Vector


@dataclass(frozen=True)
class Basis:
    """Values of the nodes have a row for each portfolio, padded with 0 to the longest."""

    # A column for each level: its nodes within its portfolio, and their shares.
    nodes: Index
    shares: Array
    # Each level's portfolio, and each portfolio's number of nodes.
    owner: Index
    sizes: Index

    @cached_property
    def width(self) -> int:
        return max(int(self.sizes.max()), 1)

    def at_levels(self, values: Array) -> Vector:
        return np.asarray(np.sum(values.ravel()[self._places] * self.shares, axis=0))

    def by_node(self, values: Vector) -> Array:
        """Each level's value, shared out to its nodes."""
        size = len(self.sizes) * self.width
        sums = np.bincount(self._places.ravel(), (self.shares * values).ravel(), size)
        return sums.astype(float).reshape(-1, self.width)

    def squares(self, weight: Vector) -> Array:
        """Z'WZ, for a basis of one portfolio."""
        size = int(self.sizes[0])
        keys = self.nodes[:, None] * size + self.nodes
        products = self.shares[:, None] * self.shares * weight
        sums = np.bincount(keys.ravel(), products.ravel(), size**2)
        return sums.astype(float, copy=False).reshape(size, size)

    def variances(self, covariance: Array) -> Vector:
        """Each level's, from the covariance of the nodes, for a basis of one portfolio."""
        entries = covariance[self.nodes[:, None], self.nodes]
        return np.asarray(np.sum(self.shares[:, None] * self.shares * entries, axis=(0, 1)))

    def matrix(self) -> Any:
        """A sparse array with a row for each level, for a basis of one portfolio."""
        return self.sharing()[: int(self.sizes[0])].T.tocsr()

    def sharing(self) -> Any:
        """A sparse array that does what `by_node` does, with the portfolios one below the other."""
        from scipy import sparse

        leg, level = np.nonzero(self.shares)
        entries = self.shares[leg, level], (self._places[leg, level], level)
        return sparse.csr_array(entries, shape=(len(self.sizes) * self.width, len(self.owner)))

    def of_levels(self, levels: Index | slice, portfolios: Index) -> "Basis":
        """These levels alone, which lie in these portfolios."""
        shares = self.shares[:, levels]
        used = shares.any(axis=1) | (np.arange(len(shares)) == 0)
        owner = np.searchsorted(portfolios, self.owner[levels])
        return Basis(self.nodes[:, levels][used], shares[used], owner, self.sizes[portfolios])

    def crossed(self, other: "Basis", own: Index, others: Index) -> "Basis":
        """For pairs of a level of each: the cells of the table of both nodes, row by row."""
        owner = self.owner[own]
        nodes = self.nodes[:, None, own] * other.sizes[owner] + other.nodes[:, others]
        shares = self.shares[:, None, own] * other.shares[:, others]
        legs = len(self.nodes) * len(other.nodes), len(own)
        return Basis(nodes.reshape(legs), shares.reshape(legs), owner, self.sizes * other.sizes)

    @cached_property
    def _places(self) -> Index:
        return self.owner * self.width + self.nodes
