import bz2
import gzip
import hashlib
import io
import lzma
import shutil
import socket
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from mvrs_sim.data import published
from mvrs_sim.errors import InputError

ROWS = 60


@pytest.fixture(autouse=True)
def no_real_hosts(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name in ("COVERTYPE", "SUSY", "ADULT"):
        patch(monkeypatch, name, urls=("file:///no-download-in-tests",))


def patch(monkeypatch, name, **changes):
    monkeypatch.setattr(published, name, replace(getattr(published, name), **changes))


@pytest.fixture
def server(tmp_path):
    """A local site: its folder, its address, and the paths that were asked for."""
    folder, asked = tmp_path / "site", []
    folder.mkdir()

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            asked.append(self.path)

    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as site:
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        yield folder, f"http://127.0.0.1:{site.server_port}", asked
        site.shutdown()


@pytest.fixture
def forest(monkeypatch):
    """A small table in Covertype's format, which the package is told to expect."""
    rng = np.random.default_rng(0)
    table = np.column_stack([rng.integers(1, 3000, (ROWS, 54)), 1 + np.arange(ROWS) % 7])
    patch(monkeypatch, "COVERTYPE", rows=ROWS, positives=(table[:, -1] == 2).sum())
    return table


@pytest.fixture
def collisions(monkeypatch):
    table = np.column_stack(
        [np.arange(ROWS) % 2, np.random.default_rng(0).normal(3, 2, (ROWS, 18))]
    )
    patch(monkeypatch, "SUSY", rows=ROWS, positives=ROWS // 2)
    return table


def csv_gz(table, number_format):
    text = io.BytesIO()
    np.savetxt(text, table, number_format, ",")
    return gzip.compress(text.getvalue())


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def libsvm(labels, X):
    return "".join(
        f"{label:.0f} " + "".join(f"{j}:{x} " for j, x in enumerate(row, 1)) + "\n"
        for label, row in zip(labels, X, strict=True)
    ).encode()


def assert_covertype(data, table):
    X = np.delete(table[:, :10], 7, axis=1)
    np.testing.assert_allclose(data.X, X / np.sqrt((X**2.0).mean(axis=0)))
    np.testing.assert_array_equal(data.y, table[:, -1] == 2)
    assert len(data.columns) == 9
    assert "Hillshade_Noon" not in data.columns


def assert_susy(data, table):
    X = table[:, 1:]
    np.testing.assert_allclose(data.X, (X - X.mean(axis=0)) / X.std(axis=0), atol=1e-9)
    np.testing.assert_array_equal(data.y, table[:, 0])
    assert len(data.columns) == 18


def test_covertype_is_downloaded_once_from_the_mirror(forest, server, tmp_path, monkeypatch):
    site, address, asked = server
    content = csv_gz(forest, "%d")
    (site / "mirror").write_bytes(content)
    urls = (f"{address}/gone", f"{address}/mirror")
    patch(monkeypatch, "COVERTYPE", urls=urls, sha256=hashlib.sha256(content).hexdigest())
    for _ in range(2):
        assert_covertype(published.covertype(tmp_path / "new" / "data"), forest)
    assert asked == ["/gone", "/mirror"]
    # Others who share the folder can read it as they can any new file.
    kept = tmp_path / "new" / "data" / "covtype.data.gz"
    assert kept.stat().st_mode == (site / "mirror").stat().st_mode


def test_susy_is_downloaded_and_read_from_its_zip(collisions, server, tmp_path, monkeypatch):
    site, address, _ = server
    content = zipped({"SUSY.csv.gz": csv_gz(collisions, "%.18e")})
    (site / "susy.zip").write_bytes(content)
    sha256 = hashlib.sha256(content).hexdigest()
    patch(monkeypatch, "SUSY", urls=(f"{address}/susy.zip",), sha256=sha256)
    assert_susy(published.susy(tmp_path / "data"), collisions)


def test_a_download_with_the_wrong_checksum_is_not_kept(forest, server, tmp_path, monkeypatch):
    site, address, _ = server
    (site / "file").write_bytes(csv_gz(forest, "%d"))
    patch(monkeypatch, "COVERTYPE", urls=(f"{address}/file",))
    with pytest.raises(InputError, match="wrong checksum"):
        published.covertype(tmp_path / "data")
    assert not list((tmp_path / "data").iterdir())


def test_offline_error_says_which_file_to_put_where(tmp_path, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}/file"
        patch(monkeypatch, "COVERTYPE", urls=(url,))
        with pytest.raises(InputError) as raised:
            published.covertype(tmp_path)
    message = str(raised.value)
    assert message.endswith(f"download {url} (11 MB) and put it in {tmp_path} as covtype.data.gz")
    assert "\n" not in message


def test_covertype_in_its_other_published_forms(forest, tmp_path):
    members = {
        "covtype.data.gz": csv_gz(forest, "%d"),
        "covtype.info": "a",
        "old_covtype.info": "b",
    }
    forms = {
        "covertype.zip": zipped(members),
        "covtype.libsvm.binary.bz2": bz2.compress(libsvm(1 + (forest[:, -1] == 2), forest[:, :-1])),
    }
    for name, content in forms.items():
        (tmp_path / name).write_bytes(content)
        assert_covertype(published.covertype(tmp_path), forest)
        (tmp_path / name).unlink()


def test_susy_as_libsvm(collisions, tmp_path):
    (tmp_path / "SUSY.xz").write_bytes(lzma.compress(libsvm(collisions[:, 0], collisions[:, 1:])))
    assert_susy(published.susy(tmp_path), collisions)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table[:-1], "59 rows, not 60"),
        (lambda table: np.vstack([table, table]), "120 rows, not 60"),
        (lambda table: table[:, 1:], "54 columns, not 55"),
        (lambda table: table[:, ::-1], "have the label 2, not 9"),
    ],
)
def test_another_table_is_refused(forest, tmp_path, change, message):
    (tmp_path / "covtype.data.gz").write_bytes(csv_gz(change(forest), "%d"))
    with pytest.raises(InputError, match=message):
        published.covertype(tmp_path)


