import datetime as dt
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.io.whole_rows import whole_rows

POSITIONS = np.array([1, 2, 130, 299])
TYPED = pa.table(
    {
        "id": [2**62 + 1, None, 3],
        "unsigned": pa.array([2**64 - 1, None, 3], pa.uint64()),
        "money": [Decimal("12345678901234567.89"), None, Decimal("0.10")],
        "bytes": [b"abc", b"d", None],
        "flag": [True, None, False],
        "day": [dt.date(9999, 12, 31), None, dt.date(2024, 2, 29)],
        "moment": pa.array([1, 2, None], pa.timestamp("us", "Europe/Berlin")),
        "list": [[2**62 + 1, None], [], None],
        "record": [{"a": 2**62 + 1}, {"a": None}, None],
        "map": pa.array([[("k", 1)], [], None], pa.map_(pa.string(), pa.int64())),
        "grade": pa.array(["low", "high", None]).dictionary_encode(),
        "word": ["NA", " a ", ""],
    }
).take(np.arange(300) % 3)


def read(data, uses=None, positions=POSITIONS, keep_text=False, **options):
    with open_source(data, ReadOptions(**options)) as source:
        return whole_rows(source, uses or {}, positions, keep_text)


def values(series):
    return [
        None if value is None or value is pd.NA or value != value else value for value in series
    ]


@pytest.mark.parametrize("kind", ["arrow", "parquet", "polars"])
def test_every_type_keeps_its_values(kind, tmp_path, small_chunks):
    data = table = TYPED
    if kind == "parquet":
        pq.write_table(table, data := tmp_path / "table.parquet", row_group_size=70)
    elif kind == "polars":
        table = table.drop_columns("map")
        data = pytest.importorskip("polars").from_arrow(table).lazy()
    rows = read(data)
    assert list(rows.index) == list(POSITIONS)
    assert {name: values(rows[name]) for name in rows} == table.take(POSITIONS).to_pydict()


def test_types_that_arrow_cannot_select_or_convert_are_kept():
    table = pa.table(
        {
            "view": pa.array(["a", "b", "c"], pa.string_view()),
            "interval": pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval()),
            "time": pa.array([1, 2, 3], pa.time64("ns")),
        }
    )
    rows = read(table, positions=np.array([0, 2]))
    assert list(rows.view) == ["a", "c"]
    assert pa.array(rows.time).cast(pa.int64()).to_pylist() == [1, 3]


@pytest.mark.parametrize("kind", ["parquet", "dask"])
def test_the_types_of_pandas_come_back(kind, tmp_path):
    frame = pd.DataFrame(
        {
            "count": pd.array(np.arange(300), "Int32"),
            "month": pd.period_range("2020-01", periods=300, freq="M"),
            "dose": pd.Categorical(np.arange(300) % 2),
            "grade": pd.Categorical(["b", "a"] * 150, ["b", "a"], ordered=True),
        }
    )
    if kind == "parquet":
        frame.to_parquet(data := tmp_path / "table.parquet")
    else:
        frame["key"] = [UUID(int=i) for i in range(300)]
        data = pytest.importorskip("dask.dataframe").from_pandas(frame, 3)
    pd.testing.assert_frame_equal(read(data), frame.iloc[POSITIONS])


def test_files_may_differ_outside_the_formula(tmp_path):
    for state, columns in {"06": {"x": [1], "note": ["a"]}, "11": {"x": [2], "note": [7]}}.items():
        (tmp_path / f"state={state}").mkdir()
        pq.write_table(pa.table(columns), tmp_path / f"state={state}" / "part.parquet")
    rows = read(tmp_path, {"x": "term"}, None)
    assert rows.to_dict("list") == {"x": [1, 2], "note": ["a", 7], "state": ["06", "11"]}


def test_cells_of_text_become_numbers_only_if_nothing_is_lost(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(
        "x,country,id,long,phone,zip,price,price\n"
        "1.0,NA,9007199254740993,12345678901234567890123,+4930123456,007,1.10,2\n"
        "2.5,DE,NA,1,+4930123457,120,,3\n"
    )
    first, second = (values(row) for row in read(path, {"x": "term"}, None).astype(object).values)
    assert first == [1, "NA", 2**53 + 1, "12345678901234567890123", "+4930123456", "007", 1.1, 2]
    assert second == [2.5, "DE", None, "1", "+4930123457", "120", None, 3]
    assert list(read(path, {"x": "term"}, None, keep_text=True).iloc[0, [0, 6]]) == [1, "1.10"]
    assert values(read(path, positions=None, na="NA").country) == [None, "DE"]


def test_a_space_after_each_delimiter_is_no_part_of_a_value(tmp_path):
    (path := tmp_path / "table.csv").write_text("x, job,note\n1, clerk, a\n2, ,b\n")
    rows = read(path, {"x": "term"}, None)
    assert (values(rows.job), values(rows.note)) == (["clerk", None], [" a", "b"])
