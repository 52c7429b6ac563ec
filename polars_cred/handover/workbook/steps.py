"""The hidden table from which the rating sheet prices between levels, and finds a risk's bands.

A row belongs to one `item`, which is its purpose and its factor's name. It holds for one
`level`, or for the positions `from` one `to` another.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from polars_cred.numerics.arrays import Vector
from polars_cred.results.effects import Factor
from polars_cred.results.relativities import Filing

NUMBERS = ("from", "to", "start", "end", "low", "high")
# Beyond any level, and within what Excel can subtract.
FAR = 1e300


def steps(
    filing: Filing, shifts: dict[str, float], pairs: list[str], multiply: bool
) -> pl.DataFrame:
    """For the ordered factors, whose positions move by their `shifts`, and the interactions."""
    remove, neutral = (np.divide, 1.0) if multiply else (np.subtract, 0.0)
    tables = [
        pl.DataFrame(
            schema={"item": pl.String, "level": pl.String} | dict.fromkeys(NUMBERS, pl.Float64)
        )
    ]
    for index, (part, bases) in enumerate(zip(filing.parts, filing.bases, strict=True)):
        for name in (name for name in part.factors if name in shifts or name in pairs):
            factor = part.factors[name]
            base = factor.table["effect"][bases[name]] or neutral
            if name in shifts:
                gaps = _gaps(factor, shifts[name], neutral)
                values = {key: remove(gaps[key].to_numpy(), base) for key in NUMBERS[2:]}
                tables.append(gaps.with_columns(item=pl.lit(f"{index} {name}"), **values))
            else:
                tables += _bands(name, factor, part.factors, shifts, float(remove(neutral, base)))
    for name in pairs:
        if not any(name in part.factors for part in filing.parts):
            tables.append(_cells(name, pl.Series([], dtype=pl.String), neutral, first=0))
    return pl.concat(tables, how="diagonal")


def _gaps(factor: Factor, shift: float, neutral: float) -> pl.DataFrame:
    """The curve at both ends of each gap between levels, and the effects that it stays between."""
    seen = factor.table.filter(pl.col("weight") > 0)
    if not factor.term.is_ordered or seen.is_empty():
        return pl.DataFrame({"from": -FAR, "to": FAR} | dict.fromkeys(NUMBERS[2:], neutral))

    def ends(name: str) -> tuple[Vector, Vector]:
        values = seen[name].to_numpy()
        return np.append(values[0], values), np.append(values, values[-1])

    position = seen["position"].to_numpy() + shift
    values = (
        np.append(-FAR, position),
        np.append(position, FAR),
        *ends("complement"),
        *ends("effect"),
    )
    return pl.DataFrame(dict(zip(NUMBERS, values, strict=True)))


def _bands(
    name: str, pair: Factor, factors: dict[str, Factor], shifts: dict[str, float], unseen: float
) -> Iterator[pl.DataFrame]:
    """Each side's rows give a number in `start`. The sum of them all is the cell, or is below 0."""
    levels = [side.firsts if side.ordered else factors[side.name].table for side in pair.sides]
    stranger = pl.DataFrame(
        {"level": [None], "position": [None]}, {"level": pl.String, "position": pl.Float64}
    )
    numbers, others = pair.cells_of(*levels), pair.cells_of(stranger, stranger)
    for index, (side, own) in enumerate(zip(pair.sides, levels, strict=True)):
        position, other = own["position"].to_numpy() + shifts.get(side.name, 0), 0
        rows = {"level": own["level"], "from": position}
        if side.ordered:
            rows = {"from": np.append(-FAR, position[1:]), "to": np.append(position[1:], FAR)}
        else:
            other = int(others[index][0])
            yield pl.DataFrame({"item": f"other {name}", "start": float(other)})
        item = f"{'band' if side.ordered else 'level'} {index} {name}"
        yield (
            pl.DataFrame(rows | {"start": (numbers[index] - other).astype(float)})
            .with_columns(item=pl.lit(item))
            .fill_nan(None)
        )
    yield _cells(name, pair.table["level"], unseen, first=-1)


def _cells(name: str, levels: pl.Series, unseen: float, first: int) -> pl.DataFrame:
    """The cells by their number, after one for a risk that has none."""
    labels = pl.concat([pl.Series(["none"]), levels])
    return pl.DataFrame({"level": labels}).with_columns(
        (pl.int_range(pl.len()) + first).cast(pl.Float64).alias("from"),
        item=pl.lit(f"cell {name}"),
        start=unseen,
    )
