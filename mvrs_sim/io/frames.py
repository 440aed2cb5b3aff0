"""Tables that are Python objects: pandas, Polars, Arrow and Dask.

The wanted columns are converted to Arrow, without a copy where their type allows. A frame in memory
is converted once, and a Dask frame one partition at a time, on the worker that holds it.
"""

import pickle
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mvrs_sim.errors import InputError
from mvrs_sim.io.arrays import check_aligned
from mvrs_sim.io.column_types import (
    CODED_TEXT,
    Column,
    from_storage,
    level_order_notes,
    pandas_attrs,
    pandas_categoricals,
)
from mvrs_sim.io.source import Key, Source, T, Use, chunk_rows, select_chunks, split

SAMPLE_CELLS = 5000  # enough to tell whether a column of text repeats its values


def open_frame(data: Any) -> Source:
    """The `Source` that reads this table. A dict of columns is first made a pandas frame."""
    if _library(data) in ("dask", "dask_expr") and hasattr(data, "columns"):
        return DaskSource(data)
    if isinstance(data, pa.RecordBatch):
        data = pa.table(data)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"data does not form a table: {error}") from None
    if isinstance(data, pd.DataFrame | pa.Table) or hasattr(data, "collect_schema"):
        return FrameSource(data)
    raise InputError(
        f"data must be a path or a pandas, Polars, Arrow or Dask table, not {type(data).__name__}"
    )


class FrameSource(Source):
    """A table in memory. Arrow shares the memory of its numeric columns."""

    in_memory = True
    n_parts = 1

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.attached: dict[str, np.ndarray] = {}
        if isinstance(frame, pd.DataFrame):
            self.names = [str(name) for name in frame.columns]
            self.attrs = frame.attrs
        elif isinstance(frame, pa.Table):
            self.names = frame.column_names
            self.attrs = pandas_attrs(frame.schema)
        else:
            self.names = frame.collect_schema().names()

    def prepare(self, uses: Mapping[str, Use]) -> None:
        """Convert the columns named in `uses` to Arrow. `uses` says how the formula uses each."""
        columns = [name for name in uses if name not in self.attached]
        if isinstance(self.frame, pd.DataFrame):
            self.table = _from_pandas(self.frame, columns, _coded_if_repeated)
        elif isinstance(self.frame, pa.Table):
            self.table, self.notes = _from_arrow(self.frame.select(columns), uses)
        else:
            self.table = _from_polars(self.frame, [self.names.index(name) for name in columns])
        for name, values in self.attached.items():
            self.table = self.table.append_column(name, to_arrow(values))

    def attach(self, name: str, values: Any) -> str:
        """Add a column from an array that the user gave for the option `name`, such as offset.

        The result is the name of the new column.
        """
        earlier = {column.strip("()"): array for column, array in self.attached.items()}
        check_aligned(data=self.frame, **earlier, **{name: values})
        if _is_lazy(self.frame):
            self.frame = self.frame.collect()
        if np.shape(values) != (len(self.frame),):
            raise InputError(f"{name} must have one value for each of the {len(self.frame):,} rows")
        column = f"({name})"
        self.attached[column] = values
        self.names.append(column)
        return column

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Give the table in chunks of rows. The whole table is one part."""
        return split(self.table.select(columns), chunk_rows(len(columns)))


class DaskSource(Source):
    """A Dask frame, whose parts are its partitions. Dask's current scheduler runs the tasks."""

    remote = True

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.names = [str(name) for name in frame.columns]

    def prepare(self, uses: Mapping[str, Use]) -> None:
        """Select the columns named in `uses`, and fix the partitions for all passes."""
        # One graph for all passes: Dask may choose other partitions for another set of columns.
        labels = [label for label in self.frame.columns if str(label) in uses]
        self.partitions = with_objects_kept(self.frame, labels)[labels].to_delayed()
        self.n_parts = len(self.partitions)

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Compute one partition, and give its chunks in this process."""
        return _chunks(self.partitions[part].compute(), columns)

    def map(
        self,
        task: Callable[[Key, pa.Table], T],
        columns: Sequence[str],
        only: Collection[Key] | None = None,
    ) -> Iterator[T]:
        """Give `task(key, chunk)` for each chunk of rows, computed where its partition is.

        A chunk's key is the number of its partition and its place there. With `only`, the chunks
        with other keys are skipped.
        """
        import dask

        # A key of its own, so that a worker receives it once and not with each partition.
        job = dask.delayed(_Job(task, columns, only), traverse=False)
        run = dask.delayed(_run_on_partition)
        results = [run(job, part, self.partitions[part]) for part in self.parts_holding(only)]
        return chain.from_iterable(dask.compute(*results))


def with_objects_kept(frame: Any, labels: Sequence[Any]) -> Any:
    """Undo Dask's conversion of Python's numbers, booleans and dates to text.

    `from_pandas` does that to every `object` column. It can be undone only if nothing else has been
    done to the frame since.
    """
    import dask
    import dask.dataframe as dd

    if type(frame.expr).__name__ != "FromPandas":
        return frame
    original = frame.expr.operand("frame").loc[:, labels]
    objects = (column for _, column in original.items() if column.dtype == np.dtype(object))
    if all(pd.api.types.infer_dtype(column) == "string" for column in objects):
        return frame
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(original, frame.npartitions, sort=frame.expr.operand("sort"))


class _Job:
    """A task with the columns and chunks to run it on, as they are sent to Dask's workers.

    A worker passes a job on to other workers while the task runs, and so while the task's cached
    properties fill in. Pickling the task at that moment could fail, and Dask would then wait for
    ever. So a job keeps the bytes that it arrived as, and sends those.
    """

    def __init__(
        self,
        task: Callable,
        columns: Sequence[str],
        only: Collection[Key] | None,
        pickled: bytes = b"",
    ) -> None:
        self.task = task
        self.columns = columns
        self.only = only
        self.pickled = pickled

    def __reduce__(self) -> tuple:
        import cloudpickle

        pickled = self.pickled or cloudpickle.dumps((self.task, self.columns, self.only))
        return _unpickled, (pickled,)


def _unpickled(pickled: bytes) -> _Job:
    """Rebuild a job on a worker."""
    task, columns, only = pickle.loads(pickled)
    return _Job(task, columns, only, pickled)


def _run_on_partition(job: _Job, part: int, partition: pd.DataFrame) -> list:
    """On a worker, the task's result for each wanted chunk of one partition."""
    chunks = select_chunks(part, _chunks(partition, job.columns), job.only)
    return [job.task(*keyed) for keyed in chunks]


