"""Limit each rate's change, and still collect the same premium."""

import math

import numpy as np
import polars as pl

from polars_cred.common import arguments, frames
from polars_cred.common.arguments import Names
from polars_cred.common.frames import Frame
from polars_cred.diagnostics import Diagnostic, warn
from polars_cred.errors import DataError
from polars_cred.experience.inputs import Inputs, is_bad
from polars_cred.experience.layout import Column
from polars_cred.numerics.arrays import Vector
from polars_cred.numerics.roots import root_between
from polars_cred.numerics.segments import Segments, ratio

_ROUNDING = 1e-12


@arguments.suggesting
def cap_changes(
    frame: Frame,
    proposed: Column,
    *,
    current: Column,
    weight: Column | None = None,
    down: float | Column | None = None,
    up: float | Column | None = None,
    by: Names | None = None,
    name: str = "capped",
) -> Frame:
    """`frame` with rates that change by a limited share, and collect the proposed rates' premium.

    All proposed rates are scaled by one factor and then capped. The factor makes up for the caps.

    Args:
        current: Today's rate. Where it is null, the rate is scaled but not capped.
        weight: The exposure to be priced. Left out: 1 a row.
        down: The largest fall, such as 0.2 for 20%, or a column of them. Left out: no limit.
        up: The largest rise. Left out: no limit.
        by: Portfolios that each keep their own premium.

    >>> rates = pl.DataFrame({"new": [150, 100, 50], "old": 100})
    >>> cap_changes(rates, "new", current="old", down=0.3, up=0.1)["capped"].round(6).to_list()
    [110.0, 110.0, 80.0]
    """
    if down is None and up is None:
        raise ValueError("Give `down`, `up` or both.")
    limits = {"down": 1.0 if down is None else down, "up": math.inf if up is None else up}
    for side, most in {"down": 1, "up": math.inf}.items():
        if not isinstance(limit := limits[side], Column):
            arguments.number(side, limit, at_least=0, at_most=most, infinite=True)
            limits[side] = float(limit)
    source = frames.lazy(frame)
    schema = frames.with_column(source.collect_schema(), name)
    inputs = Inputs(
        by, proposed=proposed, current=current, weight=1.0 if weight is None else weight, **limits
    )
    inputs.select(source)

    def capped(rows: pl.DataFrame) -> pl.DataFrame:
        given = inputs.select(rows.lazy()).with_row_index().collect()
        now = pl.col("current")
        inputs.require(
            given, proposed=is_bad("proposed", at_least=0), weight=is_bad("weight", at_least=0)
        )
        inputs.require(
            given,
            "If there is none, make it null.",
            current=now.is_not_null() & (is_bad("current") | (now <= 0)),
        )
        inputs.require(
            given,
            "A cap is a share from 0 up, and a fall is at most 1.",
            down=now.is_not_null() & (is_bad("down", at_least=0) | (pl.col("down") > 1)),
            up=now.is_not_null() & is_bad("up", at_least=0) & pl.col("up").ne_missing(math.inf),
        )
        rates = np.empty(rows.height)
        if rows.height:
            given = given.sort(inputs.by) if inputs.by else given
            rates[given["index"]] = _capped(given, inputs)
        return rows.hstack([pl.Series(name, rates)])

    return frames.transform(frame, lambda rows: rows.map_batches(capped, schema=schema))


def _capped(rows: pl.DataFrame, inputs: Inputs) -> Vector:
    portfolios = Segments(inputs.portfolios(rows))
    w, proposed, current, down, up = (
        rows[each].to_numpy() for each in ("weight", "proposed", "current", "down", "up")
    )
    new = np.isnan(current)
    low, high = np.where(new, 0, (1 - down) * current), np.where(new, np.inf, (1 + up) * current)
    total, moves = portfolios.sum(w * proposed), (proposed > 0) & (w > 0)

    def rates(factor: Vector) -> Vector:
        return np.asarray(np.clip(portfolios.spread(factor) * proposed, low, high))

    def excess(factor: Vector) -> Vector:
        return portfolios.sum(w * rates(factor)) - total

    # Rows without a current rate share in the factor, but are not there to make up for the caps.
    least = portfolios.sum(w * np.where(new, proposed, low))
    most = portfolios.sum(w * np.where(new, proposed, np.where(moves, high, low)))
    if (short := (total < least * (1 - _ROUNDING)) | (total > most * (1 + _ROUNDING))).any():
        at = int(short.argmax())
        raise DataError(
            f"The caps cannot reach the proposed premium of {total[at]:,.10g}"
            f"{inputs.where(rows, int(portfolios.starts[at]))}. They allow from {least[at]:,.10g} "
            f"to {most[at]:,.10g}. Widen them, or scale the proposed rates into that range."
        )
    # The premium rises with the factor, until all are at their cap or those without one pay all.
    limited = moves & np.isfinite(high)
    largest = np.maximum(
        portfolios.max(ratio(np.where(limited, high, 0), proposed)),
        ratio(total, portfolios.sum(w * proposed * ~limited)),
    )
    ones = np.ones_like(total)
    factor = root_between(excess, ones, np.where(excess(ones) > 0, 0, np.maximum(largest, 1)), 0)
    widest = [portfolios.max(np.where(new, 0, each)) + 1e-9 for each in (down, up)]
    if (
        far := portfolios.any(new & moves) & ((1 - factor > widest[0]) | (factor - 1 > widest[1]))
    ).any():
        at = int(far.argmax())
        warn(
            Diagnostic(
                f"The rows without a current rate move by {factor[at] - 1:+.1%} from their "
                f"proposed rates{inputs.where(rows, int(portfolios.starts[at]))}, which is more "
                "than the caps allow the others. Leave them out of the capping, or widen the caps."
            )
        )
    return rates(factor)
