"""A fit of format 3 as one of format 4, in which each kind of term has its own fields.

In format 3 every term had the same fields, and its kind showed in which of them were filled.
"""

import polars as pl

from polars_cred.common.files import Manifest, TableReader

_ORDERED = ("smooth", "increasing", "decreasing")


def migrated(manifest: Manifest, table: TableReader) -> tuple[Manifest, TableReader]:
    """Not its parts, which are migrated in their turn."""
    predictor, warnings = manifest["predictor"], manifest["warnings"]
    levels = {name: f"level_{index}" for index, name in enumerate(manifest["levels"])}
    is_tariff = any(term["kind"] for term in predictor["terms"])
    tables = {name: name for name in ("table", "parameters", "balance")}
    if manifest["design"]:
        tables["cells" if is_tariff else "observed_points"] = "design"
    terms = [
        _tariff_term(term, manifest, levels, table) if term["kind"] else _lookup(term)
        for term in predictor["terms"]
    ]
    changed = {
        "tables": tables,
        "levels": {} if is_tariff else levels,
        "terms": terms,
        "multiplies": predictor["combine"] == "product",
        "base_rate": predictor["base_rate"],
        "diagnostics": warnings and [{"problem": text} for text in warnings],
        "estimates_rates": "Pareto" not in manifest["arguments"].get("prior", ""),
        "roles": None,
        "cell_sums": None,
        "cell_counts": None,
        "effect_columns": [],
    }
    priors = {term["prior"].get("levels") for term in predictor["terms"]}

    def with_pulls(name: str) -> pl.DataFrame:
        """A prior that was rebuilt from format 2 has no `pull`."""
        frame = table(name)
        return frame.with_columns(pull=0.0) if name in priors and "pull" not in frame else frame

    return manifest | changed, with_pulls


def _lookup(term: Manifest) -> Manifest:
    kind, values, tables = "lookup", {"default": term["default"]}, {"lookups": term["lookups"]}
    if along := term["along"]:
        kind = "drift"
        values |= {"period": term["times"], "is_date": term["times_is_date"]}
        tables |= {
            "last_period": along["origin"],
            "step": along["step"],
            "log_rho": along["growth"],
        }
    elif term["times"] is not None:
        kind = "risk slope"
        values |= {"regressor": term["times"], "is_date": term["times_is_date"]}
    return {"kind": kind, "values": values, "tables": tables}


def _tariff_term(
    term: Manifest, manifest: Manifest, levels: dict[str, str], table: TableReader
) -> Manifest:
    kind, name, prior, predictor = term["kind"], term["name"], term["prior"], manifest["predictor"]
    values = {"name": name, "multiplies": predictor["combine"] == "product"}
    if kind == "slope":
        slope = term["lookups"][0] if term["lookups"] else term["along"]["growth"]
        tables = {"slope": slope, "barycentre": term["along"]["origin"]}
        return {
            "kind": kind,
            "values": values | {"is_date": term["times_is_date"]},
            "tables": tables,
        }

    columns = table(levels[name]).columns
    values["columns"] = columns[len(manifest["by"]) : columns.index("n")]
    fields = {"levels": "level_priors", "portfolios": "variances", "pairs": "pairs"}
    tables = {"levels": levels[name]} | {fields[role]: each for role, each in prior.items()}
    if kind == "interaction":
        ordered = [each["name"] for each in predictor["terms"] if each["kind"] in _ORDERED]
        values["ordered"] = [column in ordered for column in values["columns"]]
        tables["bands"] = [term["tables"]["first"], term["tables"]["second"]]
    else:
        tables["lookup"] = term["lookups"][0]
    if kind in _ORDERED:
        kind, values["monotone"] = "smooth", None if kind == "smooth" else kind
    return {"kind": kind, "values": values, "tables": tables}
