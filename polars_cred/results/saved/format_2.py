"""A fit of format 2 as one of format 3, in which a tariff's terms have a kind and a prior."""

import ast

import numpy as np
import polars as pl

from polars_cred.common.files import Manifest, TableReader
from polars_cred.numerics.segments import ratio
from polars_cred.results.keys.labels import rows_in


def migrated(manifest: Manifest, table: TableReader) -> tuple[Manifest, TableReader]:
    """Not its parts, which are migrated in their turn."""
    terms, made = manifest["predictor"]["terms"], {}
    is_tariff = any(term.get("factor") is not None for term in terms)
    for index, term in enumerate(terms):
        name = term.pop("factor", None)
        term |= {"kind": None, "name": name, "prior": {}, "tables": {}}
        if is_tariff and term["times"] is not None:
            term |= {"kind": "slope", "name": term["times"]}
        elif name is not None and _is_fixed(name, manifest):
            term["kind"] = "fixed"
        elif name is not None:
            level = table(f"level_{manifest['levels'].index(name)}")
            made[f"prior_{index}"] = _prior(level, len(manifest["by"]), table)
            term |= {"kind": "shrunk", "prior": {"levels": f"prior_{index}"}}
    added = {"name": None, "indicated": None}
    return manifest | added, lambda name: made[name] if name in made else table(name)


def _is_fixed(name: str, manifest: Manifest) -> bool:
    fixed = ast.literal_eval(manifest["arguments"].get("fixed", "()"))
    listed = [fixed] if isinstance(fixed, str) else fixed
    names = [each if isinstance(each, str) else ":".join(each) for each in listed]
    return name in names or manifest["model"] == "MarginalTotals"


def _prior(level: pl.DataFrame, width: int, table: TableReader) -> pl.DataFrame:
    """From z, which is W/(W + 1/variance) for a level whose data has the precision W."""
    cells, keys = table("design"), level.get_columns()[: level.columns.index("n")]
    codes = rows_in(keys, table("table"))[cells["row"].to_numpy()]
    total = np.bincount(codes, cells["dispersion"].to_numpy(), level.height)
    noise = ratio(total, np.bincount(codes, minlength=level.height))
    working, z = np.bincount(codes, cells["working"], level.height), level["z"].to_numpy()
    variance = np.where(z < 1, ratio(z * noise, working * (1 - z)), np.inf)
    by = {str(index): key for index, key in enumerate(keys[:width])}
    found = pl.DataFrame(by | {"known": np.where(working > 0, variance, np.nan)}).fill_nan(None)
    # A level without weight has the variance of a typical one.
    typical = pl.median("known").over(list(by)) if by else pl.median("known")
    return found.select(variance=pl.coalesce("known", typical, 0.0))
