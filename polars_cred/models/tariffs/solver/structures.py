"""The two ways in which effects combine, and what each makes of a factor's margin."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from polars_cred.models.tariffs.cells.cells import Cells, Effects
from polars_cred.models.tariffs.solver.solution import Failure, Solution
from polars_cred.numerics.arrays import Array, Vector
from polars_cred.numerics.roots import root_between
from polars_cred.numerics.segments import Segments
from polars_cred.shards.batches import Batch

# A product's effects stay above this, so that their logarithms exist. One that ends there has
# failed: through recoveries, or since claim-free levels took the dispersion to 0 with them.
SMALLEST_EFFECT = 1e-10


class TariffStructure(ABC):
    multiplies: ClassVar[bool]
    neutral: ClassVar[float]
    join: ClassVar[np.ufunc]
    remove: ClassVar[np.ufunc]
    # The variance is proportional to the mean to this power.
    power: float = 0
    # Whether solving for the collective makes every shrunk factor average out by itself.
    balances: bool = True

    @abstractmethod
    def without(self, cells: Cells, place: int, others: Effects) -> Array:
        """A block's weights and losses, with the other terms' effects taken out of the data."""

    @abstractmethod
    def working(self, w: Vector, wx: Vector, own: Vector) -> tuple[Vector, Vector]:
        """The weight and the weighted residual about the `own` rate, as a GLM has them."""

    @abstractmethod
    def margin(self, weight: Vector, residual: Vector, effects: Vector) -> tuple[Vector, Vector]:
        """From the working sums of each level: its weight and mean, without the other factors."""

    @abstractmethod
    def link(self, effects: Vector) -> Vector:
        """Effects on the scale on which they add up."""

    @abstractmethod
    def unlink(self, linked: Vector) -> Vector: ...

    def usable(self, effects: Vector) -> Vector:
        return effects

    def accepted(self, new: Vector, old: Vector, levels: Segments, solution: Solution) -> Vector:
        """A term's next effects. What is wrong with the `new` ones is noted in `solution`."""
        return new

    def scale(self, cells: Cells) -> Vector:
        """What frees each portfolio's linked effects of units."""
        return np.ones(cells.portfolios)

    def noise_factor(self, between: Vector) -> Vector:
        return np.ones_like(between)

    def second_moment(self, between: Vector) -> Vector:
        """What effects of this variance make of the variance of the others'."""
        return 1 + between * self.multiplies

    def weight_factor(self, effects: Vector) -> Vector:
        """What effects make of a working weight."""
        return effects ** (2 - self.power) if self.multiplies else np.ones_like(effects)

    def between(self, spread: Vector, noise: Vector) -> Vector:
        """The τ² that solves τ² = spread − noise · noise_factor(τ²), before truncation at 0."""
        return spread - noise


class AdditiveStructure(TariffStructure):
    """X = μ₀ + Ψ + Φ + …, with variance σ²/w."""

    multiplies, neutral, join, remove = False, 0.0, np.add, np.subtract

    def without(self, cells: Cells, place: int, others: Effects) -> Array:
        w, wx = cells.block_totals[place]
        (rest,) = cells.by_combination(cells.blocks[place], lambda b: [b["w"] * others.on(b)])
        return np.array([w, wx - rest])

    def working(self, w: Vector, wx: Vector, own: Vector) -> tuple[Vector, Vector]:
        return w, wx - w * own

    def margin(self, weight: Vector, residual: Vector, effects: Vector) -> tuple[Vector, Vector]:
        return weight, effects + residual / weight

    def link(self, effects: Vector) -> Vector:
        return effects

    def unlink(self, linked: Vector) -> Vector:
        return linked

    def scale(self, cells: Cells) -> Vector:
        (squares,) = cells.by_portfolio(lambda batch: [batch["wx"] * batch["x"]])
        spread = np.sqrt(squares / cells.totals.w)
        return np.where(spread > 0, spread, 1.0)


class MultiplicativeStructure(TariffStructure):
    """X = μ₀ · Ψ · Φ · …, with variance η · mean^p / w."""

    multiplies, neutral, join, remove = True, 1.0, np.multiply, np.divide

    def __init__(self, power: float) -> None:
        self.power, self.balances = power, power == 1

    def without(self, cells: Cells, place: int, others: Effects) -> Array:
        # With R the other effects:  w' = Σ w R^(2−p)  and  w' X' = Σ w R^(1−p) X.
        block, p = cells.blocks[place], self.power
        if p == 1:
            (w,) = cells.by_combination(block, lambda batch: [batch["w"] * others.on(batch)])
            return np.array([w, cells.block_totals[place][1]])

        def summands(batch: Batch) -> list[Vector]:
            rest = others.on(batch)
            scale = rest ** (1 - p)
            return [batch["w"] * rest * scale, batch["wx"] * scale]

        return cells.by_combination(block, summands)

    def working(self, w: Vector, wx: Vector, own: Vector) -> tuple[Vector, Vector]:
        scale = 1.0 if self.power == 1 else own ** (1 - self.power)
        expected = w * own * scale
        return expected, wx * scale - expected

    def margin(self, weight: Vector, residual: Vector, effects: Vector) -> tuple[Vector, Vector]:
        return weight / self.weight_factor(effects), effects * (1 + residual / weight)

    def link(self, effects: Vector) -> Vector:
        return np.log(effects)

    def unlink(self, linked: Vector) -> Vector:
        return np.exp(linked)

    def usable(self, effects: Vector) -> Vector:
        return np.maximum(effects, SMALLEST_EFFECT)

    def accepted(self, new: Vector, old: Vector, levels: Segments, solution: Solution) -> Vector:
        solution.failure[levels.any(new < -SMALLEST_EFFECT)] = Failure.NEGATIVE
        # Early sweeps may overshoot below 0. Halving lets the later ones recover.
        return np.where(new > 0, new, self.usable(old / 2))

    def noise_factor(self, between: Vector) -> Vector:
        """E[Ψ^p] for a gamma law of mean 1 and variance τ²; exact for any law at p = 0, 1, 2."""
        p = self.power
        parabola = 1 + between * p * (p - 1) / 2
        if p in (0, 1, 2):
            return parabola
        from scipy.special import poch

        large = np.maximum(between, 1e-8)
        return np.where(between < 1e-8, parabola, poch(1 / large, p) * large**p)

    def between(self, spread: Vector, noise: Vector) -> Vector:
        if self.power in (0, 1):
            return spread - noise
        if self.power == 2:
            solved = (spread - noise) / (1 + noise)
        else:
            solved = root_between(
                lambda between: between + noise * self.noise_factor(between) - spread,
                np.zeros_like(spread),
                spread * (1 + 1e-9),
                1e-15 * spread,
            )
        return np.where(spread > noise, solved, spread - noise)
