import datetime
import re
import sys
import zipfile
from decimal import Decimal

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from support import close, counting_source, quietly, shared_file, through_libreoffice

import polars_cred as cred

CLEAN = pl.DataFrame(
    {
        "fleet": ["007", "007", "012", "012", "120"],
        "town": ["Zürich", "Zürich", "São Paulo", "São Paulo", "Besançon, Doubs"],
        "start": [datetime.date(2020 + i % 2, 3, 1 + 7 * i) for i in range(5)],
        "exposure": [1728, 12, 1_020_174, 900, 45],
        "loss": [1234.5, -80.25, 2_000_000.75, None, 0.0],
        "share": [0.051, 0.5, 1.0, 0.0, 0.125],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "experience.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cred.read_experience(path, **options)

    return read


def spelt(number, mark, group, dress):
    plain = f"{Decimal(str(abs(number))):,}".translate({44: group, 46: mark})
    return dress[number < 0].format(plain)


FORMS = {
    "separator": [";", ",", "\t", "|"],
    "marks": [
        (".", ""),
        (",", ""),
        (".", ","),
        (",", "."),
        (",", " "),
        (",", "\xa0"),
        (".", "'"),
        (".", "’"),
    ],
    "dress": [
        ("{}", "-{}"),
        ("{}", "({})"),
        ("${}", "-${}"),
        ("{} €", "({} €)"),
        ("CHF {}", "CHF {}-"),
        ("R$ {}", "R$ ({})"),
    ],
    "date": [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%b-%Y",
        "%B %d, %Y",
        "%Y/%m/%d 00:00",
    ],
    "missing": ["", "NA", "n/a", "#N/A", "NULL", "-", "."],
    "encoding": ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"],
    "newline": ["\n", "\r\n", "\r"],
    "pad": ["", " "],
    "above": [[], [["Fleet report"], []], [["Printed:", "2024-01-31"], [""] * 6]],
    "below": [
        [],
        [[], [""] * 6],
        [["Total", "", "", "1022859", "", ""]],
        [["Source: our own books"]],
    ],
}


def written(separator, marks, dress, date, missing, encoding, newline, pad, above, below):
    def line(cells):
        return separator.join(
            f'{pad}"{c}"{pad}' if separator in c else pad + c + pad for c in cells
        )

    rows = [
        [
            fleet,
            town,
            start.strftime(date),
            spelt(exposure, *marks, ("{}",)),
            missing if loss is None else spelt(loss, *marks, dress),
            spelt(round(100 * share, 1), *marks, ("{}%",)),
        ]
        for fleet, town, start, exposure, loss, share in CLEAN.rows()
    ]
    return newline.join(
        map(line, [*above, CLEAN.columns, *rows[:2], [], *rows[2:], *below])
    ).encode(encoding)


@given(
    forms=st.lists(
        st.fixed_dictionaries({k: st.sampled_from(v) for k, v in FORMS.items()}),
        min_size=3,
        max_size=3,
    )
)
def test_every_way_of_saving_gives_the_clean_table(forms, tmp_path_factory):
    path = tmp_path_factory.mktemp("forms") / "experience.txt"
    for form in forms:
        path.write_bytes(written(**form))
        with quietly():
            assert_frame_equal(cred.read_experience(path), CLEAN, check_exact=True)


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                sheet.write_row(index, 1, row)
    return path


def test_workbook_with_title_total_and_other_sheets(tmp_path):
    rows = [
        [],
        ["Fleet report"],
        [],
        CLEAN.columns,
        *CLEAN.rows(),
        ["Total", None, None, 1_022_859],
    ]
    path = workbook(tmp_path / "a.xlsx", Notes=[["Confidential"]], Data=rows)
    with pytest.warns(cred.CredibilityWarning, match="1 row of totals: line 10"):
        assert_frame_equal(cred.read_experience(path), CLEAN, check_exact=True)
    path = workbook(tmp_path / "b.xlsx", Old=[["a", "b"], [1, True]], New=rows[:-1])
    with pytest.raises(cred.DataError, match="'Old', 'New'.*`sheet`"):
        cred.read_experience(path)
    assert cred.read_experience(path, sheet="Old").rows() == [(1, True)]
    assert_frame_equal(cred.read_experience(path, sheet=2, header_row=4), CLEAN)


def test_a_workbooks_own_numbers_are_exact_and_its_text_is_not_guessed(tmp_path):
    numbers = [1.728, 1.234567890123e-11, 1e20]
    path = workbook(tmp_path / "a.xlsx", S=[["risk", 2019, 2020, 2021], ["a", *numbers]])
    assert cred.read_experience(path).rows(named=True) == [
        {"risk": "a", **dict(zip(["2019", "2020", "2021"], numbers, strict=True))}
    ]
    path = workbook(tmp_path / "b.xlsx", S=[["risk", "x"], ["a", 2.5], ["b", "1.728"]])
    with pytest.raises(cred.DataError, match="'x' has '1.728' in line 3.*decimal="):
        cred.read_experience(path)


def test_ambiguity_names_the_column_and_the_argument(read):
    with pytest.raises(cred.DataError, match="'premium' has '1.728' in line 2.*decimal="):
        read("risk;premium\na;1.728\nb;12")
    for options, expected in [({"decimal": "."}, 1.728), ({"decimal": ","}, 1728)]:
        assert read("risk;premium\na;1.728\nb;12", **options)["premium"][0] == expected
    for other, expected in [("0.5", 1.728), ("0,5", 1728), ("1.020.174", 1728), ("0.125", 1.728)]:
        assert read(f"risk;premium;other\na;1.728;{other}")["premium"][0] == expected

    with pytest.raises(cred.DataError, match="'day' has '01/02/2024'.*day_first="):
        read("risk,day\na,01/02/2024")
    assert [read("risk,day\na,01/02/2024", day_first=f)["day"][0].month for f in (True, False)] == [
        2,
        1,
    ]
    assert read("risk,day,end\na,01/02/2024,31/12/2024")["day"][0].month == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("risk;x\na;1.5\nb;2,5\nc;3.5", "'2,5' in line 3.*decimal mark"),
        ("risk,x\na,5%\nb,7", "one unit"),
        ("risk,x\na,$5\nb,€7", "one unit"),
        ("risk,day\na,13/01/2024\nb,01/13/2024", "day or the month"),
        ("risk,day\na,2023-02-30", "'2023-02-30' in line 2"),
        ("risk,x,w\na,1,2\nb,1,5,2\nc,3,4", "line 3.*has 4"),
        ("risk,x,w\na,1,2\nb,1", "line 3.*has 2"),
        ('risk,x\n"a,1\nb,2', "Line 2 has an unmatched quote"),
        ("a,2019,100,5\nb,2019,70,9", "No header"),
        ("risk,x", "no rows"),
        ("risk;class;loss\na;1.1;1.250\nb;1.2;980", "'loss' has '1.250'.*decimal="),
        ("Fleet experience, motor\nfleet,loss\na,10\nb,20", "could be the header"),
        ("fleet,loss\na,pending\nb,20\nc,35", "could be the header"),
        ("Exposure,2019,2020\na,10,20\n\nLosses,2019,2020\na,100,200", "second table"),
        ("fleet,exposure\na,10\n\nfleet,loss\na,100", "could be the header"),
        ("claim,type,loss\n1,Total,9000\n2,Partial,150\n3,Total,8000\n4,Partial,9", "unclear"),
        ("Claim amount\n1 250\n2 500\n3 000", "or thousands"),
        ("risk,year,x\na,2019,5\nb,2019,6\nTotal motor,,99", "unclear whether line 4"),
        (" \n\n", "empty"),
        (b"PK\x03\x04 cut short", "not a workbook"),
        (b"PAR1 PAR1", "scan_parquet"),
        (b"\x89PNG\0\0\0abcdefghijklmnopqrstuvwxyz", "not a text file"),
        ("risk,x\nZürich,1\n".encode() + "Zürich,2".encode("cp1252"), "mixes UTF-8"),
        ("a," * 2001 + "\n" + "1," * 2001, "2,000 columns"),
    ],
)
def test_what_is_refused(read, content, message):
    with pytest.raises(cred.DataError, match=message):
        read(content)


