"""Listing Parquet files, and fitting them on a Dask cluster."""

import io
import itertools
import os
import random
import time
import warnings

import boto3
import numpy as np
import polars as pl
import pytest
from moto.server import ThreadedMotoServer
from polars.testing import assert_frame_equal
from support import assert_close, portfolio, quietly

import polars_cred as cred
from polars_cred.distributed.listing import store_of
from polars_cred.distributed.pieces import pieces

COUNTS = {"loss": "claims", "weight": "exposure"}
MODEL = cred.BuhlmannStraub("risk", **COUNTS)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("polars_cred.experience.batching.BATCH_ROWS", 50)
    monkeypatch.setattr("polars_cred.experience.grouping._WORTH_PACKING", 1)


def test_hive_folders_prepare_and_repeated_files(tmp_path, client):
    # One partition alone would read as a number.
    data = portfolio(0).with_columns(pl.col("line").replace_strict({0: "1", 1: "motor & fire"}))
    for (line, year), part in data.group_by("line", "year"):
        folder = tmp_path / f"line={line}" / f"year={year}" / "risk=5"
        folder.mkdir(parents=True)
        part.drop("line", "year").write_parquet(folder / "_0.parquet")
    (tmp_path / "_SUCCESS").touch()
    model = cred.BuhlmannStraub("risk", **COUNTS, by="line", period="year")
    recent = lambda rows: rows.filter(pl.col("year") > 2016)  # noqa: E731
    for paths in (
        [tmp_path / "line=1", tmp_path / "line=motor & fire"],
        f"{tmp_path}/**/*.parquet",
        f"{tmp_path}/*",
    ):
        assert_close(
            cred.fit_distributed(model, paths, client, recent).table, model.estimate(recent(data))
        )
    twice = cred.fit_distributed(MODEL, [tmp_path, tmp_path], client)
    assert_close(twice.table, MODEL.estimate(pl.concat([data, data])))


@pytest.mark.parametrize(
    "folders",
    [
        ["_old", ".hidden", "new"],
        ["risk=5/_x", "risk=6/.y", "risk=7/z"],
        ["base=a%20b", "base=7", "base=x"],
    ],
)
def test_a_folder_has_the_rows_and_columns_of_scan_parquet(folders, tmp_path, client):
    for folder, part in zip(folders, portfolio(0).drop("base").iter_slices(150), strict=True):
        (tmp_path / folder).mkdir(parents=True)
        part.write_parquet(tmp_path / folder / ".part.parquet")
    model = cred.BuhlmannStraub("base" if "base" in folders[0] else "risk", **COUNTS, k=9)
    expected = model.estimate(pl.read_parquet(tmp_path))
    (tmp_path / folders[0] / ".part.parquet.crc").write_text("checksum")
    assert_close(cred.fit_distributed(model, tmp_path, client).table, expected)


@pytest.mark.filterwarnings("ignore::polars.exceptions.PolarsInefficientMapWarning")
def test_functions_in_expressions(tmp_path, client):
    portfolio(0).write_parquet(tmp_path / "claims.parquet")
    halved = pl.col("claims").map_elements(lambda count: count / 2, return_dtype=pl.Float64)
    model = cred.BuhlmannStraub("risk", loss=halved, weight=np.sqrt(pl.col("exposure")))
    fit = cred.fit_distributed(model, tmp_path, client, rows_per_task=90)
    assert_close(fit.table, model.estimate(portfolio(0)))


@pytest.fixture(scope="module")
def bucket():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    keys = {"aws_access_key_id": "made-up", "aws_secret_access_key": "made-up"}
    store = boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1", **keys)
    store.create_bucket(Bucket="extracts")
    options = {"aws_endpoint_url": endpoint, "aws_region": "us-east-1", "aws_allow_http": "true"}
    yield store, options | keys
    server.stop()


@pytest.fixture(params=["disk", "s3"])
def tree(request, tmp_path):
    """A root, a function that puts a frame or bytes below it, and the storage options."""
    store, options = request.getfixturevalue("bucket") if request.param == "s3" else (None, None)

    def put(name, content):
        if isinstance(content, pl.DataFrame):
            content.write_parquet(buffer := io.BytesIO())
            content = buffer.getvalue()
        if store:
            store.put_object(Bucket="extracts", Key=f"{tmp_path.name}/{name}", Body=content)
        else:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content)

    return f"s3://extracts/{tmp_path.name}" if store else str(tmp_path), put, options


def rows_of(paths, options=None):
    return pl.concat(piece.scan().collect() for piece in pieces(paths, 3, options))


