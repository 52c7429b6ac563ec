"""Evidence that rows are sums of others, by column: minus the logarithm of its being chance."""

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Array, Mask
from polars_cred.numerics.segments import ratio

# The evidence where a figure only repeats that of one other row, as a key or a duplicate does.
REPEATS = 1e-3


def of_runs(figures: Array, rows: Mask, apart: Mask | None, wary: bool) -> tuple[Array, Array]:
    """For the likeliest run of rows just above or below each of these; and the run's length.

    Rows that are set `apart` count for nothing, and a run must then end at one of them. To be
    `wary` is to discount round figures, and columns in proportion, as premiums are to sums insured.
    """
    own, places = figures[:, rows], np.arange(len(rows))
    cuts = np.r_[0, places if apart is None else places[apart], len(rows)]
    figures = np.pad(figures if apart is None else figures * ~apart, [(0, 0), (1, 0)])
    levels, terms = (each.cumsum(axis=1)[:, cuts] for each in (figures, figures != 0))
    found, lengths = [], []
    for sign in (-1, 1):
        start = 1 + np.searchsorted(cuts[1:], places[rows]) + (sign > 0 and apart is None)
        wanted = levels[:, start] + sign * own - 1e-9 * np.abs(levels[:, -1:])
        growth = ratio(own, figures[:, np.minimum(places[rows] + 1 + sign, len(rows))])
        searched = map(np.searchsorted, levels, wanted)
        for end in np.clip([start + sign, start + sign * len(cuts), *searched], 0, len(cuts) - 1):
            parts = (sign * (each[:, end] - each[:, start]) for each in (levels, terms))
            evidence = _agree(own, *parts, zeros=6 * wary)
            found.append(_once(evidence, growth) if wary else evidence)
            lengths.append(np.abs(cuts[end] - cuts[start]))
    best, each = np.sum(found, axis=1).argmax(axis=0), np.arange(own.shape[1])
    return np.array(found)[best, :, each].T, np.array(lengths)[best, each]


def of_groups(figures: Array, cells: pl.DataFrame, rows: Mask, rest: Mask) -> Array:
    """For the `rest` with the same keys, such as the year. A key has the same values in both."""
    if not np.isclose(figures[:, rows].sum(axis=1), figures.sum(axis=1, where=rest), 0.005).any():
        return 0 * figures[:, rows]
    keys = [c for c in cells if {*c.filter(rows).unique()} == {*c.filter(rest).unique()}]
    group = cells.select(pl.struct(pl.repeat(0, pl.len()), *keys).rank("dense"))[:, 0].to_numpy()
    both = np.array([np.bincount(group, each * rest) for each in [*figures, *(figures != 0)]])
    return _agree(figures[:, rows], *np.split(both[:, group[rows]], 2), zeros=0)


def _once(evidence: Array, growth: Array) -> Array:
    """Of columns that are the same multiple of the next row's figures, only the weakest counts."""
    ranks = evidence + 1e-9 * np.arange(len(evidence))[:, None]
    alike = np.isclose(growth, growth[:, None], 0.002, 0) & (growth != 0) & (evidence > REPEATS)
    return evidence.clip(0, np.where((alike & (ranks < ranks[:, None])).any(axis=1), REPEATS, 99))


def _agree(total: Array, parts: Array, terms: Array, *, zeros: int) -> Array:
    """They may differ by the parts' rounding. A figure's last `zeros` zeros count for nothing."""
    size, miss, steps = np.abs(total), np.abs(total - parts), 10.0 ** np.arange(zeros, -2, -1)
    step = np.select([np.round(size / each, 6) % 1 == 0 for each in steps], [*steps], 0.01)
    evidence = np.where(terms > 1, np.log(np.maximum(size / (2 * miss + step), 1.1)), REPEATS)
    return np.where((terms > 0) & (miss <= np.minimum(0.5 * terms, 0.005 * size)), evidence, 0)
