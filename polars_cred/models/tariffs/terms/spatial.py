"""A factor whose levels lie on a map. A place without experience is priced from its neighbours."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import polars as pl

from polars_cred.common.frames import side_by_side
from polars_cred.errors import DataError, show
from polars_cred.estimation.diagnosis import Diagnosis
from polars_cred.experience.layout import is_text
from polars_cred.models.tariffs.solver.solution import Estimate, Solution
from polars_cred.models.tariffs.terms.curve import Curve
from polars_cred.models.tariffs.terms.term import TermContext, TermResult
from polars_cred.numerics.arrays import Index, Mask, Vector
from polars_cred.numerics.graphs import Graph, Map
from polars_cred.numerics.smoothing import Smoothed
from polars_cred.results.keys.labels import rows_in
from polars_cred.results.terms.curves import SpatialFactor


@dataclass(frozen=True)
class Places:
    # Those of the map and of the data, in order; and the distinct pairs that touch.
    labels: pl.Series
    pairs: Index
    # For each of the fit's levels.
    of_level: Index
    is_mapped: Mask

    @classmethod
    def of(cls, touching: pl.DataFrame, key: pl.Series) -> "Places":
        name, key = key.name, key.alias("place")
        if any(column.has_nulls() for column in touching):
            raise DataError(f"The neighbours of {name!r} have a null. Drop such pairs.")
        ends = [_as_keys(column.alias("place"), key, name) for column in touching]
        key = key.cast(ends[0].dtype) if ends[0].dtype == ends[1].dtype else key
        mapped = pl.concat(ends)
        labels = pl.concat([key, mapped]).unique().sort()
        pairs = np.column_stack([rows_in([labels], end.to_frame()) for end in ends])
        pairs = np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0)
        is_mapped = key.is_in(mapped.implode()).to_numpy()
        if len(mapped) and not is_mapped.any():
            raise DataError(
                f"No level of {name!r} is among its neighbours. It has levels such as "
                f"{show(key[0])}, and they are such as {show(touching[0, 0])}."
            )
        return cls(labels, pairs, rows_in([labels], key.to_frame()), is_mapped)


def _as_keys(places: pl.Series, key: pl.Series, name: str) -> pl.Series:
    """The map's labels in a dtype that holds the key's too."""
    dtype = pl.String() if is_text(key.dtype) else key.dtype
    if dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128):
        dtype = pl.Int64()
    cast = (places.cast(pl.String) if is_text(places.dtype) else places).cast(dtype, strict=False)
    rounded = places.dtype.is_float() and dtype.is_integer() and (cast != places).any()
    if cast.has_nulls() or rounded or cast.n_unique() < places.n_unique():
        raise DataError(
            f"Column {name!r} is {key.dtype}, and its neighbours are {places.dtype} with labels "
            "that it cannot hold. Cast them to one dtype."
        )
    return cast


@dataclass
class Spatial(Curve):
    touching: pl.DataFrame | pl.LazyFrame = field(default_factory=pl.DataFrame)
    places: Places | None = None

    @property
    def _places(self) -> Places:
        assert self.places is not None
        return self.places

    @property
    def _nodes(self) -> Index:
        places = self._places
        return self.levels.owner * len(places.labels) + places.of_level[self.factor.labels]

    def on(self, context: TermContext) -> Self:
        term = super().on(context)
        if term.places is None:
            key = context.tariff_cells.keys(context.index)[-1]
            term.places = Places.of(self.touching.lazy().collect(), key)
        return term

    def flat(self) -> Estimate:
        estimate, shape = super().flat(), (self.levels.count, len(self._places.labels))
        estimate.values["map"] = np.full(shape, self.context.structure.neutral)
        return estimate

    def _graph(self) -> tuple[Graph, Index]:
        return Map(self._places.pairs, len(self._places.labels), self.levels.count), self._nodes

    def _centre(self, fit: Smoothed) -> Vector:
        return fit.level

    def _keep(self, estimate: Estimate, curve: Vector) -> None:
        estimate.values["map"] = curve.reshape(self.levels.count, -1)

    def complete(self, estimate: Estimate, solved: Mask) -> None:
        estimate.details["complement"] = estimate.values["map"].ravel()[self._nodes]
        estimate.effect[~solved] = estimate.details["complement"][~solved]

    def assumptions(self) -> list[str]:
        return [f"{self.name}: shrunk towards its neighbours, variances {self._variances_are()}"]

    def diagnose(self, diagnosis: Diagnosis, solution: Solution) -> None:
        self._warn_of_levels(
            diagnosis,
            ~self._places.is_mapped
            & (self.context.tariff_cells.level_sums[self.context.index][1] > 0),
            f"The neighbours of {self.name!r} lack levels that have experience. Such a level is "
            "shrunk towards the average.",
            "Add its pairs, or pair it with itself if it is an island.",
        )

    def result(self, solution: Solution) -> TermResult:
        """The table has every place of the map."""
        tariff_cells, estimate = self.context.tariff_cells, solution.terms[self.context.index]
        places, curve = self._places, estimate.values["map"].ravel()
        portfolio, place = np.divmod(np.arange(len(curve)), len(places.labels))
        keys = [*tariff_cells.by(portfolio), places.labels[place].alias(self.name)]
        effect, z = curve.copy(), np.zeros_like(curve)
        effect[self._nodes], z[self._nodes] = estimate.effect, estimate.z
        values = pl.DataFrame({"z": z, "effect": effect, "complement": curve})
        sums = tariff_cells.sums(self.context.index, self._nodes, len(curve))
        fitted = SpatialFactor(
            self.name,
            self.context.structure.multiplies,
            self.columns,
            levels=side_by_side([*keys, *sums, *values]),
            lookup=side_by_side([*keys, values["effect"]]),
            variances=self._variance_table(estimate),
            pairs=pl.DataFrame(places.pairs, ["one", "other"], orient="row"),
        )
        return TermResult(fitted, self._parameters(estimate)[:2], self._nodes)