@pytest.mark.parametrize("seed", range(12))
def test_the_pieces_of_any_tree_are_the_rows_of_scan_parquet(seed, tree):
    (root, put, options), draw = tree, random.Random(seed)
    top = draw.choice(["claims", "risk=final/claims", "motor claims", "a=1/b"])
    labels = [
        ["007", "07", "12", "A1"],
        ["1", "2", "__HIVE_DEFAULT_PARTITION__"],
        ["2024-01-31", "2024-02-29"],
        ["1.5", "2", "x y", "a%2Fb"],
        ["true", "false"],
    ]
    levels = [
        [f"{name}={label}" for label in draw.choice(labels)]
        for name in draw.sample(["line", "year"], draw.randint(0, 2))
    ] + draw.choice([[], [["risk=1", "risk=02"]], [["_old", "new"]]])
    for index, folders in enumerate(itertools.product(*levels)):
        for name in draw.sample(["0", "_1", ".2"], draw.randint(1, 2)):
            rows = pl.select(id=pl.int_range(draw.choice([0, 2, 5]) if index else 4) + 10 * index)
            put("/".join([top, *folders, f"{name}.parquet"]), rows.with_columns(risk=pl.lit(9)))
    put(f"{top}/_SUCCESS", b"")
    put(f"{top}2/0.parquet", pl.DataFrame({"id": [-1], "risk": [9]}))
    deep = "*/" * len(levels)
    for path in (f"{top}/", f"{top}/**/*.parquet", f"{top}/{deep}*[0-2].parquet"):
        expected = pl.scan_parquet(f"{root}/{path}", storage_options=options).collect()
        found = rows_of(f"{root}/{path}", options).select(expected.columns)
        assert_frame_equal(found, expected, check_row_order=False)


def test_links_and_file_urls(tmp_path):
    (tmp_path / "all claims" / "2024").mkdir(parents=True)
    portfolio(0).write_parquet(tmp_path / "all claims" / "2024" / "0.parquet")
    (tmp_path / "link").symlink_to(tmp_path / "all claims" / "2024")
    for path in ((tmp_path / "all claims").as_uri(), tmp_path / "link", f"{tmp_path}/link/../2024"):
        assert_frame_equal(rows_of(path), portfolio(0))
    (tmp_path / "link" / "lost.parquet").symlink_to(tmp_path / "nowhere")
    with pytest.raises(FileNotFoundError, match="lost.parquet"):
        rows_of(tmp_path / "link")


