"""Which rows the reader takes for the header, for totals and for another table."""

import datetime
import gzip

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from support import quietly

import polars_cred as cred


@pytest.fixture
def read(tmp_path):
    def read(content, name="experience.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cred.read_experience(tmp_path / name, **options)

    return read


def claim_list(seed, size):
    random = np.random.default_rng(seed)
    kinds = random.choice(["Glass", "Total Loss", "All Risks", "Collision"], size)
    claims = pl.DataFrame(
        {
            "kind": kinds,
            "cars": random.integers(1, 4, size),
            "injured": random.integers(0, 3, size),
            "paid": random.integers(500, 40_000, size),
        }
    )
    if seed % 2:
        claims = claims.with_columns(kind=pl.format("{} no. {}", "kind", pl.int_range(size)))
    return claims


@pytest.mark.parametrize("size", [8, 40, 400])
def test_claims_that_add_up_by_chance_stay(read, size):
    for seed in range(8):
        claims = claim_list(seed, size)
        with quietly():
            assert read(claims.write_csv()).rows() == claims.rows()


def test_a_true_total_is_found_among_total_losses(read):
    claims = claim_list(0, 60)
    sums = ",".join(str(sum(claims[name])) for name in claims.columns[1:])
    with quietly():
        assert read(f"{claims.write_csv()}Total of claims,{sums}\n").rows() == claims.rows()


def test_total_losses_without_a_repair_cost_stay(read):
    text = "kind,paid,repair\nGlass,310,300\nTotal Loss,9000,\nDent,820,790\nTotal Loss,7400,\n"
    with pytest.warns(cred.CredibilityWarning, match="Kept as data"):
        assert read(text + "Dent,55,50\n")["paid"].to_list() == [310, 9000, 820, 7400, 55]


@pytest.mark.parametrize("rows", [3, 70])
@pytest.mark.parametrize(
    "between",
    [
        "\nzone,premium,tax",
        ",,\nWomen,,\nage,lives,deaths",
        "\nPart 2,,\n\nage,lapses,",
        "\nage,1,",
    ],
)
def test_a_second_table_is_refused(read, rows, between):
    body = "".join(f"{20 + n},{900 - 7 * n},{n % 5}\n" for n in range(rows))
    for options in [{}, {"header_row": 1}]:
        with pytest.raises(cred.DataError, match="one table to a sheet"):
            read(f"age,lives,deaths\n{body}{between}\n{body}", **options)


def test_gaps_and_page_headers_start_no_table(read):
    with pytest.warns(cred.CredibilityWarning, match="repeating the header"):
        table = read("fleet,x,w\na,1,2\n\nb,n/a,n/a\nc,5,9\n\nfleet,x,w\nd,4,1\n")
    assert table["fleet"].to_list() == ["a", "b", "c", "d"]


def test_short_names_under_a_title_are_no_units(read):
    text = "Fire losses,by year\nt,L\n1,52.5\n2,17.5\n"
    with pytest.raises(cred.DataError, match="`header_row`"):
        read(text)
    assert read(text, header_row=2).columns == ["t", "L"]
    assert read("Fire losses,by year,\nt,L,n\n1,52.5,4\n2,17.5,9\n").columns == ["t", "L", "n"]
    with pytest.warns(cred.CredibilityWarning, match="of units"):
        assert read("term,loss\nyears,EUR\n1,52.5\n2,17.5\n").columns == ["term", "loss"]


@pytest.mark.parametrize(
    "header",
    [
        ",Fire,,Theft,\nzone,n,paid,n,paid",
        ",Fire,,Theft\nzone,n,paid,n,paid",
        "zone,Fire,,Theft,\n,n,paid,n,paid",
        ",Fire,Fire,Theft,Theft\nzone,n,paid,n,paid",
    ],
)
def test_a_header_of_two_rows(read, header):
    text = f"{header}\nA,3,700,1,90\nB,5,810,2,45\n"
    table = read(text, header_row=[1, 2])
    assert table.columns == ["zone", "Fire n", "Fire paid", "Theft n", "Theft paid"]
    assert table.rows() == [("A", 3, 700, 1, 90), ("B", 5, 810, 2, 45)]
    with pytest.raises(cred.DataError, match=r"header_row=\[1, 2\]"):
        read(text)


def test_merged_cells_over_years_end_at_an_empty_column(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "Report")
        sheet.merge_range("B3:C3", "paid")
        sheet.write_row("A4", ["zone", 2023, 2024, None, "cars"])
        sheet.write_row("A5", ["A", 5, 8, None, 40])
    table = cred.read_experience(tmp_path / "a.xlsx", header_row=(3, 4))
    assert table.rows(named=True) == [{"zone": "A", "paid 2023": 5, "paid 2024": 8, "cars": 40}]


@pytest.mark.parametrize(
    ("lines", "message"),
    [([], "top down"), ([2, 1], "top down"), ([1, 3], "between"), ([1, 9], "past"), ("1", "whole")],
)
def test_header_rows_that_are_refused(read, lines, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read("a,b\nc,d\n1,2\n3,5\n", header_row=lines)


def test_spaces_do_not_show_which_columns_a_group_has(read):
    with pytest.raises(cred.DataError, match="belong together"):
        read("     Fire\nzone  n  paid\nA  3  700\nB  5  810\n", header_row=[1, 2])


def test_repeated_names_become_distinct(read):
    with pytest.warns(cred.CredibilityWarning, match="'q_3', 'q_4'"):
        table = read("q,q,q_2,q\n5,1,7,2\n")
    assert table.rows(named=True) == [{"q": 5, "q_3": 1, "q_2": 7, "q_4": 2}]


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("a.sas7bdat", bytes(300), "SAS"),
        ("a.dta", b"<stata_dta><header>\0", "Stata"),
        ("a.sav", b"$FL2\0", "SPSS"),
        ("a.RData", gzip.compress(b"RDX3\n", mtime=0), "an R data"),
    ],
    ids=range(4),
)
def test_statistical_files_are_named(read, name, content, kind):
    with pytest.raises(cred.DataError, match=f"{kind}.*CSV"):
        read(content, name)
    assert read("risk,x\na,1\n", name).rows() == [("a", 1)]