@pytest.mark.parametrize(
    ("name", "layout"),
    [("susy_head1000.csv.gz", {"header": None}), ("susy_sample10k.csv.gz", {"index_col": 0})],
)
def test_a_sample_of_susy_is_readable_but_never_passes_for_susy(
    real_file, tmp_path, monkeypatch, name, layout
):
    shutil.copyfile(real_file(name), tmp_path / "SUSY.csv.gz")
    with pytest.raises(InputError, match="rows, not 5,000,000"):
        published.susy(tmp_path)
    table = pd.read_csv(real_file(name), **layout).to_numpy()
    patch(monkeypatch, "SUSY", rows=len(table), positives=table[:, 0].sum())
    assert_susy(published.susy(tmp_path), table)


def test_a_generated_file_of_susy_s_size_and_format(tmp_path, monkeypatch):
    # 2.4 GB of text. Fifty rows repeat, so that it takes little time to write and little disk.
    rows = np.column_stack([np.arange(50) % 2, np.random.default_rng(0).normal(3, 2, (50, 18))])
    content = csv_gz(np.tile(rows, (100, 1)), "%.18e") * 1000
    (tmp_path / "susy.zip").write_bytes(zipped({"SUSY.csv.gz": content}))
    patch(monkeypatch, "SUSY", positives=2_500_000)
    data = published.susy(tmp_path)
    assert data.X.shape == (5_000_000, 18)
    assert_susy(replace(data, X=data.X[-50:], y=data.y[-50:]), rows)


@pytest.fixture
def census(monkeypatch):
    """Adult's two files, with three rows and two."""
    row = "{0}, Private, {0}000, HS-grad, 9, ?, ?, ?, ?, ?, 7, {0}, 40, ?, {1}\n".format
    monkeypatch.setattr(published, "ADULT_PARTS", {"adult.data": (3, 1), "adult.test": (2, 1)})
    return {
        "adult.data": row(20, "<=50K") + row(30, ">50K") + row(40, "<=50K") + "\n",
        "adult.test": "|1x3 Cross validator\n" + row(50, ">50K.") + row(60, "<=50K."),
    }


def test_adult_is_downloaded_and_read_from_its_zip(census, server, tmp_path, monkeypatch):
    site, address, _ = server
    content = zipped(census | {"adult.names": "text"})
    (site / "adult.zip").write_bytes(content)
    sha256 = hashlib.sha256(content).hexdigest()
    patch(monkeypatch, "ADULT", urls=(f"{address}/adult.zip",), sha256=sha256)
    data = published.adult(tmp_path / "data", scaled=False)
    assert data.X.tolist() == [[age, 1000 * age, 9, age, 40] for age in range(20, 70, 10)]
    assert data.y.tolist() == [0, 1, 0, 1, 0]


def test_a_missing_or_cut_part_of_adult_is_named(census, tmp_path):
    (tmp_path / "adult.data").write_text(census["adult.data"])
    assert len(published.adult(tmp_path, "train", scaled=False).y) == 3
    with pytest.raises(InputError, match=r"adult\.test is missing"):
        published.adult(tmp_path)
    (tmp_path / "adult.test").write_text(census["adult.test"][:-20])
    with pytest.raises(InputError, match=r"adult\.test has 1 rows with 1 high incomes, not 2 rows"):
        published.adult(tmp_path)


def test_real_adult_gives_the_published_fit(real_file):
    folder = real_file("adult.test.gz").parent
    assert published.adult(folder).X.shape == (48_842, 5)
    data = published.adult(folder, "train")
    fitted = sm.Logit(data.y, sm.add_constant(data.X)).fit(disp=False)
    assert fitted.params.round(3).tolist() == [-8.637, 0.637, 0.065, 0.878, 0.234, 0.525]


def test_real_covertype(real_file):
    data = published.covertype(real_file("covtype.data.gz").parent)
    assert data.X.shape == (581_012, 9)
    assert data.y.sum() == 283_301
    np.testing.assert_allclose((data.X**2).mean(axis=0), 1)
    assert data.X[0, 0] / data.X[1, 0] == pytest.approx(2596 / 2590)


def test_real_adult_with_categories_and_with_a_poor_surrogate(real_file):
    folder = real_file("adult.test.gz").parent
    data = published.adult_categories(folder)
    assert data.X[:, list(data.columns).index("sex[Female]")].sum() == 16_192
    assert data.X[:, 5:].sum(axis=0).min() >= 1000
    poor = published.adult_poor_labels(folder)
    assert abs(np.corrcoef(poor.y, poor.surrogate)[0, 1]) < 4 / np.sqrt(len(poor.y))
