"""A fit on disk. Every released format must stay readable: see docs/fits.md."""

import dataclasses

import polars as pl

from polars_cred.common.files import Manifest, PathLike, read_archive, write_archive
from polars_cred.results import format_1
from polars_cred.results.format_1 import Reader
from polars_cred.results.record import Predictor, Record, Term

FORMAT_VERSION = 2

_TABLES = ("table", "parameters", "balance")
_PLAIN = [
    field.name
    for field in dataclasses.fields(Record)
    if field.name not in (*_TABLES, "levels", "predictor", "design", "parts")
]
_TERM_FIELDS = [
    field.name for field in dataclasses.fields(Term) if field.name not in ("lookups", "along")
]


def write(record: Record, path: PathLike) -> None:
    write_archive(path, "fit", FORMAT_VERSION, *_contents(record))


def read(path: PathLike) -> Record:
    def build(manifest: Manifest, table: Reader) -> Record:
        if manifest["format_version"] == 1:
            manifest, table = format_1.migrated(manifest, table)
        return _build(manifest, table)

    return read_archive(path, "fit", FORMAT_VERSION, build)


def _contents(record: Record) -> tuple[Manifest, dict[str, pl.DataFrame]]:
    tables = {name: getattr(record, name) for name in _TABLES}
    tables |= {f"level_{index}": level for index, level in enumerate(record.levels.values())}
    terms = []
    for index, term in enumerate(record.predictor.terms):
        lookups = {f"lookup_{index}_{depth}": table for depth, table in enumerate(term.lookups)}
        along = {role: f"{role}_{index}" for role in term.along}
        tables |= lookups | {along[role]: table for role, table in term.along.items()}
        terms.append(
            {"lookups": list(lookups), "along": along} | {f: getattr(term, f) for f in _TERM_FIELDS}
        )
    manifest = {field: getattr(record, field) for field in _PLAIN}
    manifest["levels"] = list(record.levels)
    manifest["predictor"] = {
        "combine": record.predictor.combine,
        "terms": terms,
        "base_rate": record.predictor.base_rate,
    }
    manifest["design"] = record.design is not None
    tables |= {} if record.design is None else {"design": record.design}
    manifest["parts"] = []
    for index, part in enumerate(record.parts):
        own, its_tables = _contents(part)
        manifest["parts"].append(own)
        tables |= {f"part_{index}/{name}": table for name, table in its_tables.items()}
    return manifest, tables


def _build(manifest: Manifest, table: Reader) -> Record:
    terms = tuple(
        Term(
            **term
            | {
                "lookups": tuple(map(table, term["lookups"])),
                "along": {role: table(name) for role, name in term["along"].items()},
            }
        )
        for term in manifest["predictor"]["terms"]
    )
    fields: Manifest = {name: table(name) for name in _TABLES}
    return Record(
        **{field: manifest[field] for field in _PLAIN} | fields,
        levels={name: table(f"level_{index}") for index, name in enumerate(manifest["levels"])},
        predictor=Predictor(**manifest["predictor"] | {"terms": terms}),
        parts=tuple(
            _build(part, _within(f"part_{i}", table)) for i, part in enumerate(manifest["parts"])
        ),
        design=table("design") if manifest["design"] else None,
    )


def _within(folder: str, table: Reader) -> Reader:
    return lambda name: table(f"{folder}/{name}")
