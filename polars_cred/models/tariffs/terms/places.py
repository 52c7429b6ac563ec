"""The user's map, matched with the levels of its factor."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from polars_cred.errors import DataError, show
from polars_cred.numerics.arrays import Index, Mask
from polars_cred.results.keys.labels import rows_in
from polars_cred.results.keys.matching import as_labels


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
        for column in touching:
            if column.dtype == pl.List:
                # Each place comes with the list of its neighbours. One without any is an island.
                own, listed = touching.drop(column.name).to_series(), column
                long = pl.DataFrame({"own": own, "other": listed}).explode(
                    "other", empty_as_null=True
                )
                return cls.of(long.with_columns(pl.coalesce("other", "own")), key.alias(name))
        if any(column.has_nulls() for column in touching):
            raise DataError(f"The neighbours of {name!r} have a null. Drop such pairs.")
        ends = [
            as_labels(column, key.alias(name), "its neighbours have").alias("place")
            for column in touching
        ]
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