def test_a_huge_file_or_sheet_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100_000_001)
    with pytest.raises(cred.DataError, match="limit of 100 MB"):
        cred.read_experience(tmp_path / "huge.csv")
    with xlsxwriter.Workbook(tmp_path / "stray.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", "risk")
        sheet.write("XFD1048576", 1)
    with pytest.raises(cred.DataError, match="1,048,576 rows of 16,384 columns"):
        cred.read_experience(tmp_path / "stray.xlsx")


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", ["Malmö", "Genève", "A Coruña"]),
        ("cp1250", ["Łódź", "Wrocław", "Gdańsk"]),
        ("cp1251", ["Москва", "Казань"]),
        ("cp1253", ["Αθήνα", "Πάτρα"]),
    ],
)
def test_code_pages_are_found_or_questioned(read, recwarn, encoding, towns):
    content = ("town;x\n" + "".join(f"{town};1\n" for town in towns)).encode(encoding)
    found = read(content)["town"].to_list()
    assert found == towns or (encoding == "cp1253" and "pass `encoding`" in str(recwarn[0].message))
    assert read(content, encoding=encoding)["town"].to_list() == towns


BODY = "risk,year,x,w\na,2019,1,10\na,2020,2,20\n{}b,2019,3,30\nb,2020,5,45\n{}"


