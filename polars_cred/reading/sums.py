"""Evidence that rows are sums of others: minus the logarithm of the chance of such an accident.

Figures and evidence have a row for each column of the table.
"""

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Array, Mask

# The evidence where a figure only repeats that of one other row, as a key or a duplicate does.
REPEATS = 1e-3


def of_runs(figures: Array, rows: Mask, apart: Mask | None = None) -> tuple[Array, Array]:
    """For the likeliest run of rows just above or below each of these; and the run's length.

    Rows that are set `apart` count for nothing, and a run must then end at one of them.
    """
    own, places = figures[:, rows], np.arange(len(rows))
    cuts = np.r_[0, places if apart is None else places[apart], len(rows)]
    figures = np.pad(figures if apart is None else figures * ~apart, [(0, 0), (1, 0)])
    levels, terms = (each.cumsum(axis=1)[:, cuts] for each in (figures, figures != 0))
    found, lengths = [], []
    for sign in (-1, 1):
        start = 1 + np.searchsorted(cuts[1:], places[rows]) + (sign > 0 and apart is None)
        wanted = levels[:, start] + sign * own - 1e-9 * np.abs(levels[:, -1:])
        searched = map(np.searchsorted, levels, wanted)
        for end in np.clip([start + sign, start + sign * len(cuts), *searched], 0, len(cuts) - 1):
            parts = (sign * (each[:, end] - each[:, start]) for each in (levels, terms))
            found.append(_agree(own, *parts, zeros=6 * (apart is None)))
            lengths.append(np.abs(cuts[end] - cuts[start]))
    best, each = np.sum(found, axis=1).argmax(axis=0), np.arange(own.shape[1])
    return np.array(found)[best, :, each].T, np.array(lengths)[best, each]


def of_groups(figures: Array, cells: pl.DataFrame, rows: Mask, rest: Mask) -> Array:
    """For the `rest` with the same keys, such as the year. A key has the same values in both."""
    keys = [
        c for c in cells if c.filter(rows).unique().sort().equals(c.filter(rest).unique().sort())
    ]
    group = cells.select(pl.struct(pl.repeat(0, pl.len()), *keys).rank("dense"))[:, 0].to_numpy()
    both = np.array([np.bincount(group, each * rest) for each in [*figures, *(figures != 0)]])
    return _agree(figures[:, rows], *np.split(both[:, group[rows]], 2), zeros=0)


def _agree(total: Array, parts: Array, terms: Array, *, zeros: int) -> Array:
    """They may differ by the parts' rounding. A figure's last `zeros` zeros count for nothing."""
    size, miss, steps = np.abs(total), np.abs(total - parts), 10.0 ** np.arange(zeros, -2, -1)
    step = np.select([np.round(size / each, 6) % 1 == 0 for each in steps], [*steps], 0.01)
    evidence = np.where(terms > 1, np.log(np.maximum(size / (2 * miss + step), 1.1)), REPEATS)
    return np.where((terms > 0) & (miss <= np.minimum(0.5 * terms, 0.005 * size)), evidence, 0)
