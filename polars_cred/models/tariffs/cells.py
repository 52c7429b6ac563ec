"""One portfolio's cells, with each factor's levels numbered, as the solver needs them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Index, Mask, Vector


@dataclass(frozen=True)
class Factor:
    """Each cell's level, numbered from 0 to `size` − 1."""

    codes: Index
    size: int

    @classmethod
    def of(cls, keys: pl.DataFrame) -> "Factor":
        levels = keys.unique().sort(keys.columns).with_row_index("code")
        coded = keys.join(levels, on=keys.columns, how="left", maintain_order="left")
        return cls(coded["code"].to_numpy().astype(np.intp), levels.height)

    @cached_property
    def _levels(self) -> pl.Series:
        # NumPy gathers fastest by its own index type, and Polars groups fastest by a narrow one.
        return pl.Series(self.codes).cast(pl.UInt32)

    def sums(self, *values: Vector) -> list[Vector]:
        """Each of `values` summed by level."""
        names = [str(index) for index in range(len(values))]
        cells = pl.LazyFrame({"level": self._levels, **dict(zip(names, values, strict=True))})
        levels = cells.group_by("level").sum().collect(engine="streaming")
        sums = np.zeros((len(values), self.size))
        sums[:, levels["level"].to_numpy()] = [levels[name].to_numpy() for name in names]
        return list(sums)

    def among(self, cells: Mask) -> tuple["Factor", Mask]:
        """The factor on these cells alone, and which of its levels occur there."""
        if cells.all():
            return self, np.ones(self.size, dtype=bool)
        occurs = np.zeros(self.size, dtype=bool)
        occurs[self.codes[cells]] = True
        return Factor((occurs.cumsum() - 1)[self.codes[cells]], int(occurs.sum())), occurs


@dataclass(frozen=True)
class Cells:
    """Every cell has weight, and so has every level."""

    factors: list[Factor]
    weight: Vector
    mean: Vector
    # Σ w (X − mean)² within each cell.
    squares: Vector
    observations: float

    def centred(self) -> tuple["Cells", float]:
        """The cells less their weighted mean (it would cost the effects digits), and that mean."""
        centre = float(np.average(self.mean, weights=self.weight))
        mean = self.mean - centre
        if np.abs(mean).max() <= 1e-14 * abs(centre):
            mean = np.zeros_like(mean)
        return replace(self, mean=mean), centre


class TooFewObservations(Exception):
    """The effects use up the observations, and leave none to estimate the noise from."""