@pytest.mark.parametrize(
    ("middle", "end"),
    [
        ("", "TOTAL:,,11,105"),
        ("", "Grand Total,,99,99"),
        ("", "Total motor,,11,105"),
        ("", "Yhteensä,,11,105"),
        ("", ",,11,105"),
        ("", "Total,,11,105\nAverage,,2.75,26.25"),
        ("", "All fleets,2019,4,40\nAll fleets,2020,7,65"),
        ("Total portfolio,2019,4,40\n", "Total portfolio,2020,7,65"),
        ("Motor total,2020,1.7,30\n", "Fire total,2020,4.2,75"),
        ("a,Total,3,30\n", "b,Total,8,75"),
        ("a Total,,3,30\n", "b Total,,8,75\nAll fleets,,11,105"),
        ("risk,year,x,w\n", ""),
    ],
)
def test_totals_and_repeated_headers_are_left_out(read, middle, end):
    with pytest.warns(cred.CredibilityWarning, match="Left out"):
        assert_frame_equal(read(BODY.format(middle, end)), read(BODY.format("", "")))


@pytest.mark.parametrize(
    ("content", "columns", "first"),
    [
        (",2019,2020\nA,0,1\nB,3,0", ["column_1", "2019", "2020"], ("A", 0, 1)),
        (",2019,2020\nA,-,n/a\nB,3,0", ["column_1", "2019", "2020"], ("A", None, None)),
        ("Client,Acme\nCurrency,GBP\n\nfleet,loss\nA,1\nB,5", ["fleet", "loss"], ("A", 1)),
        ("Year,2024\n\nfleet,loss\nA,1\nB,5", ["fleet", "loss"], ("A", 1)),
        ("year,12,24,36\n2019,5,7,8", ["year", "12", "24", "36"], (2019, 5, 7, 8)),
        ("fleet,2020\nA,1\nB,2", ["fleet", "2020"], ("A", 1)),
        ("fleet,x,w\nA,1,2\nB,3,4\nC,,\nD,n/a,n/a\nE,5,9", ["fleet", "x", "w"], ("A", 1, 2)),
        ("^a$,*\nx,1\ny,5", ["^a$", "*"], ("x", 1)),
        (" a | b\n---+---\n x | 1\n y | 2", ["a", "b"], ("x", 1)),
        ("fleet;month;x\nA;01.2020;5\nB;10.2020;7", ["fleet", "month", "x"], ("A", "01.2020", 5)),
        ("fleet;x\nA;980,00\xa0€\nB;12,50 €".encode("cp1252"), ["fleet", "x"], ("A", 980)),
        ("fleet,x\nA,£100\nB,£12".encode("cp1252"), ["fleet", "x"], ("A", 100)),
    ],
)
def test_small_tables(read, content, columns, first):
    table = read(content)
    assert (table.columns, table.row(0)) == (columns, first)


