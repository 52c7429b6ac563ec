"""A fit on disk. Every released format must stay readable: see docs/fits.md."""

import dataclasses
from typing import Any

import polars as pl

from polars_cred.common.files import Manifest, PathLike, TableReader, read_archive, write_archive
from polars_cred.diagnostics import Diagnostic, Examples
from polars_cred.results.cell_sums import CellSums
from polars_cred.results.products.roles import decide_roles
from polars_cred.results.record import Predictor, Record, Roles
from polars_cred.results.saved import format_1, format_2, format_3
from polars_cred.results.terms.curves import KnottedCurve, SmoothFactor, SpatialFactor
from polars_cred.results.terms.factors import FixedFactor, ShrunkFactor
from polars_cred.results.terms.interaction import FittedInteraction, InterpolatedInteraction
from polars_cred.results.terms.lookups import Drift, Lookup, RiskSlope
from polars_cred.results.terms.slope import FittedSlope
from polars_cred.results.terms.term import FittedTerm

FORMAT_VERSION = 4

# From each format, counting from 1, to the next.
_MIGRATIONS = [format_1.migrated, format_2.migrated, format_3.migrated]
_TERM_CLASSES: tuple[type[FittedTerm], ...] = (
    Lookup, RiskSlope, Drift, FixedFactor, ShrunkFactor, SmoothFactor, SpatialFactor,
    KnottedCurve, FittedInteraction, InterpolatedInteraction, FittedSlope,
)  # fmt: skip
# The record's fields that JSON holds as they are, and those that are a frame or None.
_PLAIN = (
    "model", "title", "arguments", "assumptions", "by", "keys", "data", "origin", "name",
    "never_negative", "estimates_rates", "cell_counts", "effect_columns",
)  # fmt: skip
_FRAMES = ("table", "parameters", "balance", "cells", "lift", "observed_points")


def write(record: Record, path: PathLike) -> None:
    write_archive(path, "fit", FORMAT_VERSION, *_contents(record))


def read(path: PathLike) -> Record:
    def build(manifest: Manifest, table: TableReader) -> Record:
        return _record(manifest, table, manifest["format_version"])

    return read_archive(path, "fit", FORMAT_VERSION, build)


def _contents(record: Record) -> tuple[Manifest, dict[str, pl.DataFrame]]:
    """The manifest, which refers to frames by name, and those frames."""
    tables: dict[str, pl.DataFrame] = {}

    def stored(name: str, value: pl.DataFrame | tuple[pl.DataFrame, ...]) -> str | list[Any]:
        if isinstance(value, tuple):
            return [stored(f"{name}_{index}", each) for index, each in enumerate(value)]
        tables[name] = value
        return name

    def term_entry(folder: str, term: FittedTerm) -> Manifest:
        entry: Manifest = {"kind": term.kind, "values": {}, "tables": {}}
        for field in dataclasses.fields(term):
            value = getattr(term, field.name)
            if isinstance(value[0] if isinstance(value, tuple) else value, pl.DataFrame):
                entry["tables"][field.name] = stored(f"{folder}/{field.name}", value)
            else:
                entry["values"][field.name] = value
        return entry

    def sums_entry(sums: CellSums) -> Manifest:
        pairs = [[i, j, stored(f"sums/pair_{i}_{j}", each)] for (i, j), each in sums.pairs.items()]
        levels = stored("sums/levels", sums.levels)
        return {
            "portfolios": stored("sums/portfolios", sums.portfolios),
            "levels": levels,
            "pairs": pairs,
        }

    def inner(folder: str, other: Record) -> Manifest:
        manifest, its_tables = _contents(other)
        tables.update({f"{folder}/{name}": table for name, table in its_tables.items()})
        return manifest

    frames = {name: getattr(record, name) for name in _FRAMES}
    levels, predictor = record.other_levels.items(), record.predictor
    manifest = {name: getattr(record, name) for name in _PLAIN} | {
        "tables": {name: stored(name, each) for name, each in frames.items() if each is not None},
        "levels": {name: stored(f"level_{i}", each) for i, (name, each) in enumerate(levels)},
        "terms": [term_entry(f"term_{i}", term) for i, term in enumerate(predictor.terms)],
        "multiplies": predictor.multiplies,
        "base_rate": predictor.base_rate,
        "diagnostics": None
        if record.diagnostics is None
        else [dataclasses.asdict(each) for each in record.diagnostics],
        "parts": [inner(f"part_{index}", part) for index, part in enumerate(record.parts)],
        "roles": record.roles,
        "cell_sums": record.cell_sums and sums_entry(record.cell_sums),
        "indicated": record.indicated and inner("indicated", record.indicated),
    }
    return manifest, tables


def _record(manifest: Manifest, table: TableReader, version: int) -> Record:
    for migrated in _MIGRATIONS[version - 1 :]:
        manifest, table = migrated(manifest, table)

    def inner(folder: str, other: Manifest) -> Record:
        return _record(other, lambda name: table(f"{folder}/{name}"), version)

    parts = tuple(inner(f"part_{index}", part) for index, part in enumerate(manifest["parts"]))
    terms = tuple(_term(entry, table) for entry in manifest["terms"])
    fields = {name: manifest[name] for name in _PLAIN}
    fields |= {field: table(name) for field, name in manifest["tables"].items()}
    return Record(
        **fields,
        other_levels={level: table(name) for level, name in manifest["levels"].items()},
        predictor=Predictor(terms, manifest["multiplies"], manifest["base_rate"]),
        diagnostics=manifest["diagnostics"] and list(map(_diagnostic, manifest["diagnostics"])),
        parts=parts,
        cell_sums=manifest["cell_sums"] and _cell_sums(manifest["cell_sums"], table),
        # Before format 4, a product did not keep its roles.
        roles=Roles(*manifest["roles"]) if manifest["roles"] else decide_roles(parts),
        indicated=manifest["indicated"] and inner("indicated", manifest["indicated"]),
    )


def _term(entry: Manifest, table: TableReader) -> FittedTerm:
    term_class = {each.kind: each for each in _TERM_CLASSES}[entry["kind"]]
    fields = {name: _with_tuples(value) for name, value in entry["values"].items()}
    for field, name in entry["tables"].items():
        fields[field] = table(name) if isinstance(name, str) else tuple(map(table, name))
    return term_class(**fields)


def _cell_sums(entry: Manifest, table: TableReader) -> CellSums:
    pairs = {(first, second): table(name) for first, second, name in entry["pairs"]}
    return CellSums(table(entry["portfolios"]), tuple(map(table, entry["levels"])), pairs)


def _diagnostic(entry: Manifest) -> Diagnostic:
    fields = {name: _with_tuples(value) for name, value in entry.items()}
    for name in fields.keys() & {"rows", "portfolios"}:
        fields[name] = Examples(*fields[name])
    return Diagnostic(**fields)


def _with_tuples(value: Any) -> Any:
    """JSON turns tuples into lists."""
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value
