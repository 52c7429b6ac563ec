"""Price a portfolio from Parquet with Bühlmann-Straub: Hachemeister's, or your own."""

import argparse
import sys
import tempfile
from pathlib import Path

import polars as pl

import polars_cred as cred


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="a Parquet file, folder or glob")
    parser.add_argument("--risk", nargs="+", help="the column(s) that identify a risk")
    parser.add_argument("--loss", help="the total loss or claim count")
    parser.add_argument("--ratio", help="or: the loss per unit of weight")
    parser.add_argument("--weight", help="exposure, premium or claim count")
    parser.add_argument("--period", help="rows of one risk and period are summed")
    parser.add_argument("--by", nargs="+", help="independent portfolios")
    parser.add_argument("--on-invalid", choices=["raise", "drop"])
    options = {name: value for name, value in vars(parser.parse_args()).items() if value}
    file = options.pop("file", None)

    if file is None and options:
        parser.error("name the Parquet file that has these columns")
    if file is not None and ("risk" not in options or ("loss" in options) == ("ratio" in options)):
        parser.error("with a file, give --risk and one of --loss and --ratio")

    with tempfile.TemporaryDirectory() as folder:
        if file is None:
            file = Path(folder) / "hachemeister.parquet"
            cred.datasets.hachemeister().write_parquet(file)
            options = {"risk": "state", "ratio": "average_claim", "weight": "claims"}
        try:
            fit = cred.BuhlmannStraub(**options).fit(pl.scan_parquet(file))
        except (ValueError, OSError, pl.exceptions.PolarsError) as error:
            sys.exit(f"error: {error}")
    with pl.Config(tbl_cols=-1, tbl_width_chars=120):
        print(fit, fit.table, sep="\n\n")


if __name__ == "__main__":
    main()
