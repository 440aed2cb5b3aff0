"""A folder of Parquet files gives the rows and types that its writer's own reader gives."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from mvrs_sim import InputError, fit_formula
from mvrs_sim.data.file import load_dataset


@pytest.fixture
def folder(tmp_path):
    """Write one file for each column given."""

    def write(*columns):
        for number, v in enumerate(columns):
            pd.DataFrame({"v": v, "y": range(len(v))}).to_parquet(tmp_path / f"{number}.parquet")
        return tmp_path

    return write


def load(path, terms, notes=None):
    return load_dataset(
        path, f"y ~ {terms}", "linear", tell=[].append if notes is None else notes.append
    )


@pytest.mark.parametrize("units", [("ns", "us"), ("ms", "ns")])
def test_times_get_one_unit(units, folder):
    path, notes = folder(*(pd.date_range("2020", periods=3, unit=unit) for unit in units)), []
    found = load(path, "I(v.astype('int64'))", notes).X[:, 0]
    assert_array_equal(found, pd.read_parquet(path).v.astype("int64"))
    assert f"timestamp[{units[0]}]" in notes[0]


@pytest.mark.parametrize(
    ("columns", "term", "expected"),
    [
        ((np.int8([1, 2]), [300, 400]), "v", [1, 2, 300, 400]),
        (([1, 2], [0.5, 3.0]), "v", [1, 2, 0.5, 3]),
        (([True, False], [0, 2]), "v", [1, 0, 0, 2]),
        (([None, None], [1, 2]), "v", [1, 2]),
        (([np.nan, np.nan], ["a", "b"]), "C(v)", [0, 1]),
        ((pd.Categorical(["a", "b"]), ["b", "a"]), "C(v)", [0, 1, 1, 0]),
        ((["b", "a"], pd.Categorical(["a", "b"])), "C(v)", [1, 0, 0, 1]),
    ],
)
def test_files_that_differ_in_type_are_unified(columns, term, expected, folder):
    assert_array_equal(load(folder(*columns), term).X[:, 0], expected)


@pytest.mark.parametrize(
    "columns",
    [([1.0, 2.0], ["a", "b"]), [pd.date_range("2020", periods=2, tz=z) for z in (None, "UTC")]],
)
def test_files_that_differ_in_meaning_are_refused(columns, folder):
    with pytest.raises(InputError, match="v does not have the same type"):
        load(folder(*columns), "C(v)")


def test_a_file_that_lacks_a_column_is_named(folder, frame):
    path = folder([1, 2])
    frame.to_parquet(path / "b.parquet")
    with pytest.raises(InputError, match=r"b\.parquet has no column 'v'"):
        load(path, "v")


@pytest.mark.parametrize(
    ("keys", "term", "expected"),
    [
        (["01", "02"], "C(k)", "C(k)[T.2]"),
        (["0.5", "10"], "k", "k"),
        (["False", "True"], "C(k)", "C(k)[T.True]"),
        (["NA", "a%2Fb"], "k", "k[T.a/b]"),
        (["1", "2", "__HIVE_DEFAULT_PARTITION__"], "k", "k"),
    ],
)
def test_keys_that_no_file_describes_are_read_by_their_spelling(keys, term, expected, tmp_path):
    for key in keys:
        (tmp_path / f"k={key}").mkdir()
        pl.DataFrame({"y": [1, 2]}).write_parquet(tmp_path / f"k={key}" / "part")
    data = load(tmp_path, term)
    assert (data.columns, len(data.y)) == ([expected], 4)


def test_which_files_belong_to_the_table(frame, tmp_path, monkeypatch):
    for name in ("table/_k=1", "table/_temporary", "table/.hidden", "elsewhere"):
        (tmp_path / name).mkdir(parents=True)
        frame.to_parquet(tmp_path / name / "0.parquet")
    (tmp_path / "table/_k=2").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "table/README.txt").write_text("not a table")
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert_array_equal(load("../table", "_k").X[:, 0], np.repeat([1, 2], len(frame)))


def test_dask_parts_come_in_their_own_order(frame, tmp_path):
    dd.from_pandas(frame, npartitions=12).to_parquet(tmp_path)
    assert_array_equal(load(tmp_path, "x").X[:, 0], frame.x)


def test_an_index_is_a_column_only_by_name(frame, tmp_path):
    frame[["y", "x", "count"]].set_index("count").to_parquet(tmp_path / "t")
    assert load(tmp_path / "t", ".").columns == ["x"]
    assert load(tmp_path / "t", "count").columns == ["count"]


@pytest.mark.parametrize("inside", ["", "data/k=1"])
@pytest.mark.parametrize(
    ("sign", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/a", "Hudi"),
    ],
)
def test_a_table_that_keeps_replaced_files_is_refused(sign, name, inside, frame, tmp_path):
    for file in (tmp_path / sign, tmp_path / "data/k=1/0.parquet"):
        file.parent.mkdir(parents=True)
        frame.to_parquet(file)
    with pytest.raises(InputError, match=name):
        fit_formula("y ~ x", tmp_path / inside)


def test_sparks_old_timestamps_do_not_wrap_around(tmp_path):
    days = np.array(["1500-06-01", "2024-06-01", "9999-12-31"], "datetime64[us]")
    frame = pd.DataFrame({"v": days, "y": range(3)})
    frame.to_parquet(
        tmp_path / "0.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert_array_equal(load(tmp_path, "I(v.dt.year)").X[:, 0], [1500, 2024, 9999])


@pytest.mark.parametrize("name", ["1.parquet", "000001_0", "year=2024"])
def test_a_dead_link_is_an_error(name, folder):
    path = folder([1, 2, 3])
    (path / "_SUCCESS").symlink_to(path / "gone")
    assert len(load(path, "v").y) == 3
    (path / name).symlink_to(path / "gone")
    with pytest.raises(InputError, match=f"cannot read .*{name}"):
        load(path, "v")
