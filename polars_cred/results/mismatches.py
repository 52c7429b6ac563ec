"""What can be wrong with a product of sound fits, or with a selection."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np
import polars as pl

from polars_cred.errors import DataError
from polars_cred.experience.input_report import amount
from polars_cred.results.record import Record, counts_agree, part_names, severity_of
from polars_cred.results.relativities import filings, frequency_first, has_relativities

_SIGNS = {"increasing": 1, "decreasing": -1}


def mismatches(record: Record) -> Iterator[str]:
    parts = frequency_first(record)
    named = list(zip(part_names(record, parts), parts, strict=True))
    for (name, part), (other_name, other) in permutations(named, 2):
        if (rate := part.predictor.base_rate) is not None and _same_rate(part, other):
            yield (
                f"{name!r} already multiplies the base rate {rate!r}, and {other_name!r} is a rate "
                "for the same losses. Their product counts that rate twice. Predict the base rate "
                f"into {rate!r}, and then predict with {name!r} alone."
            )
    if (severity := severity_of(parts[0], parts)) and not counts_agree(parts[0], severity):
        claims, averaged = parts[0].data["used"]["loss"], severity.data["used"]["weight"]
        yield (
            f"The frequency counts {amount(claims)} claims, and the severity averages "
            f"{amount(averaged)}. Unless that is because their rows differ, as with a sample, the "
            "product misses the losses by as much. Count the same claims in both."
        )
    yield from broken_monotony(record)


def _same_rate(one: Record, other: Record) -> bool:
    def columns(part: Record) -> list[str | None]:
        return [part.arguments.get(name) for name in ("loss", "ratio", "weight")]

    first, second = (
        [part.data["used"][name] for name in ("weight", "loss")] for part in (one, other)
    )
    return columns(one) == columns(other) or bool(np.allclose(first, second, rtol=1e-9, atol=0))


def broken_monotony(record: Record) -> Iterator[str]:
    terms = [term for part in record.parts or (record,) for term in part.predictor.terms]
    promised = {str(term.name): str(term.kind) for term in terms if term.kind in _SIGNS}
    if not (promised and has_relativities(record)):
        return
    try:
        tables = [each.table for each in filings(record, None, with_errors=False)]
    except DataError:
        # The parts' levels cannot be listed together, which `relativities` says in its turn.
        return
    for name, direction in promised.items():
        rate, own = pl.col("relativity"), pl.col("factor") == name
        slope = pl.col("slope").filter(own).sum() * pl.col("position")
        logs = (rate.log() if record.predictor.combine == "product" else rate) + slope
        turns = _SIGNS[direction] * logs.diff() < -1e-12
        found = (table.filter(own & own.shift() & turns)["level"] for table in tables)
        level = next((levels[0] for levels in found if len(levels)), None)
        if level is not None:
            yield (
                f"{name!r} is to be {direction}, but its relativity turns the other way at the "
                f"level {level!r}. Select relativities that keep the order, or make it monotone in "
                "every part that has it."
            )
        elif any(
            term.name and name in term.name.split(":") and term.name != name for term in terms
        ):
            yield f"{name!r} is to be {direction}, but another part has it in a pair of factors."
