"""Whether a selection, or another part of a product, undoes a monotone factor."""

import polars as pl

from polars_cred.diagnostics import Diagnostic
from polars_cred.errors import DataError
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import relativities

_SIGNS = {"increasing": 1, "decreasing": -1}


def broken_monotony(record: Record) -> list[Diagnostic]:
    factors = [term for part in record.each_part for term in part.predictor.factors]
    promised = {term.name: term.direction for term in factors if term.direction is not None}
    if not (promised and record.has_relativities):
        return []
    try:
        tables = [each.table for each in relativities(record, None, with_errors=False)]
    except DataError:
        # The parts' levels cannot be listed together. The user is told on asking for them.
        return []
    diagnostics = []
    for name, direction in promised.items():
        turns = (_turns(table, name, direction, record.predictor.multiplies) for table in tables)
        if (level := next((levels[0] for levels in turns if len(levels)), None)) is not None:
            cure = "Select relativities that keep the order"
            if any(term.name == name and term.direction != direction for term in factors):
                cure += ", or make it monotone in every part that has it"
            problem = f"its relativity turns the other way at the level {level!r}"
            topic = f"{name} turns"
            diagnostics.append(
                Diagnostic(
                    f"{name!r} is to be {direction}, but {problem}.", f"{cure}.", topic=topic
                )
            )
        elif any(name in term.columns and term.name != name for term in factors):
            problem = "another part has it in a pair of factors"
            diagnostics.append(Diagnostic(f"{name!r} is to be {direction}, but {problem}."))
    return diagnostics


def _turns(table: pl.DataFrame, name: str, direction: str, multiplies: bool) -> pl.Series:
    """The levels at which the rate goes the wrong way. The column may be a regressor too."""
    table = table.filter(~pl.col("is_off_curve").fill_null(False))
    relativity, is_own = pl.col("relativity"), pl.col("factor") == name
    line = pl.col("slope").filter(is_own).sum() * pl.col("position")
    rate = (relativity.log() if multiplies else relativity) + line
    return table.filter(is_own & is_own.shift() & (_SIGNS[direction] * rate.diff() < -1e-12))[
        "level"
    ]