@pytest.mark.parametrize("log", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/0"])
def test_a_table_with_a_log_is_refused(log, tree):
    root, put, options = tree
    put(f"t/{log}", b"{}")
    put("t/line=1/0.parquet", portfolio(0)[:5])
    for path in ("", "t", "t/line=1/", "t/line=1/*.parquet", "**/*.parquet", "t/*/*.parquet", "*"):
        with pytest.raises(cred.DataError, match="files that no longer count"):
            rows_of(f"{root}/{path}", options)
    assert rows_of([f"{root}/t/line=1/0.parquet"], options).height == 5


@pytest.mark.parametrize("content", [b"", b"PAR1 cut short"])
def test_a_damaged_part_is_named(content, tree):
    root, put, options = tree
    put("good.parquet", portfolio(0))
    put("cut.parquet", content)
    for path in (root, f"{root}/*.parquet"):
        with pytest.raises(cred.DataError, match="cut.parquet"):
            rows_of(path, options)
    with pytest.raises(FileNotFoundError, match="absent"):
        rows_of(f"{root}/absent/", options)


def test_object_storage(client, bucket):
    store, options = bucket
    for (line,), part in portfolio(0).group_by("line"):
        part.drop("line").write_parquet(content := io.BytesIO())
        store.put_object(Bucket="extracts", Key=f"m/line={line}/0.parquet", Body=content.getvalue())
    store.put_object(Bucket="extracts", Key="m/_SUCCESS", Body=b"{}")
    model = cred.BuhlmannStraub("risk", **COUNTS, by="line")
    fit = cred.fit_distributed(model, "s3://extracts/m/", client, storage_options=options)
    assert_close(fit.table, model.estimate(portfolio(0)))
    options = options | {"aws_virtual_hosted_style_request": "false"}
    with pytest.warns(cred.CredibilityWarning, match="Only Polars can list"):
        fit = cred.fit_distributed(model, "s3://extracts/m/", client, storage_options=options)
    assert_close(fit.table, model.estimate(portfolio(0)))


@pytest.mark.parametrize(
    ("variables", "in_profile", "given", "expected"),
    [
        ({"AWS_ENDPOINT_URL": 1}, None, None, 1),
        ({"AWS_ENDPOINT_URL_S3": 1}, None, None, 1),
        ({}, 1, None, 1),
        ({"AWS_ENDPOINT_URL": 1}, 2, 3, 3),
        # Where Polars could go either way, it lists the files itself.
        ({"AWS_ENDPOINT_URL": 1, "AWS_ENDPOINT_URL_S3": 2}, None, None, None),
        ({"AWS_ENDPOINT_URL": 1}, 2, None, None),
        ({"AWS_ENDPOINT_URL_S3": 1}, None, 2, None),
    ],
)
def test_the_listing_is_given_polars_endpoint_or_left_to_polars(
    variables, in_profile, given, expected, monkeypatch, tmp_path
):
    url = "http://127.0.0.1:{}".format
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    (tmp_path / "config").write_text(
        f"[default]\nendpoint_url = {url(9)}\n[profile work]\n"
        + f"endpoint_url = {url(in_profile)}" * bool(in_profile)
    )
    files = dict.fromkeys(
        ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"], str(tmp_path / "config")
    )
    for name, value in {name: url(port) for name, port in variables.items()}.items():
        monkeypatch.setenv(name, value)
    for name, value in (files | {"AWS_PROFILE": "work"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("pyarrow.fs.S3FileSystem", dict)
    options = {"aws_region": "us-east-1"} | ({"aws_endpoint_url": url(given)} if given else {})
    store = store_of("s3://extracts/a", options)
    assert (store and store["endpoint_override"]) == (expected and url(expected))


def test_an_empty_object_named_like_its_folder_hides_no_column(bucket):
    (store, options), part = bucket, io.BytesIO()
    pl.DataFrame({"loss": [1.0]}).write_parquet(part)
    store.put_object(Bucket="extracts", Key="marked", Body=b"")
    store.put_object(Bucket="extracts", Key="marked/year=2020/0.parquet", Body=part.getvalue())
    for path in "s3://extracts/marked/", "s3://extracts/marked":
        assert rows_of(path, options).rows(named=True) == [{"loss": 1.0, "year": 2020}]


def test_a_failed_fit_leaves_the_clients_other_work_alone(tmp_path, client):
    portfolio(0).write_parquet(tmp_path / "a.parquet")
    mine = client.submit(abs, -7)
    with pytest.raises(ValueError, match="rsik"):
        cred.fit_distributed(
            cred.Multiplicative("rsik", loss="claims"), tmp_path, client, rows_per_task=20
        )
    assert client.submit(abs, mine, pure=False).result(timeout=20) == 7


def test_warnings_from_prepare_reach_the_caller(tmp_path, client):
    portfolio(0).write_parquet(tmp_path / "claims.parquet")

    def doubtful(rows):
        warnings.warn("an old extract", UserWarning, stacklevel=1)
        return rows

    for _ in range(2):
        with pytest.warns(UserWarning, match="an old extract") as said:
            cred.fit_distributed(MODEL, tmp_path, client, doubtful, rows_per_task=50)
        assert len(said) == 1


def test_shapes_and_products_on_a_cluster(tmp_path, client):
    size = 100 + pl.col("risk") * pl.col("year") % 7
    data = portfolio(0).with_columns(cost=pl.col("claims") * size)
    data.write_parquet(tmp_path / "claims.parquet")
    factors = ["risk", "region"]
    model = cred.combine(
        frequency=cred.Multiplicative(factors, **COUNTS, smooth="risk"),
        severity=cred.Multiplicative(factors, loss="cost", weight="claims", power=2),
    )
    with quietly():
        fit = cred.fit_distributed(model, tmp_path, client, rows_per_task=90)
        assert_close(fit.predict(data), model.fit(data).predict(data), 1e-5)


def test_a_bad_file_fails_the_fit_by_name(tmp_path, client):
    good, bad = tmp_path / "good.parquet", tmp_path / "bad.parquet"
    portfolio(0).write_parquet(good)
    for missing in (bad, tmp_path / "bad*"):
        with pytest.raises(FileNotFoundError, match="bad"):
            cred.fit_distributed(MODEL, [good, missing], client)
    whole = good.read_bytes()
    for content in (b"", whole[:-20], whole[:4] + bytes(1500) + whole[1504:]):
        bad.write_bytes(content)
        with pytest.raises(cred.DataError, match="bad.parquet"):
            cred.fit_distributed(MODEL, tmp_path, client)
    portfolio(0).drop("claims").write_parquet(bad)
    with pytest.raises(cred.DataError, match="bad.parquet.*no column 'claims'"):
        cred.fit_distributed(MODEL, tmp_path, client)


@pytest.mark.skipif(pl.__version__.startswith("1."), reason="Polars 1 cannot tell")
def test_an_expression_over_all_rows_is_refused(tmp_path, client):
    portfolio(0).write_parquet(tmp_path / "claims.parquet")
    capped = pl.col("claims").clip(upper_bound=pl.col("claims").quantile(0.99))
    with pytest.raises(TypeError, match="looks at other rows"):
        cred.fit_distributed(cred.Buhlmann("risk", loss=capped), tmp_path, client)


def test_a_killed_worker_changes_nothing(tmp_path, client):
    data, calls = portfolio(0), tmp_path / "calls"
    data.write_parquet(tmp_path / "claims.parquet", row_group_size=20)
    calls.mkdir()

    def die_in_mid_fit(rows):
        (calls / f"{os.getpid()}-{time.monotonic_ns()}").touch()
        if len(list(calls.iterdir())) >= 10:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return rows
            os._exit(1)
        return rows

    fit = cred.fit_distributed(
        MODEL, tmp_path / "claims.parquet", client, die_in_mid_fit, rows_per_task=20
    )
    assert (tmp_path / "killed").exists()
    assert_close(fit.table, MODEL.estimate(data))
