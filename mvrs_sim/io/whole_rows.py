"""Some rows of a table with all of its columns, each value as the table has it.

A fit reads only the formula's columns, and converts them to a few plain types. Rows that are handed
back to the user must not be changed like that, so each kind of source is read again here.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from mvrs_sim.io.column_types import as_plain_text, from_storage, pandas_categoricals
from mvrs_sim.io.csv.reader import DelimitedSource
from mvrs_sim.io.csv.values import ColumnReader, Notation, null_where_in
from mvrs_sim.io.frames import DaskSource, FrameSource, with_objects_kept
from mvrs_sim.io.parquet import ParquetSource
from mvrs_sim.io.source import Source, Use, table_changed


def whole_rows(
    source: Source,
    uses: Mapping[str, Use],
    positions: np.ndarray | None,
    keep_text: bool = False,
) -> pd.DataFrame:
    """The rows at these ascending positions, or all rows for None.

    The index is that of a pandas frame, and otherwise the positions. The columns in `uses` keep the
    meaning that they have in a fit, and no cell of another column can cause an error. In a text
    file those others become numbers or times if that loses nothing. With `keep_text` they stay as
    they are written, for a caller that will write them as text again.
    """
    if isinstance(source, FrameSource) and isinstance(source.frame, pd.DataFrame):
        return source.frame if positions is None else source.frame.iloc[positions]
    if isinstance(source, FrameSource):
        rows = _from_memory(source.frame, positions)
    elif isinstance(source, DaskSource):
        rows = _from_dask(source.frame, positions)
    elif isinstance(source, ParquetSource):
        rows = _from_parquet(source, uses, positions)
    elif isinstance(source, DelimitedSource):
        rows = _from_text(source, uses, positions, keep_text)
    else:
        rows = _to_pandas(_as_read(source, source.names, positions))
    return rows.set_axis(np.arange(len(rows)) if positions is None else positions)


def _within(positions: np.ndarray, start: int, length: int) -> np.ndarray:
    """The positions that lie in one stretch of the table, counted from its start."""
    first, last = np.searchsorted(positions, [start, start + length])
    return positions[first:last] - start


def _selected(chunks: Iterable[pa.Table], positions: np.ndarray | None) -> Iterator[pa.Table]:
    """The wanted rows of each of a table's chunks."""
    start = 0
    for chunk in chunks:
        yield chunk if positions is None else _take(chunk, _within(positions, start, len(chunk)))
        start += len(chunk)


def _take(table: pa.Table, rows: np.ndarray) -> pa.Table:
    """The rows at these positions, whatever the columns' types."""
    try:
        return table.take(rows)
    except pa.ArrowNotImplementedError:  # as for string views, which can still be sliced
        slices = [table.slice(row, 1) for row in rows]
        return pa.concat_tables(slices or [table.slice(0, 0)]).combine_chunks()


def _as_read(source: Source, columns: list[str], positions: np.ndarray | None) -> pa.Table:
    """These columns with the types that a fit gives them."""
    chunks = source.map(lambda _, chunk: chunk, columns)
    return pa.concat_tables(_selected(chunks, positions), promote_options="permissive")


def _from_memory(frame: Any, positions: np.ndarray | None) -> pd.DataFrame:
    """Rows of an Arrow table or a Polars frame."""
    if isinstance(frame, pa.Table):
        table = frame if positions is None else _take(frame, positions)
        return _to_pandas(table)

    import polars as pl

    wanted = pl.all() if positions is None else pl.all().gather(positions)
    columns = []
    for series in frame.lazy().select(wanted).collect():
        if series.dtype == pl.Object or str(series.dtype).endswith("Int128"):  # Arrow lacks both
            columns.append(pd.Series(series.to_list(), name=series.name, dtype=object))
        elif series.dtype == pl.Categorical:  # unlike an Enum's, its order means nothing
            columns.append(_to_pandas(series.cast(pl.String).to_frame().to_arrow()))
        else:
            enums = [series.name] if series.dtype == pl.Enum else []
            columns.append(_to_pandas(series.to_frame().to_arrow(), enums))
    return pd.concat(columns, axis=1)


def _from_dask(frame: Any, positions: np.ndarray | None) -> pd.DataFrame:
    """Rows of a Dask frame, picked out where their partitions are."""
    import dask

    partitions = with_objects_kept(frame, frame.columns).to_delayed()
    if positions is not None:
        lengths = dask.compute(*map(dask.delayed(len), partitions))
        starts = np.cumsum([0, *lengths[:-1]])
        partitions = [
            partition.take(_within(positions, start, length))
            for partition, start, length in zip(partitions, starts, lengths, strict=True)
        ]
    rows = pd.concat(dask.compute(*partitions))
    if positions is not None and len(rows) < len(positions):
        raise table_changed()
    return rows