def _is_lazy(frame: Any) -> bool:
    return type(frame).__name__ == "LazyFrame"


def _library(data: object) -> str:
    """The top-level package of an object's class, found without importing that package."""
    return type(data).__module__.partition(".")[0]


def _chunks(frame: pd.DataFrame, columns: Sequence[str]) -> Iterator[pa.Table]:
    """These columns of a Dask partition, as Arrow tables of bounded size."""
    return split(_from_pandas(frame, columns, to_arrow), chunk_rows(len(columns)))


def _from_pandas(
    frame: pd.DataFrame, columns: Sequence[str], convert: Callable[[pd.Series], Column]
) -> pa.Table:
    """These columns of a pandas frame, whose labels need not be text, as an Arrow table."""
    labels = {str(label): label for label in frame.columns}
    return pa.table({name: convert(frame[labels[name]]) for name in columns})


def _coded_if_repeated(series: pd.Series) -> Column:
    """Convert a pandas column, holding text that repeats as codes and a dictionary.

    Equal cells of text are often one Python object. They are found by its address, so that each
    object is converted only once.
    """
    if series.dtype != np.dtype(object) or len(series) < 2 * SAMPLE_CELLS:
        return to_arrow(series)
    addresses = np.frombuffer(series.to_numpy().tobytes(), np.intp)
    if len(pd.unique(addresses[:SAMPLE_CELLS])) > SAMPLE_CELLS / 2:
        return to_arrow(series)
    codes, distinct = pd.factorize(addresses)
    rows = np.empty(len(distinct), np.intp)
    rows[codes] = np.arange(len(codes))
    values = to_arrow(series.iloc[rows])
    if values.type == pa.string():
        values = values.dictionary_encode().cast(CODED_TEXT)
    return values.take(codes)


