"""One column of each type, in each container: the same fit, or the same refusal."""

import datetime as dt
from decimal import Decimal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvrs_sim import InputError, fit_formula
from mvrs_sim.formula.apply import apply_formula
from mvrs_sim.io.arrays import as_matrix
from mvrs_sim.io.column_types import with_plain_type
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.models import get_loss

# Each meaning has three values, terms to try, and the columns that these must make of the values.
# The values are out of order, so that an order of first appearance shows.
MEANINGS = {
    "whole": ([7, 2, 100], "v + I(v * v) + C(v)", {
        "v": [7, 2, 100], "I(v * v)": [49, 4, 1e4],
        "C(v)[T.7]": [1, 0, 0], "C(v)[T.100]": [0, 0, 1]}),
    "huge": ([2**53 + 1, 2**53, 3], "I(v == 9007199254740993)", {
        "I(v == 9007199254740993)": [1, 0, 0]}),
    "fraction": ([0.57, 0.35, 2.0], "v + I(v > 0.35)", {
        "v": [0.57, 0.35, 2], "I(v > 0.35)": [1, 0, 1]}),
    "truth": ([True, False, True], "v + np.where(v, 2, 3)", {
        "v": [1, 0, 1], "np.where(v, 2, 3)": [2, 3, 2]}),
    "text": (["yes", "no", "NO_1"], "v + I(v == 'no')", {
        "v[T.no]": [0, 1, 0], "v[T.yes]": [1, 0, 0], "I(v == 'no')": [0, 1, 0]}),
    "ranks": (["mid", "low", "high"], "v", {"v[T.mid]": [1, 0, 0], "v[T.high]": [0, 0, 1]}),
    "classes": ([7, 2, 100], "v", {"v[T.7]": [1, 0, 0], "v[T.100]": [0, 0, 1]}),
    "day": ([dt.datetime(2024, m, 5) for m in (3, 1, 3)], "I(v.dt.month) + C(v)", {
        "I(v.dt.month)": [3, 1, 3], "C(v)[T.2024-03-05 00:00:00]": [1, 0, 1]}),
    "hour": ([dt.datetime(2024, 1, 5, h) for h in (9, 0, 23)], "I(v.dt.hour)", {
        "I(v.dt.hour)": [9, 0, 23]}),
    "span": ([dt.timedelta(d) for d in (3, 1, 9)], "I(pd.to_timedelta(v).dt.days)", {
        "I(pd.to_timedelta(v).dt.days)": [3, 1, 9]}),
}  # fmt: skip
RANKS = ["low", "mid", "high"]
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
UNITS = ["s", "ms", "us", "ns"]


def each(convert, values):
    return [None if value is None else convert(value) for value in values]


def decimals(values):
    return each(lambda value: Decimal(str(value)), values)


def in_pandas(dtype, convert=lambda value: value):
    return lambda values: pd.Series(each(convert, values), dtype=dtype)


def in_arrow(type_):
    if pa.types.is_decimal(type_):
        return lambda values: pa.array(decimals(values), type_)
    return lambda values: pa.array(values).cast(type_)


def in_polars(dtype):
    return lambda values: pl.Series(values).cast(dtype)


def mixed(*types):
    return lambda values: pd.Series(
        [v if v is None else types[i % 2](str(v)) for i, v in enumerate(values)], dtype=object
    )


def types(library, *dtypes):
    return {f"{library.__name__[3:]} {dtype}": library(dtype) for dtype in dtypes}


