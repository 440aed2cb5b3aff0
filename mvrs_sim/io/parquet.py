"""A Parquet file, or a folder of them with or without Hive's name=value folders.

Opening reads only the files' footers. From these each wanted column gets one type for the whole
table, to which its values are cast as they are read.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from mvrs_sim.errors import InputError
from mvrs_sim.io.column_types import (
    CODED_TEXT,
    from_storage,
    has_values,
    kind,
    level_order_notes,
    pandas_attrs,
    pandas_categoricals,
    pandas_type,
)
from mvrs_sim.io.csv.values import ColumnReader, Notation
from mvrs_sim.io.folders import partition_keys
from mvrs_sim.io.source import Source, Use, chunk_rows
from mvrs_sim.models.rows import BATCH_ROWS

# Without a buffer, Arrow reads whole row groups, and these can be larger than memory.
READ_BUFFER_BYTES = 1 << 16


class ParquetSource(Source):
    """Parquet files as one table. The first file says which columns there are.

    A *part*, which can be read by itself, is a run of neighbouring row groups in one file.
    """

    def __init__(self, path: Path, files: Sequence[Path], formula: str = "") -> None:
        self.parts: list[tuple[Path, list[int]]] = []
        self.schemas: dict[Path, pa.Schema] = {}
        for file in files:
            with _open(file) as reader:
                # An empty file's types mean nothing, so it counts only if there is no other.
                is_last_resort = file == files[-1] and not self.schemas
                if reader.metadata.num_rows or is_last_resort:
                    self.parts += [(file, run) for run in _runs_of_row_groups(reader.metadata)]
                    self.schemas[file] = reader.schema_arrow
        self.n_parts = len(self.parts)
        self.keys = {file: partition_keys(file, path) for file in self.schemas}
        first = next(iter(self.schemas.values()))
        self.attrs = pandas_attrs(first)
        # As in a frame, pandas' index is no column; but it can be had by name.
        index = (first.pandas_metadata or {}).get("index_columns", [])
        keys = dict.fromkeys(key for keys in self.keys.values() for key in keys)
        self.names = [name for name in first.names if name not in index or _mentions(formula, name)]
        self.names += [key for key in keys if key not in first.names]

    def prepare(self, uses: Mapping[str, Use]) -> None:
        """Choose one type for each column named in `uses`, which says how the formula uses it."""
        self.columns = {name: _Column(name, uses[name], self.schemas, self.keys) for name in uses}
        self.notes = [note for column in self.columns.values() for note in column.notes]

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Give one part's rows in chunks."""
        file, groups = self.parts[part]
        stored = [name for name in columns if file not in self.columns[name].keys]
        as_codes = [name for name in stored if self.columns[name].as_codes]
        with _open(file, as_codes) as reader:
            for batch in reader.iter_batches(chunk_rows(len(columns)), groups, stored):
                yield pa.table({name: self.columns[name].values(file, batch) for name in columns})

    def stored_chunks(self, uses: Mapping[str, Use]) -> Iterator[pa.Table]:
        """Give all columns with the types that the files have. `uses` types the partition keys."""
        keys = {
            name: _Column(name, uses.get(name, "compared"), self.schemas, self.keys).keys
            for name in self.names
            if any(name in self.keys[file] for file in self.schemas)
        }
        for file, groups in self.track(self.parts, "Reading"):
            stored = [
                name for name in dict.fromkeys(self.names) if name in self.schemas[file].names
            ]
            with _open(file) as reader:
                for batch in reader.iter_batches(chunk_rows(len(self.names)), groups, stored):
                    chunk = pa.table(batch)
                    for name, values in keys.items():
                        if file in values:
                            chunk = chunk.append_column(name, pa.repeat(values[file], len(chunk)))
                    yield chunk