@pytest.mark.parametrize(
    "content",
    [
        "fleet,x,w\n,£000,£000\nA,1,2\nB,3,4",
        "fleet,x,w\n(1),(2),(3)\nA,1,2\nB,3,4",
        "fleet,x,w\nTotal portfolio,4,6\nA,1,2\nB,3,4",
        "fleet,x,w\nA,1,2\nB,3,4\nSource: ledger, December 2024",
    ],
)
def test_rows_that_are_not_data(read, content):
    with pytest.warns(cred.CredibilityWarning, match="Left out 1 row"):
        assert read(content).rows() == [("A", 1, 2), ("B", 3, 4)]


def test_formatting_far_away_is_harmless_and_uncalculated_formulas_are_not(tmp_path):
    path = tmp_path / "a.xlsx"
    with xlsxwriter.Workbook(path) as book:
        sheets = [book.add_worksheet() for _ in range(2)]
        for sheet, value in zip(sheets, [3, "=1+2"], strict=True):
            sheet.write_row("A1", ["risk", "x"])
            sheet.write_row("A2", ["a", value])
        sheets[0].write_blank("XFD1048576", None, book.add_format({"bold": True}))
    assert cred.read_experience(path, sheet=1).rows() == [("a", 3)]
    with pytest.raises(cred.DataError, match="never been calculated"):
        cred.read_experience(path, sheet=2)


def test_units_rules_and_full_width_digits(read):
    dressed = (
        BODY.format("---,---,---,---\n", "")
        .replace("w\n", "w\n,,EUR,years\n")
        .replace("45", "４５")
    )
    with pytest.warns(cred.CredibilityWarning, match="1 row of units: line 2"):
        assert_frame_equal(read(dressed), read(BODY.format("", "")))


def test_a_risk_that_only_sounds_like_a_total_stays(read):
    with pytest.warns(cred.CredibilityWarning, match="Kept as data.*Total Haulage"):
        assert read(BODY.format("Total Haulage,2019,7,7\n", "")).height == 5
    assert read(BODY.format("All risks,2019,7,7\n", "")).height == 5
    assert read(BODY.format("", "Total,2019,7,7"), keep_totals=True)["risk"][-1] == "Total"


def test_identifiers_and_labels_stay_as_written(read):
    text = 'code,region,policy,class,zip\n1E5,R11,9007199254740993,1.10,="01"\n2A,R24,1,1.1,="02"'
    assert read(text, text_columns="class").row(0) == ("1E5", "R11", 9007199254740993, "1.10", "01")
    with pytest.warns(cred.CredibilityWarning, match="'NA' in line 2.*kept as a label"):
        assert read("area,x\nNA,1\nEU,2\n#N/A,3")["area"].to_list() == ["NA", "EU", None]
    with pytest.warns(cred.CredibilityWarning, match="'1O0' in line 7, which is not a number"):
        assert read("risk,x\n" + "a,5\n" * 5 + "b,1O0")["x"].dtype == pl.String


def test_aligned_text_and_excels_separator_line(read):
    expected = [("a b", 1.5), ("c", 20.0)]
    assert read('  risk     x  \n "a b"   1.5\n     c    20\n').rows() == expected
    assert read("sep=;\r\nrisk;x\r\na b;1,5\r\nc;20\r\n").rows() == expected


def test_brazilian_motor():
    assert cred.read_experience(shared_file("data/brazil_motor.txt"))["PremioMedio"].sum() == 59_434


def test_pension_deaths_from_file_to_fit():
    long = cred.read_experience(shared_file("data/pension_deaths_wide.csv")).cred.from_wide()
    table = cred.BuhlmannStraub("idade", loss="OBT", weight="EXP", period="period").fit(long).table
    assert table["weight"].sum() == 417_964
    assert (table["weight"] * table["estimate"]).sum() == close(3_658)


def test_from_wide_undoes_a_pivot_and_reads_once():
    long = cred.datasets.hachemeister()
    wide = long.pivot("quarter", index="state", separator=".")
    source, reads = counting_source(wide.select(sorted(wide.columns)))
    query = source.cred.from_wide(period="quarter")
    assert reads == []
    assert_frame_equal(query.collect(), long)
    assert len(reads) == 1


