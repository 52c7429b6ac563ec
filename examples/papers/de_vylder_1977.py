"""De Vylder (1977), section 4.4: the excess error r over Bühlmann-Straub, for equal z."""

import polars as pl

import polars_cred as cred

# z, cells in the row, cells in the column, cells in all, and r as printed.
PRINTED = [
    (0.1, 10, 10, 100, 0.05),
    (0.5, 10, 10, 100, 0.03),
    (0.9, 10, 10, 100, 0.004),
    (0.1, 5, 10, 50, 0.04),
    (0.5, 5, 10, 50, 0.03),
    (0.9, 5, 10, 50, 0.005),
    (0.1, 2, 10, 20, 0.02),
    (0.5, 2, 10, 20, 0.03),
    (0.9, 2, 10, 20, 0.004),
    (0.1, 2, 100, 1000, 0.03),
    (0.1, 2, 2, 1000, 0.03),
    (0.1, 500, 500, 1000, 0.0007),
]


def excess_error(z: float, in_row: int, in_column: int, in_all: int) -> float:
    cells = [(0, j) for j in range(in_row)] + [(i, 0) for i in range(1, in_column)]
    cells += [(1, j) for j in range(1, 1 + in_all - len(cells))]
    table = pl.DataFrame(cells, schema=["row", "column"], orient="row").with_columns(x=1.0)
    model = cred.DeVylder("row", "column", ratio="x", within_variance=1 - z, between_variance=z)
    return model.estimate(table)["r"][0]


def section_4_4() -> pl.DataFrame:
    rows = [(*row, excess_error(*row[:4])) for row in PRINTED]
    return pl.DataFrame(rows, schema=["z", "m", "n", "k", "printed", "recomputed"], orient="row")


if __name__ == "__main__":
    with pl.Config(tbl_rows=-1):
        print(section_4_4())
