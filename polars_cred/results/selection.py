"""Relativities that an actuary selects in place of the indicated ones. See docs/fits.md."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from polars_cred.common import arguments
from polars_cred.common.frames import side_by_side
from polars_cred.errors import DataError
from polars_cred.results import repricing
from polars_cred.results.combination import combination
from polars_cred.results.labels import as_text, rows_in
from polars_cred.results.matching import plain_number
from polars_cred.results.mismatches import broken_monotony
from polars_cred.results.record import Record
from polars_cred.results.relativities import Base, Filing, filings, frequency_first, multiplies
from polars_cred.results.repricing import Change

# A spreadsheet keeps 15 digits, so a relativity this close to the fit's was not edited.
_SAME = 1e-12


def selection(
    record: Record, selected: pl.DataFrame, base: Base, premium: float | None
) -> tuple[Record, list[str]]:
    """The new fit, and what is newly doubtful about it."""
    parts, multiply = frequency_first(record), multiplies(record)
    found = filings(record, base, with_errors=False)
    changes: list[dict[tuple[str, int, int], float]] = [{} for _ in parts]
    for filing, rows in zip(found, _matched(record, found, selected), strict=True):
        for index, change in _changes(filing, rows, multiply):
            place = _portfolio(parts[index], record, filing)
            before = changes[index].setdefault((change.name, place, change.row), change.value)
            if not np.isclose(before, change.value, rtol=1e-9, atol=0):
                raise DataError(
                    f"{change.name!r} is in a part that all portfolios share, so its selections "
                    "must be the same in each."
                )
    new = [repricing.changed(part, own) for part, own in zip(parts, changes, strict=True)]

    def joined(new: list[Record]) -> Record:
        if not record.parts:
            return new[0]
        order = [new[[each is part for each in parts].index(True)] for part in record.parts]
        return combination(order, record.table if record.table["weight"].count() else None)

    target = record.balance["premium"]
    if target.count():
        target = target if premium is None else target * premium / target.sum()
        lead = [part.by for part in parts].index(record.by)
        new[lead] = repricing.moved(new[lead], joined(new).balance, target)
    elif premium is None:
        new = [
            repricing.moved(n, n.balance, o.balance["premium"])
            for n, o in zip(new, parts, strict=True)
        ]
    else:
        raise ValueError(
            "This product's premium is not known, so it cannot be set. Combine the models and fit "
            "them from one frame, and keep base rates and regressors in the frequency."
        )
    result, known = joined(new), list(broken_monotony(record))
    doubts = list(broken_monotony(result))
    warnings = [text for text in record.warnings or () if text not in known] + doubts
    kept = None if record.warnings is None and not doubts else warnings
    return replace(result, indicated=record.indicated or record, warnings=kept), doubts


def _matched(record: Record, found: list[Filing], selected: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """For each portfolio, the rows of its table that are selected, with their `selected` value."""
    arguments.require_columns(["factor", "level", "relativity"], selected.columns)
    if not (selected["relativity"].dtype.is_numeric() or selected["relativity"].dtype == pl.Null):
        raise DataError(
            f"`relativity` is {selected['relativity'].dtype}, where numbers are needed."
        )
    by = [name for name in record.by if name in selected]
    asked = pl.DataFrame(
        {f"by_{record.by.index(name)}": as_text(selected[name]) for name in by}
        | {name: as_text(selected[name]) for name in ("factor", "level")}
        | {"selected": selected["relativity"].cast(pl.Float64)}
    ).with_row_index("asked")
    value, least = pl.col("selected"), 0 if multiplies(record) else -np.inf
    used, matches = np.zeros(asked.height, dtype=bool), []
    bases: dict[tuple[str, ...], str] = {}
    for filing in found:
        keys = {name: as_text(filing.keys[name]).item() for name in asked.columns[1:-3]}
        own = asked.filter(pl.lit(True), **keys).select("asked", "factor", "level", "selected")
        table = filing.table.with_row_index("row")
        rows = own.join(table, on=["factor", "level"])
        # A spreadsheet turns the level 007, or 7.0, into the number 7.
        number = plain_number(pl.col("level")).alias("number")
        distinct = table.with_columns(number).unique(["factor", "number"], keep="none")
        rest = own.join(rows, on="asked", how="anti").with_columns(number).drop("level")
        rows = pl.concat([rows, rest.join(distinct, on=["factor", "number"])], how="diagonal")
        used[rows["asked"]] = True
        for part, own_bases in zip(filing.parts, filing.bases, strict=True):
            for name in set(rows["factor"]) & own_bases.keys() & part.factors.keys():
                level = part.factors[name].table["level"][own_bases[name]]
                if bases.setdefault((name, *keys.values()), level) != level:
                    raise DataError(
                        f"The portfolios have different base levels of {name!r}, so one relativity "
                        f"would mean different things. Pass base={{{name!r}: {level!r}}}, or give "
                        "the `by` columns."
                    )
        _refuse(
            rows.filter(value.n_unique().over("row") > 1), "is selected twice, with other values"
        )
        edited = ~value.is_close(pl.col("relativity"), rel_tol=_SAME).fill_null(False)
        rows = rows.unique("row").filter(edited).sort("row")
        fine = (value.is_finite() & (value > least)).fill_null(False)
        _refuse(rows.filter(~fine), f"needs a {'positive' if least == 0 else 'finite'} relativity")
        matches.append(rows)
    if not used.all():
        factor, level = asked.filter(~used).select("factor", "level").row(0)
        table = pl.concat(each.table.select("factor", "level") for each in found)
        arguments.choice("factor", factor, table["factor"].unique(maintain_order=True).to_list())
        nearest = arguments.nearest(str(level), table.filter(factor=factor)["level"].head(5_000))
        where = " in that portfolio" * bool(by)
        raise DataError(f"The factor {factor!r} has no level {level!r}{where}.{nearest}")
    yield from matches


def _refuse(rows: pl.DataFrame, what: str) -> None:
    if rows.height:
        factor, level, value = rows.select("factor", "level", "selected").row(0)
        raise DataError(f"The level {level!r} of {factor!r} {what}. It has {value}.")


def _changes(filing: Filing, rows: pl.DataFrame, multiply: bool) -> Iterator[tuple[int, Change]]:
    """Each selection falls to the first part that has the level, or to one that prices it at 0."""
    join, remove = (np.multiply, np.divide) if multiply else (np.add, np.subtract)
    for (name, is_slope), own in rows.group_by(
        "factor", pl.col("slope").is_not_null(), maintain_order=True
    ):
        if is_slope:
            index = next(i for i, part in enumerate(filing.parts) if name in part.slopes)
            new, slope, unit = own.select("selected", "slope", "unit").row(0)
            change = (np.log(new) if multiply else new) / unit - slope
            yield (
                index,
                Change(name, repricing.SLOPE, filing.parts[index].slopes[name].value + change),
            )
            continue
        having = [i for i, part in enumerate(filing.parts) if name in part.factors]
        factors = [filing.parts[index].factors[name] for index in having]
        places = np.array([rows_in([each.table["level"]], own) for each in factors])
        effects = np.array(
            [f.table["effect"].to_numpy()[at] for f, at in zip(factors, places, strict=True)]
        )
        at_base = join.reduce(
            [f.table["effect"][filing.bases[i][name]] for f, i in zip(factors, having, strict=True)]
        )
        is_own = places < np.array([[each.fitted] for each in factors])
        for column, wanted in enumerate(join(own["selected"].to_numpy(), at_base)):
            zeros = np.flatnonzero((effects[:, column] == 0) & multiply)
            takers = zeros if len(zeros) else [is_own[:, column].argmax()]
            others = join.reduce(np.delete(effects[:, column], takers))
            for rank, part in enumerate(takers):
                value = 1.0 if rank else float(remove(wanted, others))
                yield (
                    having[part],
                    Change(str(factors[part].term.name), int(places[part, column]), value),
                )


def _portfolio(part: Record, record: Record, filing: Filing) -> int:
    """The place among a part's portfolios of one of the product's."""
    if not part.by:
        return 0
    keys = [as_text(key).alias(name) for key, name in zip(part.balance, part.by, strict=False)]
    asked = [as_text(key).alias(name) for key, name in zip(filing.keys, record.by, strict=True)]
    return int(rows_in(keys, side_by_side(asked))[0])
