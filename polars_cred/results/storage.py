"""A fit on disk. Every released format must stay readable: see docs/fits.md."""

import dataclasses
from collections.abc import Callable

import polars as pl

from polars_cred.common.files import Manifest, PathLike, read_archive, write_archive
from polars_cred.results.balance import balance
from polars_cred.results.record import Predictor, Record, Term

FORMAT_VERSION = 2
Reader = Callable[[str], pl.DataFrame]

_TABLES = ("table", "parameters", "balance")
_PLAIN = [
    field.name
    for field in dataclasses.fields(Record)
    if field.name not in (*_TABLES, "levels", "predictor")
]
_TERM_FIELDS = [field.name for field in dataclasses.fields(Term) if field.name != "lookups"]


def write(record: Record, path: PathLike) -> None:
    write_archive(path, "fit", FORMAT_VERSION, *_contents(record))


def read(path: PathLike) -> Record:
    def build(manifest: Manifest, table: Reader) -> Record:
        if manifest["format_version"] == 1:
            manifest, table = _from_format_1(manifest, table)
        return _build(manifest, table)

    return read_archive(path, "fit", FORMAT_VERSION, build)


def _contents(record: Record) -> tuple[Manifest, dict[str, pl.DataFrame]]:
    tables = {name: getattr(record, name) for name in _TABLES}
    tables |= {f"level_{index}": level for index, level in enumerate(record.levels.values())}
    terms = []
    for index, term in enumerate(record.predictor.terms):
        lookups = {f"lookup_{index}_{depth}": table for depth, table in enumerate(term.lookups)}
        tables |= lookups
        terms.append({"lookups": list(lookups)} | {f: getattr(term, f) for f in _TERM_FIELDS})
    manifest = {field: getattr(record, field) for field in _PLAIN}
    manifest["levels"] = list(record.levels)
    manifest["predictor"] = {"combine": record.predictor.combine, "terms": terms}
    return manifest, tables


def _build(manifest: Manifest, table: Reader) -> Record:
    terms = tuple(
        Term(**term | {"lookups": tuple(map(table, term["lookups"]))})
        for term in manifest["predictor"]["terms"]
    )
    fields: Manifest = {name: table(name) for name in _TABLES}
    return Record(
        **{field: manifest[field] for field in _PLAIN} | fields,
        levels={name: table(f"level_{index}") for index, name in enumerate(manifest["levels"])},
        predictor=Predictor(terms, manifest["predictor"]["combine"]),
    )


def _from_format_1(manifest: Manifest, table: Reader) -> tuple[Manifest, Reader]:
    """Work out from the table what format 2 keeps. The warnings and the date were not kept."""
    rows = table("table")
    weight, observed = rows["weight"], rows["observed"]
    premium = weight * rows["estimate"]
    # A trend's table is not priced at each risk's own periods, and a tail shape is no premium.
    if manifest["model"] == "Hachemeister" or "Pareto" in manifest["arguments"].get("prior", ""):
        premium = premium.clear(rows.height)
    made = {
        "table": rows,
        "balance": balance(
            [rows[name] for name in manifest["by"]], weight, weight * observed, premium
        ),
    }
    if manifest["model"] in ("Additive", "Multiplicative", "MarginalTotals"):
        for term, name in zip(manifest["predictor"]["terms"][1:], manifest["levels"], strict=False):
            term["factor"] = name
    added: Manifest = {"warnings": None, "origin": {}, "never_negative": not (observed < 0).any()}
    return manifest | added, lambda name: made[name] if name in made else table(name)