def _from_arrow(table: pa.Table, uses: Mapping[str, Use]) -> tuple[pa.Table, list[str]]:
    """The table with each dictionary column as categories or as plain values, and notes.

    The notes say where the order of a category's levels had to be assumed.
    """
    categoricals = pandas_categoricals(table.schema)
    columns = {}
    notes = []
    for field in table.schema:
        categorical = field.name in categoricals and pa.types.is_dictionary(field.type)
        columns[field.name] = from_storage(table[field.name], field, categorical)
        if uses[field.name] in ("term", "category"):
            notes += level_order_notes(field, categorical)
    return pa.table(columns), notes


def _from_polars(frame: Any, positions: Sequence[int]) -> pa.Table:
    """The columns at these positions of a Polars frame, eager or lazy, as an Arrow table."""
    import polars as pl

    def converted(series: Any) -> Column:
        if series.dtype == pl.Object:
            return to_arrow(pd.Series(series.to_list(), name=series.name, dtype=object))
        if str(series.dtype).endswith("Int128"):  # which Arrow lacks
            return _without_a_type(pd.Series(series.to_list(), dtype=object))
        table = series.to_frame().to_arrow()
        if series.dtype == pl.Categorical:  # unlike an Enum's, its order means nothing
            return table[0].cast(CODED_TEXT)
        return from_storage(table[0], table.field(0), categorical=series.dtype == pl.Enum)

    wanted = frame.lazy().select(pl.nth(positions)).collect()
    return pa.table({series.name: converted(series) for series in wanted})


def to_arrow(values: Any) -> Column:
    """Convert a column of pandas or NumPy."""
    series = pd.Series(values, copy=False)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories
        if isinstance(levels, pd.IntervalIndex | pd.PeriodIndex) or "mixed" in levels.inferred_type:
            series = series.cat.rename_categories(str)
    elif isinstance(series.dtype, pd.ArrowDtype):
        field = pa.field(str(series.name), series.dtype.pyarrow_dtype)
        return from_storage(pa.array(series), field, categorical=False)
    elif isinstance(series.dtype, np.dtype) and not series.dtype.isnative:
        series = series.astype(series.dtype.newbyteorder("="))
    try:
        if isinstance(series.dtype, pd.CategoricalDtype):
            return _from_categorical(series.array)
        # A float's NaN is left as it is, which saves a scan.
        return pa.array(series, from_pandas=series.dtype.kind != "f")
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return _without_a_type(series)


def _from_categorical(values: Any) -> pa.Array:
    """As `pa.array`, but sharing the codes, and without checking them again."""
    levels = pa.array(values[:0]).dictionary
    codes = values.codes
    missing = codes < 0 if codes.min(initial=0) < 0 else None
    indices = pa.array(codes, mask=missing)
    return pa.DictionaryArray.from_arrays(indices, levels, ordered=values.ordered, safe=False)


def _without_a_type(series: pd.Series) -> pa.Array:
    """Convert a column of mixed Python objects: to numbers if all can be, and otherwise to text."""
    held = set(map(type, series.dropna()))
    if any(issubclass(type_, complex | np.complexfloating) for type_ in held):
        raise InputError(f"column {series.name!r} holds complex numbers, which cannot be used")
    text = pa.array(series.astype("string"))
    numeric = any(issubclass(type_, Real | Decimal | np.bool_) for type_ in held)
    if numeric and not pc.any(pc.match_substring_regex(text, r"^0\d")).as_py():  # 06 is a code
        with suppress(pa.ArrowInvalid):
            return text.cast(pa.int64())
        with suppress(TypeError, ValueError, OverflowError):
            return pa.array(series.to_numpy(float, na_value=np.nan))
    return text
