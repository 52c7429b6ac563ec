"""The pairs of places that touch, from a point for each. See docs/models/shapes.md."""

import numpy as np
import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.frames import Frame
from polars_cred.errors import DataError, show
from polars_cred.experience.inputs import Inputs, is_bad
from polars_cred.experience.layout import Column
from polars_cred.numerics.arrays import Array, Index

# Points this many times as far from the middle as the median point form a map of their own.
_FAR = 100


@arguments.suggesting
def neighbours(frame: Frame, key: str, *, x: Column, y: Column) -> Frame:
    """The pairs of places that are joined in Delaunay's triangles, for a tariff's `neighbours`.

    Each pair comes once, in the columns `key` and "neighbour".

    Args:
        key: The column that names each place. Its rows may repeat.
        x: A point's distance east, or its longitude.
        y: Its distance north, or its latitude.

    >>> towns = pl.DataFrame({"town": ["a", "b", "c"], "east": [0, 5, 9], "north": 0})
    >>> neighbours(towns, "town", x="east", y="north").rows()
    [('a', 'b'), ('b', 'c')]
    """
    if not isinstance(key, str):
        raise TypeError(f"`key` takes a column name, not {key!r}.")
    inputs = Inputs(key, x=x, y=y)
    points = inputs.select(frames.lazy(frame)).unique().sort("by_0", "x", "y")

    def pairs(places: pl.DataFrame) -> pl.DataFrame:
        inputs.require(places, x=is_bad("x"), y=is_bad("y"))
        labels = places["by_0"]
        if labels.has_nulls():
            raise DataError(f"Column {key!r} has a null. Drop such rows.")
        if labels.is_duplicated().any():
            example = show(labels.filter(labels.is_duplicated())[0])
            raise DataError(
                f"The place {example} has several points. Give each one, such as their mean."
            )
        one, other = _pairs(places.select("x", "y").to_numpy()).T
        return frames.with_names(
            pl.DataFrame({"key": labels[one], "neighbour": labels[other]}), [key]
        )

    schema = pairs(pl.DataFrame(schema=points.collect_schema())).schema
    return frames.transform(frame, lambda _: points.map_batches(pairs, schema=schema))


def _pairs(points: Array) -> Index:
    if len(points) < 2:
        # A lone place is an island.
        return np.zeros((len(points), 2), dtype=np.intp)
    sites, first, site = np.unique(points, axis=0, return_index=True, return_inverse=True)
    site, joined = site.ravel(), _joined(sites)
    # Places at one point touch its first place, and the first places of the points around it.
    around = pl.DataFrame(np.vstack([joined, joined[:, ::-1]]), ["site", "next"], orient="row")
    places = pl.DataFrame({"site": site, "place": np.arange(len(site))})
    around = pl.concat([around, places.select("site", next="site").unique()])
    found = places.join(around, on="site")
    pairs = np.sort(np.column_stack([found["place"], first[found["next"]]]), axis=1)
    touching = pairs[pairs[:, 0] != pairs[:, 1]]
    # A place that touches no other is an island, which is paired with itself.
    islands = np.setdiff1d(np.arange(len(points)), touching)
    return np.unique(np.vstack([touching, np.column_stack([islands, islands])]), axis=0)


def _joined(sites: Array) -> Index:
    from scipy.spatial import Delaunay

    sites = sites - np.median(sites, axis=0)
    distance = np.hypot(*sites.T)
    if (far := distance > _FAR * np.median(distance)).any():
        # Such a point would touch a whole coast, and could cost the others their precision.
        groups = [np.flatnonzero(each) for each in (~far, far)]
        return np.vstack([group[_joined(sites[group])] for group in groups])
    if len(sites) == 1:
        return np.zeros((1, 2), dtype=np.intp)
    sites = sites - sites.mean(axis=0)
    _, sizes, directions = np.linalg.svd(sites, full_matrices=False)
    if len(sites) < 3 or sizes[1] < 1e-9 * sizes[0]:
        along = np.argsort(sites @ directions[0])
        return np.column_stack([along[:-1], along[1:]])
    found = Delaunay(sites)
    # A point too close to another for a triangle of its own is joined to that one.
    sides = [found.simplices[:, pair] for pair in ([0, 1], [1, 2], [0, 2])]
    return np.vstack([*sides, found.coplanar[:, [0, 2]]]).astype(np.intp)
