"""Several fits as one that predicts their product, such as frequency × severity."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from polars_cred.common.frames import side_by_side, with_names
from polars_cred.errors import DataError
from polars_cred.results.balance import balance
from polars_cred.results.matching import comparable
from polars_cred.results.predict import predict
from polars_cred.results.record import (
    Predictor,
    Record,
    Term,
    counts_agree,
    severity_of,
    weighted_by_exposure,
)
from polars_cred.version import __version__

# Where no fit has all the factors, the table has their combinations, up to so many.
_MOST_CELLS = 1_000_000


def combination(records: Sequence[Record], given: pl.DataFrame | None = None) -> Record:
    """`given` are cells with all the keys, their `n`, `weight` and `observed` cost, if known."""
    parts = tuple(part for record in records for part in record.parts or (record,))
    by = max((part.by for part in parts), key=len)
    if any(not set(part.by) <= set(by) for part in parts):
        raise ValueError(
            f"One fit must have all the `by` columns, and they have {[part.by for part in parts]}."
        )
    keys = list(dict.fromkeys(key for part in parts for key in part.keys if key not in by))
    covering = [part for part in parts if {*part.by, *part.keys} == {*by, *keys}]
    frequency = weighted_by_exposure(parts)
    lead = frequency if any(part is frequency for part in covering) else None
    known = given if lead is None else lead.table
    cells = _joined(parts) if known is None else known
    rows = side_by_side([cells[name] for name in by + keys])
    # A frame without columns has no rows to predict.
    asked = rows if rows.width else pl.DataFrame({"row": [0]})

    unknown = pl.repeat(None, cells.height, dtype=pl.Float64, eager=True)
    n, weight = (unknown, unknown) if known is None else (known["n"], known["weight"])
    estimate = math.prod(
        (part.table["estimate"] if part is lead else _estimates(part, asked) for part in parts),
        start=unknown.fill_null(1.0),
    )
    observed = unknown
    severity = severity_of(frequency, parts)
    same_cells = any(part is severity and counts_agree(frequency, part) for part in covering)
    if given is not None and given.height == cells.height:
        observed = given["observed"]
    elif lead is not None and severity is not None and same_cells:
        sizes = _looked_up(severity, asked, "observed")
        observed = lead.table["observed"] * sizes.zip_with(
            lead.table["observed"] != 0, lead.table["observed"]
        )
    # Another part's mean over a cell is by its own weights, so it does not give the premium.
    exact = not any(_varies_in_cells(part) for part in parts if part is not lead)
    totals = balance(
        [rows[name] for name in by], weight, unknown, weight * estimate if exact else unknown
    )
    if severity is not None and set(severity.by) == set(by):
        totals = totals.with_columns(loss=_losses(severity, totals, by))
    else:
        totals = totals.with_columns(loss=pl.lit(None, pl.Float64))
    totals = totals.with_columns(
        ratio=(pl.col("premium") / pl.col("loss")).fill_nan(None),
        weight=pl.when(known is not None).then("weight"),
    )

    values = {"n": n, "weight": weight, "observed": observed, "estimate": estimate}
    kept = [part.warnings for part in parts if part.warnings is not None]
    record = Record(
        model="combine",
        title="Combined rates",
        arguments={},
        assumptions=[],
        by=by,
        keys=keys,
        data=frequency.data,
        warnings=[message for each in kept for message in each] if kept else None,
        origin=parts[0].origin
        | {"version": __version__, "date": datetime.date.today().isoformat()},
        never_negative=all(part.never_negative for part in parts),
        balance=totals,
        table=side_by_side([*rows, *pl.DataFrame(values)]),
        parameters=_parameters(parts, by),
        levels={},
        predictor=Predictor((), "product"),
        parts=parts,
    )
    if all(each.indicated is None for each in records):
        return record
    return replace(
        record, indicated=combination([each.indicated or each for each in records], given)
    )


def _varies_in_cells(part: Record) -> bool:
    predictor = part.predictor
    return predictor.base_rate is not None or any(term.times for term in predictor.terms)


def _joined(parts: Sequence[Record]) -> pl.DataFrame:
    names = list(dict.fromkeys(name for part in parts for name in part.by + part.keys))
    cells, *others = (
        pl.DataFrame({str(names.index(key)): part.table[key] for key in part.by + part.keys})
        for part in parts
    )
    for other in others:
        shared = [key for key in other.columns if key in cells]
        try:
            joined = (
                cells.lazy().join(other.lazy(), on=shared)
                if shared
                else cells.lazy().join(other.lazy(), how="cross")
            )
            cells = joined.head(_MOST_CELLS + 1).collect(engine="streaming")
        except pl.exceptions.SchemaError as error:
            raise DataError(
                f"A key has another dtype in each fit. Cast it before fitting. ({error})"
            ) from error
        cells = cells.clear() if cells.height > _MOST_CELLS else cells
    ordered = [str(index) for index in range(len(names))]
    return with_names(cells.select(ordered).sort(ordered), names)


def _losses(part: Record, portfolios: pl.DataFrame, by: list[str]) -> pl.Series:
    """The part's, for each of these portfolios. Its own may be others, or in another order."""
    if not by:
        return part.balance["loss"]
    known, asked = {}, []
    for index, (name, key) in enumerate(zip(by, portfolios, strict=False)):
        own = part.balance[:, part.by.index(name)].alias(name)
        known[str(index)], like = comparable(own, pl.lit(key), key.dtype)
        asked.append(like.alias(str(index)))
    losses = pl.DataFrame(known | {"loss": part.balance["loss"]})
    return pl.select(asked).join(losses, on=list(known), how="left", maintain_order="left")["loss"]


def _estimates(part: Record, rows: pl.DataFrame) -> pl.Series:
    """Its table's, or else its prediction where the keys are enough for one."""
    own, terms = _looked_up(part, rows, "estimate"), part.predictor.terms
    if part.predictor.base_rate is not None or any(
        term.times is not None and not term.along for term in terms
    ):
        return own
    at_centre = replace(part.predictor, terms=tuple(term for term in terms if term.times is None))
    return own.fill_null(_predicted(replace(part, predictor=at_centre), rows))


def _looked_up(part: Record, rows: pl.DataFrame, column: str) -> pl.Series:
    lookup = side_by_side([part.table[name] for name in [*part.by, *part.keys, column]])
    return _predicted(replace(part, predictor=Predictor((Term((lookup,)),))), rows)


def _predicted(part: Record, rows: pl.DataFrame) -> pl.Series:
    return predict(part, rows.lazy(), "estimate", "ignore", say=lambda _: None).collect()[
        "estimate"
    ]


def _parameters(parts: Sequence[Record], by: list[str]) -> pl.DataFrame:
    tables = []
    for number, part in enumerate(parts, 1):
        own = with_names(part.parameters, [f"by_{by.index(name)}" for name in part.by])
        tables.append(
            own.with_columns(
                term=pl.concat_str(
                    pl.lit(part.name or f"fit {number}"), "term", separator=": ", ignore_nulls=True
                )
            )
        )
    keys = [f"by_{index}" for index in range(len(by))]
    return with_names(
        pl.concat(tables, how="diagonal_relaxed").select(*keys, "parameter", "term", "value"), by
    )