@pytest.mark.parametrize(
    ("columns", "measures", "name", "periods"),
    [
        (["2019", "2020"], None, "value", [2019, 2020]),
        (["2019", "2020"], "loss", "loss", [2019, 2020]),
        (["2019 loss", "2020 loss"], None, "loss", [2019, 2020]),
        (["OBT2019", "OBT2020"], {"deaths": "OBT"}, "deaths", [2019, 2020]),
        (["x_2019Q4", "x_2020Q1"], "x", "x", ["2019Q4", "2020Q1"]),
        (["Q4 2019", "Q1 2020"], "x", "x", ["2019Q4", "2020Q1"]),
        (["2019/2020", "2020/2021"], "x", "x", ["2019/2020", "2020/2021"]),
        (["x (2019)", "x (2020)"], None, "x", [2019, 2020]),
        (["2019-12-31", "2020-12-31"], "x", "x", [datetime.date(y, 12, 31) for y in (2019, 2020)]),
    ],
)
def test_from_wide_names(columns, measures, name, periods):
    wide = pl.DataFrame({"zone1": ["a"], columns[0]: [1], columns[1]: [2.5]})
    expected = {"zone1": ["a", "a"], "period": periods, name: [1, 2.5]}
    assert wide.cred.from_wide(measures).to_dict(as_series=False) == expected


@pytest.mark.parametrize(
    ("columns", "measures", "message"),
    [
        (["x1", "x2", "w1", "w3"], None, "'x' has no column for the period 3"),
        (["EXP1", "EXP2"], "EXPO", "Did you mean 'EXP'"),
        (["x1", "x2", "period"], None, "already a column 'period'"),
        (["x1", "x01"], None, "same measure and period"),
        (["2019", "2020", "2021*"], "loss", "'2021\\*' looks like one more period"),
        (["Loss 2019", "Loss 2020", "loss 2021"], None, "one more period"),
        (["2019", "2020", "exp2019", "exp2020"], "expo", "Did you mean 'exp'"),
        (["x99", "x00"], None, "four digits"),
        (["Jan-20", "Feb-20", "Jan-21", "Feb-21"], None, "by month"),
        (["x", "w"], None, "No columns are named by period"),
    ],
)
def test_what_from_wide_refuses(columns, measures, message):
    with pytest.raises(ValueError, match=message):
        pl.DataFrame(dict.fromkeys(columns, 1)).cred.from_wide(measures)


FLEETS = [("bus", 2020, 1.5), ("van", 2021, 20.0), ("taxi", 2020, 3.0)]


@pytest.mark.parametrize(
    "content",
    [
        "Fleets, 2020 to 21, EUR\nfleet year loss\nbus 2020 1.5\nvan 2021 20\ntaxi 2020 3",
        "Fleet loss report\nfleet  year  loss\nbus  2020  1,5\nvan  2021  20\ntaxi  2020  3\n",
        "Report\n\n fleet year loss\r\n bus 2020 1.5 \r\n van 2021 20\r\n taxi 2020 3\r\n",
        "fleet\t\tyear\tloss\nbus \t2020\t1.5\t\nvan 2021\t20\ntaxi\t2020  3\n",
        "fleet year loss\nbus\t2020\t1.5\nvan\t2021\t20\ntaxi\t2020\t3\n",
        '"fleet" "year" "loss"\n"1" "bus" 2020 1.5\n"2" "van" 2021 20\n"3" "taxi" 2020 3\n',
        '"fleet","year","loss"\n"1","bus",2020,1.5\n"2","van",2021,20\n"3","taxi",2020,3\n',
        "fleet¦year¦loss\nbus¦2020¦1.5\nvan¦2021¦20\ntaxi¦2020¦3",
        "fleet year loss\nbus" + " " * 50_000 + "2020 1.5\nvan 2021 20\ntaxi 2020 3",
    ],
    ids=lambda content: content[:30],
)
def test_tables_aligned_by_hand_or_written_by_r(read, content):
    table = read(content, separator="¦" if "¦" in content else None)
    assert (table.columns, table.rows()) == (["fleet", "year", "loss"], FLEETS)


