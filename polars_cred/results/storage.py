"""A fit on disk. Every released format must stay readable: see docs/fits.md."""

from collections.abc import Callable

import polars as pl

from polars_cred.common.files import Manifest, PathLike, read_archive, write_archive
from polars_cred.results.record import Predictor, Record, Term

FORMAT_VERSION = 1
_RECORD_FIELDS = ("model", "title", "arguments", "assumptions", "by", "keys", "data")
_TERM_FIELDS = ("default", "times", "times_is_date")


def write(record: Record, path: PathLike) -> None:
    tables = {"table": record.table, "parameters": record.parameters}
    tables |= {f"level_{index}": level for index, level in enumerate(record.levels.values())}
    terms = []
    for index, term in enumerate(record.predictor.terms):
        lookups = {f"lookup_{index}_{depth}": table for depth, table in enumerate(term.lookups)}
        tables |= lookups
        terms.append({"lookups": list(lookups)} | {f: getattr(term, f) for f in _TERM_FIELDS})
    manifest = {field: getattr(record, field) for field in _RECORD_FIELDS}
    manifest["levels"] = list(record.levels)
    manifest["predictor"] = {"combine": record.predictor.combine, "terms": terms}
    write_archive(path, "fit", FORMAT_VERSION, manifest, tables)


def read(path: PathLike) -> Record:
    return read_archive(path, "fit", FORMAT_VERSION, _build)


def _build(manifest: Manifest, table: Callable[[str], pl.DataFrame]) -> Record:
    terms = tuple(
        Term(tuple(map(table, term["lookups"])), **{field: term[field] for field in _TERM_FIELDS})
        for term in manifest["predictor"]["terms"]
    )
    return Record(
        **{field: manifest[field] for field in _RECORD_FIELDS},
        table=table("table"),
        parameters=table("parameters"),
        levels={name: table(f"level_{index}") for index, name in enumerate(manifest["levels"])},
        predictor=Predictor(terms, manifest["predictor"]["combine"]),
    )