def _from_parquet(
    source: ParquetSource, uses: Mapping[str, Use], positions: np.ndarray | None
) -> pd.DataFrame:
    """Rows of Parquet files, whose columns outside the formula may differ from file to file."""
    parts = list(_selected(source.stored_chunks(uses), positions))
    parts = [part for part in parts if len(part)] or parts[:1]
    # Parquet keeps only categories of text. Others are restored, unless a formula computes on them.
    saved_as_categories = pandas_categoricals(next(iter(source.schemas.values())))
    categoricals = {name for name in saved_as_categories if uses.get(name, "term") == "term"}
    if all(part.schema == parts[0].schema for part in parts):
        return _to_pandas(pa.concat_tables(parts), categoricals)
    try:
        return _to_pandas(pa.concat_tables(parts, promote_options="permissive"), categoricals)
    except pa.ArrowException:  # text in one file and numbers in another, which pandas can mix
        return pd.concat([_to_pandas(part, categoricals) for part in parts])


def _from_text(
    source: DelimitedSource, uses: Mapping[str, Use], positions: np.ndarray | None, keep_text: bool
) -> pd.DataFrame:
    """Rows of delimited text. The formula's columns are taken as the fit parsed them."""
    if uses and source.cache is None:
        source.prepare(uses)
    fitted = _as_read(source, list(uses), positions) if uses else None
    notation = source.notation(list(uses) or source.names)
    chunks = list(_selected(source.cells_as_written(), positions))
    if not chunks:
        return pd.DataFrame(columns=source.names)
    written = pa.concat_tables(chunks)
    if fitted is not None and len(fitted) != len(written):
        raise table_changed()
    columns = []
    for name, cells in zip(source.names, written.columns, strict=True):
        if fitted is not None and name in uses:
            columns.append(as_plain_text(fitted[name]))
        elif keep_text and notation.decimal == "." and not notation.grouped:
            columns.append(_without_padding(cells))
        else:
            columns.append(_typed(name, _without_padding(cells).combine_chunks(), notation))
    return _to_pandas(pa.table(columns, source.names))


def _without_padding(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """A space before every cell belongs to the delimiter, as in `39, State-gov`."""
    if not pc.all(pc.starts_with(cells, " ")).as_py():
        return cells
    return null_where_in(pc.utf8_trim_whitespace(cells), [""])


def _typed(name: str, cells: pa.Array, notation: Notation) -> pa.Array:
    """Cells as numbers, booleans or times if all of them can be, and otherwise as they are.

    Among words, NA stays a word, as it may be one. Only the option `na` makes it missing there.
    """
    reader = ColumnReader(name, "compared", notation)
    values = reader.finish(reader.convert(cells, pa.array(range(len(cells)))))
    is_text = values.type == pa.string() or values.null_count == len(values)
    if is_text or _loses_digits(cells, values):
        return cells if notation.na is None else notation.words(cells)
    return values


def _loses_digits(cells: pa.Array, values: pa.Array) -> bool:
    """Whether the cells are identifiers: telephone numbers, or integers too long for a float."""
    pattern = r"^\s*\+\d{7,}\s*$" if types.is_integer(values.type) else r"^\s*[-+]?\d{16,}\s*$"
    return pc.any(pc.match_substring_regex(cells, pattern), min_count=0).as_py()


def _to_pandas(table: pa.Table, categoricals: Collection[str] = ()) -> pd.DataFrame:
    """As `to_pandas`, but with no loss, and with categories only where a fit would see them.

    `categoricals` names columns that are categories even though they are not stored as such.
    """
    from_pandas = pandas_categoricals(table.schema)
    columns = []
    for position, field in enumerate(table.schema):
        column = table.select([position])  # with pandas' own record of its type, if there is one
        if types.is_dictionary(field.type) or field.name in categoricals:
            categorical = field.name in categoricals or field.name in from_pandas
            meant = as_plain_text(from_storage(column[0], field, categorical))
            column = pa.table([meant], [field.name])
        columns.append(_as_series(column))
    return pd.concat(columns, axis=1)


def _as_series(table: pa.Table) -> pd.Series:
    """The one column of a table. It stays in Arrow's form if NumPy's would change its values."""
    (name,) = table.column_names
    values = table[0]
    if types.is_integer(values.type) and values.null_count:
        filled = values.fill_null(0).to_numpy()
        return pd.Series(pd.arrays.IntegerArray(filled, values.is_null().to_numpy()), name=name)
    if not types.is_nested(values.type):
        with suppress(pa.ArrowException, ValueError, OverflowError):
            frame = table.to_pandas()
            if frame.columns.empty:  # pandas made it the index
                frame = frame.reset_index()
            return frame.iloc[:, 0].reset_index(drop=True).rename(name)
    return pd.Series(pd.arrays.ArrowExtensionArray(values), name=name)