@pytest.mark.parametrize(
    "content",
    [
        "fleet\tyear\tloss\n1\tbus\t2020\t1.5\n2\tvan\t2021\t20\n3\ttaxi\t2020\t3\n",
        "  fleet year loss\n1   bus 2020  1.5\n2   van 2021 20.0\n3  taxi 2020  3.0\n",
    ],
)
def test_row_names_without_quotes_are_dropped_with_a_warning(read, content):
    with pytest.warns(cred.CredibilityWarning, match="row names"):
        table = read(content)
    assert (table.columns, table.rows()) == (["fleet", "year", "loss"], FLEETS)


def test_labels_with_spaces_quotes_and_line_breaks(read):
    aligned = read("fleet name   loss\nvan hire      1.5\nbus            20\nblack cab     3.5")
    assert aligned.rows(named=True)[0] == {"fleet name": "van hire", "loss": 1.5}
    escaped = read('"fleet" "loss"\n"north" "the \\"A\\" team" 1\n"south" "bus" 2\n')
    assert escaped.rows() == [("north", 'the "A" team', 1), ("south", "bus", 2)]
    assert read('fleet,loss\n"a\r\nb",1\n5" pipe,2\n')["fleet"].to_list() == ["a\r\nb", '5" pipe']
    assert read("a\tb\tc\nx y\t1\t\nz\t2\t3\n").rows() == [("x y", 1, None), ("z", 2, 3)]


@pytest.mark.parametrize("content", ["risk,x\na,1,5\nb,2,5", "id amount\n1 1 250\n2 2 500"])
def test_a_stray_separator_in_every_row_is_not_rs_row_names(read, content):
    with pytest.raises(cred.DataError, match="has 3"):
        read(content)


def test_a_file_without_a_header(read):
    content = "bus;2020;1,5\nvan;2021;20\ntaxi;2020;3"
    with pytest.raises(cred.DataError, match="has_header=False"):
        read(content)
    table = read(content, has_header=False)
    assert (table.columns, table.rows()) == (["column_1", "column_2", "column_3"], FLEETS)


def test_a_large_file_is_read_across_windows(read, monkeypatch):
    monkeypatch.setattr("polars_cred.reading.records._WINDOW", 64)
    rows = pl.select(n=pl.int_range(300)).with_columns(label=pl.format('a,"{}"\nb', "n"))
    assert_frame_equal(read(rows.write_csv()), rows)
    with pytest.raises(cred.DataError, match="line 602"):
        read(rows.write_csv() + "1,2,3\n")


