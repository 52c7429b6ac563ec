"""A fit on disk. Every released format must stay readable: see docs/fits.md."""

import dataclasses

import polars as pl

from polars_cred.common.files import Manifest, PathLike, read_archive, write_archive
from polars_cred.results import format_1, format_2
from polars_cred.results.format_1 import Reader
from polars_cred.results.record import Predictor, Record, Term

FORMAT_VERSION = 3

_TABLES = ("table", "parameters", "balance")
_PLAIN = [
    field.name
    for field in dataclasses.fields(Record)
    if field.name not in (*_TABLES, "levels", "predictor", "design", "parts", "indicated")
]
# A term's mappings from roles to tables.
_ROLES = ("along", "prior", "tables")
_TERM_FIELDS = [
    field.name for field in dataclasses.fields(Term) if field.name not in ("lookups", *_ROLES)
]


def write(record: Record, path: PathLike) -> None:
    write_archive(path, "fit", FORMAT_VERSION, *_contents(record))


def read(path: PathLike) -> Record:
    def build(manifest: Manifest, table: Reader) -> Record:
        if manifest["format_version"] == 1:
            manifest, table = format_1.migrated(manifest, table)
        return _build(manifest, table, manifest["format_version"])

    return read_archive(path, "fit", FORMAT_VERSION, build)


def _contents(record: Record) -> tuple[Manifest, dict[str, pl.DataFrame]]:
    tables = {name: getattr(record, name) for name in _TABLES}
    tables |= {f"level_{index}": level for index, level in enumerate(record.levels.values())}
    terms = []
    for index, term in enumerate(record.predictor.terms):
        lookups = {f"lookup_{index}_{depth}": table for depth, table in enumerate(term.lookups)}
        tables |= lookups
        entry = {"lookups": list(lookups)} | {f: getattr(term, f) for f in _TERM_FIELDS}
        for field in _ROLES:
            entry[field] = {role: f"{field}_{index}_{role}" for role in getattr(term, field)}
            tables |= {entry[field][role]: each for role, each in getattr(term, field).items()}
        terms.append(entry)
    manifest = {field: getattr(record, field) for field in _PLAIN}
    manifest["levels"] = list(record.levels)
    manifest["predictor"] = {
        "combine": record.predictor.combine,
        "terms": terms,
        "base_rate": record.predictor.base_rate,
    }
    manifest["design"] = record.design is not None
    tables |= {} if record.design is None else {"design": record.design}

    def inner(folder: str, other: Record) -> Manifest:
        own, its_tables = _contents(other)
        tables.update({f"{folder}/{name}": table for name, table in its_tables.items()})
        return own

    manifest["parts"] = [inner(f"part_{index}", part) for index, part in enumerate(record.parts)]
    manifest["indicated"] = record.indicated and inner("indicated", record.indicated)
    return manifest, tables


def _build(manifest: Manifest, table: Reader, version: int) -> Record:
    if version < 3:
        manifest, table = format_2.migrated(manifest, table)
    terms = tuple(
        Term(
            **term
            | {"lookups": tuple(map(table, term["lookups"]))}
            | {field: {role: table(n) for role, n in term[field].items()} for field in _ROLES}
        )
        for term in manifest["predictor"]["terms"]
    )

    def inner(folder: str, other: Manifest) -> Record:
        return _build(other, lambda name: table(f"{folder}/{name}"), version)

    fields: Manifest = {name: table(name) for name in _TABLES}
    return Record(
        **{field: manifest[field] for field in _PLAIN} | fields,
        levels={name: table(f"level_{index}") for index, name in enumerate(manifest["levels"])},
        predictor=Predictor(**manifest["predictor"] | {"terms": terms}),
        design=table("design") if manifest["design"] else None,
        parts=tuple(inner(f"part_{index}", part) for index, part in enumerate(manifest["parts"])),
        indicated=manifest["indicated"] and inner("indicated", manifest["indicated"]),
    )
