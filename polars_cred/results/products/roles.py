"""Which part of a product is the frequency. That is decided here once, and kept in the fit."""

import math
from collections.abc import Mapping, Sequence

from polars_cred.results.record import Record, Roles

# Two totals within this factor of each other may be meant for the same claims.
_NEAR = 3

Arguments = Sequence[Mapping[str, str]]


def stated_frequency(names: Sequence[str | None], arguments: Arguments) -> int | None:
    """The frequency's place, if the parts' names or their models' columns tell it."""
    place = named_or_linked(names, arguments)
    if place is None and len(names) == 2 and "severity" in names:
        return 1 - names.index("severity")
    return place


def stated_cost(arguments: Arguments, frequency: int) -> int:
    """The place of the part with the claim cost: the last whose loss is no other part's weight."""
    weights = [each["weight"] for each in arguments if "weight" in each]
    others = [place for place in range(len(arguments)) if place != frequency]
    costs = [place for place in others if arguments[place].get("loss") not in weights]
    return (costs or others)[-1]


def named_or_linked(names: Sequence[str | None], arguments: Arguments) -> int | None:
    """The place of the part that is named "frequency", or whose claims another part averages."""
    if "frequency" in names:
        return names.index("frequency")
    losses = [each.get("loss") for each in arguments]
    weights = [each.get("weight") for each in arguments]
    # A frequency's loss is another part's weight, and its own weight is no part's loss.
    places = [
        place
        for place, (loss, weight) in enumerate(zip(losses, weights, strict=True))
        if loss is not None and loss in weights and (weight is None or weight not in losses)
    ]
    return places[0] if places else None


def decide_roles(parts: Sequence[Record]) -> Roles:
    """From the names, or else the columns, or else the totals, or else the order."""
    names = [part.name for part in parts]
    frequency = stated_frequency(names, [part.arguments for part in parts])
    if len(parts) != 2:
        return Roles(frequency or 0)
    gaps = [_gap(parts[place], parts[1 - place]) for place in (0, 1)]
    if frequency is None:
        frequency = gaps.index(min(gaps)) if min(gaps) < math.log(_NEAR) else 0
    other = parts[1 - frequency]
    is_severity = (
        other.name == "severity"
        or gaps[frequency] < math.log(_NEAR)
        or other.arguments.get("weight", "") == parts[frequency].arguments.get("loss")
    )
    return Roles(frequency, 1 - frequency if is_severity else None)


def counts_agree(frequency: Record, severity: Record) -> bool:
    claims, weight = frequency.data["used"]["loss"], severity.data["used"]["weight"]
    return math.isclose(claims, weight, rel_tol=1e-9)


def _gap(frequency: Record, severity: Record) -> float:
    """How far the claims that one part counts are from the other's weight, as a log ratio."""
    if counts_agree(frequency, severity):
        return 0.0
    claims, weight = frequency.data["used"]["loss"], severity.data["used"]["weight"]
    one, other = (
        (part.arguments.get("loss", part.arguments.get("ratio")), part.arguments.get("weight"))
        for part in (frequency, severity)
    )
    # Parts with the same losses or the same weight are two rates for one thing.
    if min(claims, weight) <= 0 or one[0] == other[0] or one[1] == other[1]:
        return math.inf
    return abs(math.log(claims / weight))