def edited(path, edit):
    with zipfile.ZipFile(path) as source:
        members = {name: source.read(name) for name in source.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name, content in members.items():
            target.writestr(name, edit(content) if name.endswith("sheet1.xml") else content)
    return path


def prefixed(xml):
    return re.sub(rb"<(/?)(?=[a-zA-Z])", rb"<\1x:", xml).replace(b'xmlns="', b'xmlns:x="')


def declaring(size):
    return lambda xml: re.sub(rb'<dimension ref="[^"]*"', b'<dimension ref="%b"' % size, xml)


@pytest.mark.parametrize(
    "edit", [prefixed, *map(declaring, [b"A1", b"A1:XFD1048576", b"Z9:A0"])], ids=range(4)
)
def test_unusual_xml_and_newer_errors(edit, tmp_path):
    path = tmp_path / "a.xlsx"
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for index, row in enumerate([["fleet", "loss"], ["a", 1.5], ["b"]]):
            sheet.write_row(index, 0, row)
        sheet.write_formula(2, 1, "=1/0", None, "#DIV/0!")
    edited(path, lambda xml: edit(xml.replace(b"#DIV/0!", b"#SPILL!")))
    assert cred.read_experience(path).rows() == [("a", 1.5), ("b", None)]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize(
    "edit",
    [
        prefixed,
        declaring(b"A1:B2"),
        lambda xml: re.sub(rb'<c r="A500001"', b"<c/>" * 1500 + b"<c", xml),
    ],
    ids=["prefixed", "stale size", "cells without a place"],
)
def test_a_far_cell_is_refused_however_it_is_written(edit, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["fleet", "loss"])
        sheet.write(500_000, 0, 1)
        if edit is prefixed or b"A1:B2" in edit(b'<dimension ref=""'):
            sheet.write(500_000, 1_000, 1)
    with pytest.raises(cred.DataError, match="limits are"):
        cred.read_experience(edited(tmp_path / "a.xlsx", edit))


def test_one_calculated_formula_vouches_for_no_other(tmp_path):
    def written(*values):
        with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_formula(0, 0, '="Year "&2024', None, "Year 2024")
            sheet.write_row(2, 0, ["fleet", "paid", "incurred"])
            for row, value in enumerate(values, 3):
                sheet.write_row(row, 0, [f"f{row}", row])
                sheet.write_formula(row, 2, f"=B{row + 1}*2", None, value)
        return cred.read_experience(edited(tmp_path / "a.xlsx", prefixed))

    assert written(6, 8)["incurred"].to_list() == [6, 8]
    for values in [(0, 0), (6, "")]:
        with pytest.raises(cred.DataError, match="never been calculated"):
            written(*values)
    with pytest.warns(cred.CredibilityWarning, match="value 0, such as C5"):
        written(6, 0)


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_durations_and_other_formats(kind, tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["fleet", "hours", "start", "loss"])
        for row, (days, loss) in enumerate([(1.5, 1.728), (900.25, 2), (0.5, 3.5)], 1):
            sheet.write(row, 0, f"f{row}")
            sheet.write(row, 1, days, book.add_format({"num_format": "[h]:mm"}))
            sheet.write(row, 2, 45_000, book.add_format({"num_format": "yyyy-mm-dd"}))
            sheet.write(row, 3, loss)
    if kind != "xlsx":
        (path,) = through_libreoffice([path], kind)
    table = cred.read_experience(path)
    assert table["hours"].dt.total_hours().to_list() == [36, 21_606, 12]
    assert table.row(0)[2:] == (datetime.date(2023, 3, 15), 1.728)


@pytest.mark.parametrize(
    "text", ["policy;exposure\n1;0.5;100\n2;1.5;200\n", '"name","amount"\n"A",1,250\n"B",2,500\n']
)
def test_a_header_one_field_short_is_not_taken_for_r_in_silence(read, text):
    with pytest.warns(cred.CredibilityWarning, match="one field more than the header"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "state total loss\nOhio 2000\nUtah 2010\nIowa 1990\n",
        "policy start date\nA 2020-01-05\nB 2020-03-09\nC 2021-01-01\n",
        "risk class claims exposure\nA 0 1\nB 2 5\nC 1 3\n",
        '"id" "when"\n"A" 2020-01-01 10:00:00\n"B" 2020-01-02 11:00:00\n',
    ],
)
def test_spaces_inside_names_or_values_shift_no_column(read, text):
    with pytest.raises(cred.DataError):
        read(text)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (
            "name\tnote\tloss\nNew York\t\t1\t\nOhio\tfire\t2\nUtah\thail\t3\n",
            [("New York", None, 1), ("Ohio", "fire", 2), ("Utah", "hail", 3)],
        ),
        ("id  loss\n#1  10\n#2  20\n*3  30\n", [("#1", 10), ("#2", 20), ("*3", 30)]),
        (
            "fleet  loss\nSmith, J  1500\nJones, K  20\nLee, A  7\n",
            [("Smith, J", 1500), ("Jones, K", 20), ("Lee, A", 7)],
        ),
        ("name\nNew York\nNew Jersey\n", [("New York",), ("New Jersey",)]),
    ],
)
def test_labels_are_not_taken_for_separators_or_notes(read, text, rows):
    assert read(text).rows() == rows


def test_durations_in_many_columns_that_end_on_different_rows(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "hours.xlsx") as book:
        sheet, hours = book.add_worksheet(), book.add_format({"num_format": "[h]:mm"})
        sheet.write_column(0, 0, ["risk", *"abcdefghijklmn"])
        for column in range(1, 13):
            sheet.write(0, column, f"span {column}")
            sheet.write_column(1, column, [2.5] * (column + 2), hours)
    first = cred.read_experience(tmp_path / "hours.xlsx").row(0)
    assert first == ("a", *[datetime.timedelta(hours=60)] * 12)