ENCODED = {
    "arrow dictionary": lambda values: pa.array(values).dictionary_encode(),
    "arrow runs": lambda values: pc.run_end_encode(pa.array(values)),
}
COLUMNS = {
    "whole": types(in_pandas, *INTEGERS, ">i4", "Int8", "UInt64", "int16[pyarrow]", object)
    | types(in_arrow, pa.int8(), pa.uint64(), pa.decimal128(38, 0))
    | types(in_polars, pl.Int8, pl.UInt32, pl.Int128) | ENCODED,
    "huge": types(in_pandas, "Int64") | types(in_arrow, pa.decimal128(20, 0)),
    "fraction": types(in_pandas, "f2", "f4", "f8", ">f8", "g", "Float32", "Sparse[float]", object)
    | types(in_arrow, pa.float32(), pa.decimal32(5, 2), pa.decimal128(38, 18))
    | types(in_arrow, pa.decimal256(60, 30))
    | types(in_polars, pl.Float32, pl.Decimal(9, 2)) | ENCODED
    | {"Decimal": in_pandas(object, lambda value: Decimal(str(value))),
       "Decimal and float": mixed(Decimal, float),
       "float and str": mixed(float, str),
       "polars Object": lambda values: pl.Series(values, dtype=pl.Object)},
    "truth": types(in_pandas, bool, "boolean", "bool[pyarrow]", object)
    | types(in_polars, pl.Boolean) | ENCODED
    | {"arrow bool8": lambda values: pa.array(values).cast(pa.int8()).cast(pa.bool8())},
    "text": types(in_pandas, object, "string[python]", "string[pyarrow]", "category")
    | types(in_arrow, pa.string(), pa.large_string(), pa.string_view(), pa.binary())
    | types(in_polars, pl.String, pl.Categorical)
    | {"polars Categorical in Arrow":
       lambda values: pl.DataFrame({"v": values}, {"v": pl.Categorical}).to_arrow()},
    "ranks": {"pandas": in_pandas(pd.CategoricalDtype(RANKS)), "polars": in_polars(pl.Enum(RANKS)),
              "pandas ordered": in_pandas(pd.CategoricalDtype(RANKS, ordered=True))},
    "classes": types(in_pandas, pd.CategoricalDtype([2, 7, 100])),
    "day": types(in_pandas, *(f"M8[{unit}]" for unit in UNITS))
    | types(in_arrow, pa.date32(), pa.date64()) | types(in_polars, pl.Date)
    | {"date": in_pandas(object, dt.datetime.date)},
    "hour": types(in_pandas, "M8[ns]", object, "datetime64[ns, Asia/Kolkata]")
    | types(in_polars, pl.Datetime("ms")),
    "span": types(in_pandas, "m8[s]", "m8[ns]"),
}  # fmt: skip
NO_GAPS = {f"pandas {dtype}" for dtype in [*INTEGERS, ">i4", bool]}
# What only the library that holds it can do.
UNWRITABLE = (pa.ArrowException, pl.exceptions.PolarsError, TypeError, ValueError)


def design(data, terms):
    with open_source(data, ReadOptions(), terms) as source, dask.config.set(scheduler="sync"):
        rows, _ = apply_formula(source, f"y ~ {terms}", get_loss("linear"))
        return rows.columns, rows.take(np.arange(sum(rows.sizes)))


def containers(column, folder):
    """The table as its own library holds it, and as that library writes it in each format."""
    y, file, csv = np.arange(len(column), dtype=float), folder / "t.parquet", folder / "t.csv"
    if isinstance(column, pd.Series):
        frame = pd.DataFrame({"v": column, "y": y})
        write = {
            file: frame.to_parquet,
            folder / "keys": lambda path: frame.to_parquet(path, partition_cols=["v"]),
            csv: frame.to_csv,
        }
        if getattr(column.dtype, "isnative", True):  # or older pandas cannot split it
            yield "Dask", dd.from_pandas(frame, npartitions=2)
    elif isinstance(column, pl.Series):
        frame = pl.DataFrame({"v": column, "y": y})
        write = {
            file: frame.write_parquet,
            folder / "keys": lambda path: frame.write_parquet(path, partition_by="v"),
            csv: frame.write_csv,
        }
        write = {} if column.dtype in (pl.Object, pl.Int128) else write
    else:
        frame = column if isinstance(column, pa.Table) else pa.table({"v": column})
        frame = frame.append_column("y", pa.array(y))
        write = {file: lambda path: pq.write_table(frame, path, row_group_size=7)}
    yield "frame", frame
    for path, save in write.items():
        try:
            save(path)
        except UNWRITABLE:
            continue
        yield path.name, path


@pytest.mark.parametrize(
    ("meaning", "name", "gaps"),
    [
        (meaning, name, gaps)
        for meaning, columns in COLUMNS.items()
        for name in columns
        for gaps in ([0] if name in NO_GAPS else [0, 2])
    ],
)
def test_a_column_means_the_same_in_every_container(meaning, name, gaps, tmp_path):
    values, terms, expected = MEANINGS[meaning]
    column = COLUMNS[meaning][name](values * 4 + [None] * gaps)
    for container, data in containers(column, tmp_path):
        if meaning in ("ranks", "classes") and container == "t.csv":
            continue  # text has no way to say that these are categories, or in which order
        if (meaning, container) == ("ranks", "keys") and "pandas" in name:
            continue  # nor have the names of folders
        try:
            names, found = design(data, terms)
        except Exception as error:
            error.add_note(container)
            raise
        assert (container, names, len(found.y)) == (container, list(expected), 12)
        right = np.transpose(list(expected.values()))[found.y.astype(int) % 3]
        precision = 1e-3 if name == "pandas f2" else 1e-7
        assert_allclose(found.X, right, rtol=precision, err_msg=container)


