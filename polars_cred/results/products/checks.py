"""What can be wrong with a product, though each of its parts is sound."""

from collections.abc import Iterator
from itertools import permutations

import numpy as np

from polars_cred.diagnostics import Diagnostic
from polars_cred.experience.input_report import amount
from polars_cred.results.products.roles import counts_agree
from polars_cred.results.record import Record
from polars_cred.results.relativities.monotony import broken_monotony


def product_diagnostics(record: Record) -> Iterator[Diagnostic]:
    for part, other in permutations(record.each_part, 2):
        if (rate := part.predictor.base_rate) is not None and _same_losses(part, other):
            name, other_name = record.name_of(part), record.name_of(other)
            yield Diagnostic(
                f"{name!r} already multiplies the base rate {rate!r}, and {other_name!r} is a rate "
                "for the same losses. Their product counts that rate twice.",
                f"Predict the base rate into {rate!r}, and then predict with {name!r} alone.",
            )
    if record.roles.severity is not None and not counts_agree(*record.each_part):
        frequency, severity = (part.data["used"] for part in record.each_part)
        yield Diagnostic(
            f"The frequency counts {amount(frequency['loss'])} claims, and the severity averages "
            f"{amount(severity['weight'])}. Unless that is because their rows differ, as with a "
            "sample, the product misses the losses by as much.",
            "Count the same claims in both.",
            topic="different claims",
        )
    yield from broken_monotony(record)


def _same_losses(one: Record, other: Record) -> bool:
    def columns(part: Record) -> list[str | None]:
        return [part.arguments.get(name) for name in ("loss", "ratio", "weight")]

    first, second = (
        [part.data["used"][name] for name in ("weight", "loss")] for part in (one, other)
    )
    return columns(one) == columns(other) or bool(np.allclose(first, second, rtol=1e-9, atol=0))