class _Column:
    """Gives one column the same type in all files, whether it is in them or in a folder's name.

    `common` is that type, or None if the files agree already. `keys` has the column's value for
    each file that takes it from a folder's name. `as_codes` says that it is text which is read as
    codes and a dictionary.
    """

    def __init__(
        self,
        name: str,
        use: Use,
        schemas: Mapping[Path, pa.Schema],
        keys: Mapping[Path, Mapping[str, str | None]],
    ) -> None:
        self.name = name
        self.use = use
        self.notes: list[str] = []
        first = next(iter(schemas.values()))
        self.fields = {f: schema.field(name) for f, schema in schemas.items() if _has(schema, name)}
        keyed = [file for file in schemas if file not in self.fields]
        if lacking := [file for file in keyed if name not in keys[file]]:
            raise InputError(f"{lacking[0]} has no column {name!r}, which other files have")
        values = pa.array([keys[file][name] for file in keyed], pa.string())
        if keyed:
            values = self._parsed(values, pandas_type(first, name))
        self.keys = dict(zip(keyed, values, strict=True))
        self.fields |= dict.fromkeys(keyed, pa.field(name, values.type))

        fields = list(dict.fromkeys(self.fields[file] for file in schemas))
        # Categories that Parquet has made plain numbers of stay so inside a formula's Python.
        coded = any(pa.types.is_dictionary(field.type) for field in fields)
        self.categorical = (coded or use == "term") and name in pandas_categoricals(first)
        self.common = self._common_type(fields) if len(fields) > 1 else None
        as_levels = use in ("term", "category")
        if as_levels:
            self.notes += level_order_notes(fields[0], self.categorical)
        # Parquet holds text as codes already, and expanding them takes most of a read.
        plain_text = kind(fields[0].type) == "text" and not (coded or self.categorical or keyed)
        self.as_codes = as_levels and plain_text and self.common is None

    def values(self, file: Path, batch: pa.RecordBatch) -> pa.ChunkedArray:
        """This column in one batch of a file, with the table's type for it."""
        if self.as_codes:
            return pa.chunked_array([batch[self.name].cast(CODED_TEXT)])
        held = pa.repeat(self.keys[file], len(batch)) if file in self.keys else batch[self.name]
        column = from_storage(held, self.fields[file], self.categorical)
        if self.common is None or column.type == self.common:
            return column
        if not has_values(column):
            return pa.chunked_array([pa.nulls(len(column), self.common)])
        if kind(column.type) == kind(self.common):
            options = pc.CastOptions(
                self.common, allow_time_truncate=True, allow_float_truncate=True
            )
            with suppress(pa.ArrowException):
                return pc.cast(column, options=options)
        raise InputError(
            f"{self.name} does not have the same type all through the table:"
            f" it is {column.type} in {file}, and {self.common} in other files"
        )

    def _parsed(self, keys: pa.Array, written: pa.DataType | None) -> pa.Array:
        """Read partition keys like cells of text, except that 01 is a number even inside C().

        `written` is the type that pandas wrote them from, if that is known.
        """
        if written != pa.string():
            use = "argument" if self.use == "category" else self.use
            reader = ColumnReader(self.name, use, Notation(na=()))
            with suppress(InputError):  # words among numbers, which stay text
                keys = reader.finish(reader.convert(keys, pa.array(range(len(keys)))))
                keys = keys.dictionary_decode() if keys.type == CODED_TEXT else keys
                self.notes += reader.notes
        if written is None or keys.type == pa.string():
            return keys
        return keys.cast(written, safe=False)

    def _common_type(self, fields: Sequence[pa.Field]) -> pa.DataType | None:
        """The type to cast all files' values to, with a note if their units of time differ."""
        types = [from_storage(pa.nulls(1, f.type), f, self.categorical).type for f in fields]
        common = _unified([type_ for type_ in types if type_ != pa.null()] or types)
        if len({getattr(type_, "unit", None) for type_ in types} - {None}) > 1:
            self.notes.append(f"The files differ in the unit of {self.name!r}, now {common}.")
        return common


def _has(schema: pa.Schema, name: str) -> bool:
    return schema.get_field_index(name) >= 0


def _mentions(formula: str, name: str) -> bool:
    """Whether a column's name occurs in the formula as a whole word."""
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", formula) is not None


def _unified(types: Sequence[pa.DataType]) -> pa.DataType | None:
    """The widest of several types of number, or else the first file's type, as pandas takes it.

    Categories of one kind need no cast, and give None.
    """
    categories = all(pa.types.is_dictionary(type_) and type_ != CODED_TEXT for type_ in types)
    if categories and len(set(map(kind, types))) == 1:
        return None
    plain = [type_.value_type if pa.types.is_dictionary(type_) else type_ for type_ in types]
    # A file in which the column is empty often has it as float.
    if others := [type_ for type_ in plain if kind(type_) != "numbers"]:
        return next(filter(pa.types.is_timestamp, others), others[0])
    schemas = [pa.schema([("", pa.int8() if type_ == pa.bool_() else type_)]) for type_ in plain]
    widest = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    return plain[0] if len(set(plain)) == 1 else widest


def _runs_of_row_groups(metadata: pa.parquet.FileMetaData) -> Iterator[list[int]]:
    """Join neighbouring row groups until they fill a batch, as tiny ones are slow to read."""
    run = []
    rows = 0
    for group in range(metadata.num_row_groups):
        run.append(group)
        rows += metadata.row_group(group).num_rows
        if rows >= BATCH_ROWS:
            yield run
            run = []
            rows = 0
    if rows:
        yield run


@contextmanager
def _open(file: Path, as_codes: Sequence[str] = ()) -> Iterator[pa.parquet.ParquetFile]:
    """Open a Parquet file. The text columns in `as_codes` are read as codes and a dictionary."""
    try:
        with pa.parquet.ParquetFile(
            file,
            read_dictionary=as_codes or None,
            buffer_size=READ_BUFFER_BYTES,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",  # in nanoseconds, Spark's year 9999 would wrap
        ) as reader:
            yield reader
    except (pa.ArrowException, OSError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot read {file} as Parquet; is it damaged? {reason}") from None