UNUSABLE = {
    "complex": pd.Series([1j, 2]),
    "time": pd.Series(pd.to_datetime(["2024-01-01", "2024-01-02"])),
    "duration": pa.array([dt.timedelta(1), dt.timedelta(2)]),
    "time of day": pa.array([dt.time(1), dt.time(2)]),
    "period": pd.Series(pd.period_range("2024", periods=2)),
    "interval": pd.Series(pd.interval_range(0, 2)),
    "months": pa.array([(1, 0, 0), (2, 0, 0)], pa.month_day_nano_interval()),
    "list": pa.array([[1], [2]]),
    "list view": pa.array([[1], [2]], pa.list_view(pa.int8())),
    "struct": pa.array([{"a": 1}, {"a": 2}]),
    "map": pa.array([[(1, 1)], [(2, 2)]], pa.map_(pa.int8(), pa.int8())),
    "union": pa.UnionArray.from_sparse(pa.array([0, 0], pa.int8()), [pa.array([1, 2])]),
    "bytes": pa.array([b"\xff", b"\xfe"]),
}


@pytest.mark.parametrize("name", UNUSABLE)
def test_a_type_that_cannot_be_a_term_gets_our_own_error(name, tmp_path):
    fault = "is a length" if name == "duration" else "is of type|holds complex"
    for container, data in containers(UNUSABLE[name], tmp_path):
        if container not in ("t.csv", "keys"):  # there it is text
            with pytest.raises(InputError, match=rf"\bv\b.* ({fault})"):
                design(data, "v")


@pytest.mark.parametrize(
    "type_", [pa.decimal128(16, 2), pa.decimal128(38, 18), pa.decimal256(70, 25)]
)
@pytest.mark.parametrize("more", [[], [Decimal("12345678901234.56")]])
def test_decimals_become_the_nearest_floats(type_, more):
    exact = [Decimal(cents) / 100 for cents in range(-2000, 2000)] + more
    column = pa.chunked_array([pa.array(exact, type_), pa.nulls(1, type_), pa.array([], type_)])
    assert with_plain_type("v", column.slice(3)).to_pylist() == [*map(float, exact[3:]), None]


@pytest.mark.parametrize("cells", [["b", None, "a", np.nan, "c"], [Decimal("0.35"), None, 2]])
def test_a_long_column_of_repeated_objects(cells):
    short = pd.DataFrame({"v": pd.Series(cells * 2, dtype=object), "y": 1.0})
    names, once = design(short, "v")
    long_names, repeated = design(pd.concat([short] * 2000), "v")
    assert long_names == names
    assert_array_equal(repeated.X, np.tile(once.X, (2000, 1)))


def test_what_arrow_cannot_do_gets_our_own_error():
    times = pa.array([1, 2, 1], pa.time64("ns"))  # finer than any time of Python
    with pytest.raises(InputError):
        design(pa.table({"v": times, "y": [1, 2, 3]}), "C(v)")


def test_an_order_that_may_be_an_accident_gets_a_note():
    table = pa.table({"v": pa.array(["b", "a"] * 3).dictionary_encode(), "y": [1.0, 6.0] * 3})
    fit = fit_formula("y ~ v", table, "linear")
    assert fit.params["v[T.a]"] == pytest.approx(5)
    assert "order of its Arrow dictionary" in fit.notes[0]


@pytest.mark.parametrize(
    "days", [("2024-01-01", "2024-01-02"), ("1/2/24", "2 Feb 2024"), ("01.02.2024", "16.02.2024")]
)
def test_dates_that_become_categories_get_a_note(days, tmp_path):
    pd.DataFrame({"v": days * 3, "y": [1.0, 6.0] * 3}).to_csv(tmp_path / "t")
    assert "dates or times as text" in fit_formula("y ~ v", tmp_path / "t", "linear").notes[0]


def test_times_in_several_zones_keep_their_hours(tmp_path):
    times = ["2024-01-01 09:00:00+01:00", "2024-07-01 09:00:00+02:00"]
    pd.DataFrame({"v": times * 3, "y": [1.0, 6.0] * 3}).to_csv(tmp_path / "t")
    with pytest.raises(InputError, match="cannot evaluate"):
        design(tmp_path / "t", "I(v.dt.hour)")
    _, in_utc = design(tmp_path / "t", "I(pd.to_datetime(v, utc=True).dt.hour)")
    assert_array_equal(in_utc.X[:2, 0], [8, 7])


def test_rows_that_are_series_are_matched_by_their_labels():
    rows = [pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 4.0, "a": 3.0})]
    X, names = as_matrix(rows)
    assert (X.tolist(), names) == ([[1, 2], [3, 4]], ["a", "b"])


def test_two_series_beside_an_arrow_table_must_have_one_order():
    source = open_source(pa.table({"x": [1, 2]}), ReadOptions())
    source.attach("offset", pd.Series([1.0, 2.0]))
    with pytest.raises(InputError, match="offset and sample_weight have different indexes"):
        source.attach("sample_weight", pd.Series([1.0, 2.0], index=[1, 0]))