def test_lines_of_many_fields(read):
    table = pl.DataFrame({f"c{n}": [n * n, 7] for n in range(300)})
    assert read(table.write_csv()).equals(table)


@pytest.mark.parametrize("date_1904", [False, True])
def test_times_of_day_in_either_calendar(tmp_path, date_1904):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx", {"date_1904": date_1904}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["at", "born"])
        sheet.write_column(1, 0, [0, 0.75], book.add_format({"num_format": "hh:mm"}))
        days = [datetime.date(1904, 1, 2), datetime.date(1980, 5, 17)]
        sheet.write_column(1, 1, days, book.add_format({"num_format": "yyyy-mm-dd"}))
    table = cred.read_experience(tmp_path / "a.xlsx")
    assert table["at"].to_list() == [datetime.timedelta(0), datetime.timedelta(hours=18)]
    assert table["born"].to_list() == days


def fleets(seed):
    """Groups of one to five years."""
    random = np.random.default_rng(seed)
    sizes = [3, 1, *random.integers(1, 6, 4)]
    keys = [(f"F{fleet}", 2020 + year) for fleet, size in enumerate(sizes) for year in range(size)]
    rows = pl.DataFrame(keys, ["fleet", "year"], orient="row")
    return rows.with_columns(
        cars=random.integers(10, 90, len(keys)), paid=random.integers(500, 90_000, len(keys))
    )


def with_sums(rows, key, label, *, on_top=False, complete=False):
    parts = []
    for (name,), part in rows.group_by(key, maintain_order=True):
        year = pl.max("year") if complete else pl.lit(None, pl.Int64)
        total = part.select(
            pl.lit(label.format(name)).alias("fleet"), year.alias("year"), pl.sum("cars", "paid")
        )
        parts += [total, part] if on_top else [part, total]
    return pl.concat(parts)


@pytest.mark.parametrize("on_top", [False, True])
@pytest.mark.parametrize("label", ["{} Ergebnis", "{} 合計", "", "{} Total"])
def test_subtotals_with_an_empty_cell_are_left_out_whatever_their_label(read, label, on_top):
    for seed in range(3):
        rows = fleets(seed)
        grand = f"Kaikki,,{rows['cars'].sum()},{rows['paid'].sum()}\n" * (seed > 0)
        with pytest.warns(cred.CredibilityWarning, match="Left out"):
            table = read(with_sums(rows, "fleet", label, on_top=on_top).write_csv() + grand)
        assert table.equals(rows)


