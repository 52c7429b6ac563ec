"""A fit of format 1 as one of format 2. Its warnings and its date were not kept."""

import polars as pl

from polars_cred.common.files import Manifest, TableReader
from polars_cred.results.balance import balance
from polars_cred.results.keys.labels import portfolio_of_rows


def migrated(manifest: Manifest, table: TableReader) -> tuple[Manifest, TableReader]:
    rows, model, predictor = table("table"), manifest["model"], manifest["predictor"]
    weight, observed = rows["weight"], rows["observed"]
    premium = weight * rows["estimate"]
    # A trend's table is not priced at each risk's own periods, and a tail shape is no premium.
    if model == "Hachemeister" or "Pareto" in manifest["arguments"].get("prior", ""):
        premium = premium.clear(rows.height)
    by = [rows[name] for name in manifest["by"]]
    made = {"table": rows, "balance": balance(by, weight, weight * observed, premium)}

    predictor["base_rate"] = None
    if not predictor["terms"][-1]["lookups"]:
        predictor["base_rate"] = predictor["terms"].pop()["default"]
    for term in predictor["terms"]:
        term["along"] = {}
    if is_tariff := model in ("Additive", "Multiplicative", "MarginalTotals"):
        for term, name in zip(predictor["terms"][1:], manifest["levels"], strict=True):
            term["factor"] = name
        made["design"] = _design(manifest, rows, table("parameters"))
    added: Manifest = {"warnings": None, "origin": {}, "design": is_tariff, "parts": []}
    added["never_negative"] = not (observed < 0).any()
    return manifest | added, lambda name: made[name] if name in made else table(name)


def _design(manifest: Manifest, rows: pl.DataFrame, parameters: pl.DataFrame) -> pl.DataFrame:
    """Marginal totals kept no dispersion, so its standard errors stay unknown."""
    working = rows["weight"]
    if manifest["predictor"]["combine"] == "product":
        power = float(manifest["arguments"].get("power", 1))
        working = working * rows["estimate"] ** (2 - power) * (rows["estimate"] > 0)
    noise = parameters["value"].filter(
        parameters["parameter"].is_in(["dispersion", "within_variance"])
    )
    portfolio = portfolio_of_rows(rows, len(manifest["by"]))
    dispersion = noise.gather(portfolio) if len(noise) else working.clear(rows.height)
    cells = pl.DataFrame(
        {"weight": rows["weight"], "working": working, "dispersion": dispersion}
    ).with_row_index("row")
    return cells.filter(pl.col("working") > 0)
