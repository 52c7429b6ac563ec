"""The two ways in which effects combine, and what each makes of a factor's margin."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from polars_cred.models.tariffs.cells import Cells
from polars_cred.numerics.arrays import Vector


class Structure(ABC):
    neutral: ClassVar[float]
    join: ClassVar[np.ufunc]
    remove: ClassVar[np.ufunc]
    # Whether solving for the collective makes every shrunk factor average out by itself.
    balances: bool = True

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self._loss = cells.weight * cells.mean
        sums = [factor.sums(cells.weight, self._loss) for factor in cells.factors]
        self.level_weights, self._level_losses = zip(*sums, strict=True)
        # Reused: fresh arrays of this size cost more than the arithmetic on them.
        self._scratch = np.empty_like(cells.mean)

    @abstractmethod
    def margin(self, index: int, fitted: Vector, effects: Vector) -> tuple[Vector, Vector]:
        """The weight and the mean of each level, with the other factors taken out of the data."""

    def residual_squares(self, fitted: Vector) -> float:
        return float(self._squares(fitted).sum())

    def _squares(self, fitted: Vector) -> Vector:
        """Σ w (X − fitted)² in each cell."""
        squares = np.subtract(self.cells.mean, fitted, out=self._scratch)
        squares *= squares
        squares *= self.cells.weight
        squares += self.cells.squares
        return squares

    def _expected(self, index: int, fitted: Vector) -> Vector:
        """The fitted loss of each level."""
        loss = np.multiply(self.cells.weight, fitted, out=self._scratch)
        return self.cells.factors[index].sums(loss)[0]

    @abstractmethod
    def link(self, effects: Vector) -> Vector:
        """Effects on a scale without units, on which the iteration is measured and accelerated."""

    @abstractmethod
    def unlink(self, linked: Vector) -> Vector: ...

    def apply(self, fitted: Vector, index: int, effects: Vector) -> None:
        """Join a factor's effects to `fitted`, in place."""
        codes = self.cells.factors[index].codes
        self.join(fitted, effects.take(codes, out=self._scratch, mode="wrap"), out=fitted)

    def noise_factor(self, between: float) -> float:
        return 1.0

    def between(self, spread: float, noise: float) -> float:
        """The τ² that solves τ² = spread − noise · noise_factor(τ²), before truncation at 0."""
        return spread - noise


class Sum(Structure):
    """X = μ₀ + Ψ + Φ + …, with variance σ²/w."""

    neutral, join, remove = 0.0, np.add, np.subtract

    def __init__(self, cells: Cells) -> None:
        super().__init__(cells)
        self._scale = math.sqrt(np.average(cells.mean**2, weights=cells.weight)) or 1.0

    def margin(self, index: int, fitted: Vector, effects: Vector) -> tuple[Vector, Vector]:
        weights = self.level_weights[index]
        residuals = self._level_losses[index] - self._expected(index, fitted)
        return weights, effects + residuals / weights

    def link(self, effects: Vector) -> Vector:
        return effects / self._scale

    def unlink(self, linked: Vector) -> Vector:
        return linked * self._scale


class Product(Structure):
    """X = μ₀ · Ψ · Φ · …, with variance η · mean^p / w."""

    neutral, join, remove = 1.0, np.multiply, np.divide

    def __init__(self, cells: Cells, power: float) -> None:
        super().__init__(cells)
        self._power, self.balances = power, power == 1

    def margin(self, index: int, fitted: Vector, effects: Vector) -> tuple[Vector, Vector]:
        # With R = fitted/Ψ:  w' = Σ w R^(2−p)  and  X' = Σ w R^(1−p) X / w'.
        factor, p = self.cells.factors[index], self._power
        if p == 1:
            expected, actual = self._expected(index, fitted), self._level_losses[index]
        else:
            scale = fitted ** (1 - p)
            expected, actual = factor.sums(self.cells.weight * fitted * scale, self._loss * scale)
        return expected / effects ** (2 - p), effects * actual / expected

    def residual_squares(self, fitted: Vector) -> float:
        squares = self._squares(fitted)
        squares /= fitted if self._power == 1 else fitted**self._power
        return float(squares.sum())

    def link(self, effects: Vector) -> Vector:
        return np.log(effects)

    def unlink(self, linked: Vector) -> Vector:
        return np.exp(linked)

    def noise_factor(self, between: float) -> float:
        """E[Ψ^p] for a gamma law of mean 1 and variance τ²; exact for any law at p = 0, 1, 2."""
        p = self._power
        if p in (0, 1, 2) or between < 1e-8:
            return 1 + between * p * (p - 1) / 2
        from scipy.special import poch

        return float(poch(1 / between, p) * between**p)

    def between(self, spread: float, noise: float) -> float:
        if self._power in (0, 1) or spread <= noise:
            return spread - noise
        from scipy.optimize import brentq

        def excess(between: float) -> float:
            return between + noise * self.noise_factor(between) - spread

        return float(brentq(excess, 0, spread * (1 + 1e-9), xtol=1e-300, rtol=1e-14))