@pytest.mark.parametrize("seed", range(4))
def test_complete_rows_that_add_up_are_named_whatever_their_label(read, seed):
    rows = fleets(seed)
    with pytest.warns(cred.CredibilityWarning, match="adds up like a total.*F0 yht"):
        read(with_sums(rows, "fleet", "{} yht", complete=True).write_csv())
    every = rows.select("fleet").unique().join(pl.DataFrame({"year": [1, 2, 3]}), how="cross")
    every = every.hstack(rows.select("cars", "paid").sample(18, with_replacement=True, seed=seed))
    yearly = with_sums(every, "year", "Countrywide", complete=True).sort("fleet")
    with pytest.warns(cred.CredibilityWarning, match="adds up like a total.*Countrywide"):
        assert read(yearly.write_csv()).height == 21


def test_subtotals_are_found_far_down_a_long_file(read):
    random = np.random.default_rng(0)
    rows = pl.DataFrame({"fleet": np.repeat(["a", "b", "c"], 4_000), "year": 2020})
    rows = rows.with_columns(
        cars=random.integers(1, 9, 12_000), paid=random.integers(1, 999, 12_000)
    )
    with pytest.warns(cred.CredibilityWarning, match="adds up like a total: line 4,002"):
        read(with_sums(rows, "fleet", "{}", complete=True).write_csv())


@pytest.mark.parametrize(
    "last",
    ["C4,2023-04-15,hit a parked car,", "C4,,hit a parked car,", "Brown and Sons Ltd,,,"],
)
def test_last_rows_without_figures_are_data(read, last):
    text = f"claim,date,cause,paid\nC1,2023-01-15,fire,10\nC2,2023-02-15,theft,100\n{last}\n"
    assert read(text).height == 3
    with pytest.warns(cred.CredibilityWarning, match="1 row of notes"):
        assert read(f"{text}\nAll figures are provisional,,,\n").height == 3


def test_a_header_of_years_under_a_title_of_several_cells(read):
    table = "fleet,2021,2022,2023\nA,100,200,300\nB,50,70,120\n"
    assert read(f"Fleet losses,Acme,EUR,\n{table}").columns == ["fleet", "2021", "2022", "2023"]
    with pytest.raises(cred.DataError, match="could be the header"):
        read(f"Fleet losses,Acme,EUR,draft\n{table}")
    assert read("policy,start,end\nA,2019,2020\nB,2020,\n").height == 2
    assert read("fleet,premium,loss\nA,2000,1950\nB,50,70\n").height == 2


def test_a_title_with_a_date_above_an_aligned_table(read):
    title = "Lapses (yearly 1x1), \tLast revised: 07 Mar 2024;  Method notes: v2\n\n"
    body = "".join(f"  2020 {age:6} {age * age + 0.25:9}\n" for age in range(20, 30))
    assert read(f"{title}  Year    Age     Lives\n{body}").columns == ["Year", "Age", "Lives"]


@pytest.mark.parametrize("form", ["{}.00", "{},0", "{:,}", "{:,.2f}", "lives {}.00"])
def test_years_that_took_a_number_format_are_periods(form):
    wide = pl.DataFrame({"age": [60]} | {form.format(year): [5] for year in (1999, 2000, 2001)})
    assert wide.cred.from_wide("lives")["period"].to_list() == [1999, 2000, 2001]


@pytest.mark.parametrize("size", [6, 30, 2_000])
def test_round_sums_insured_with_their_premiums_are_no_totals(read, size):
    for seed in range(6):
        insured = 10_000 * np.random.default_rng(seed).integers(5, 40, size)
        rows = pl.DataFrame({"insured": insured, "premium": insured / 400, "tax": insured / 4_000})
        rows = rows.with_columns(broker=pl.when(pl.int_range(size) != 2).then(pl.lit("X")))
        assert read(rows.write_csv()).height == size


def test_subtotals_of_three_levels(read):
    rows, parts = fleets(0).with_columns(area=pl.col("fleet") < "F3"), []
    for _, area in rows.group_by("area", maintain_order=True):
        parts += [with_sums(area.drop("area"), "fleet", "{}"), area.select(pl.sum("cars", "paid"))]
    report = pl.concat([*parts, rows.select(pl.sum("cars", "paid"))], how="diagonal")
    with pytest.warns(cred.CredibilityWarning, match="Left out 9 rows"):
        assert read(report.write_csv()).equals(rows.drop("area"))


def test_whole_years_between_policies_that_were_split_are_no_totals(read):
    random, lines = np.random.default_rng(0), ["policy,endorsement,months,premium"]
    for policy in range(200):
        rate, cut = random.choice([20, 30, 40]), random.integers(1, 12)
        parts = [("", 12)] if random.random() < 0.4 else [("new", cut), ("change", 12 - cut)]
        lines += [f"P{policy},{kind},{months},{rate * months}" for kind, months in parts]
    assert read("\n".join(lines)).height == len(lines) - 1
