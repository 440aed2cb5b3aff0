"""A Parquet file, or a folder of them with or without Hive's name=value folders."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from mvrs_sim.errors import InputError
from mvrs_sim.io.column_types import (
    as_meant,
    doubts,
    has_values,
    kind,
    pandas_categoricals,
    pandas_type,
)
from mvrs_sim.io.csv.values import ColumnReader, Spelling
from mvrs_sim.io.folders import partition_keys
from mvrs_sim.io.source import Source, Use, chunk_rows
from mvrs_sim.models.rows import BATCH_ROWS

# Without a buffer, Arrow reads whole row groups, and these can be larger than memory.
READ_BUFFER_BYTES = 1 << 16


class ParquetSource(Source):
    """A part is a run of one file's row groups. The first file says which columns there are."""

    def __init__(self, path: Path, files: Sequence[Path], formula: str = "") -> None:
        self.parts: list[tuple[Path, list[int]]] = []
        self.schemas: dict[Path, pa.Schema] = {}
        for file in files:
            with _open(file) as reader:
                if runs := list(_runs_of_row_groups(reader.metadata)):
                    self.parts += [(file, groups) for groups in runs]
                    self.schemas[file] = reader.schema_arrow
                schema = next(iter(self.schemas.values()), None) or reader.schema_arrow
        self.n_parts = len(self.parts)
        self.keys = {file: partition_keys(file, path) for file in self.schemas}
        self.schema = schema
        # As in a frame, pandas' index is no column; but it can be had by name.
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.names = [name for name in schema.names if name not in index or _names(formula, name)]
        self.names += {
            key: None for keys in self.keys.values() for key in keys if key not in schema.names
        }
        self.notes: list[str] = []

    def prepare(self, uses: Mapping[str, Use]) -> None:
        self.from_folders = {name: self._key_values(name, use) for name, use in uses.items()}
        self.fields = {
            name: {file: self._field(file, name) for file in self.schemas} for name in uses
        }
        self.categorical, self.types = {}, {}
        categoricals = pandas_categoricals(self.schema)
        for name, use in uses.items():
            fields = list(dict.fromkeys(self.fields[name].values()))
            # Categories that Parquet has made plain numbers of stay so inside a formula's Python.
            coded = any(pa.types.is_dictionary(field.type) for field in fields)
            self.categorical[name] = name in categoricals and (coded or use == "term")
            self.types[name] = self._common_type(name, fields)
            if fields and use in ("term", "category"):
                self.notes += doubts(fields[0], self.categorical[name])

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        file, groups = self.parts[part]
        stored = [name for name in columns if file not in self.from_folders[name]]
        with _open(file) as reader:
            for batch in reader.iter_batches(chunk_rows(len(columns)), groups, stored):
                yield pa.table({name: self._column(file, batch, name) for name in columns})

    def _column(self, file: Path, batch: pa.RecordBatch, name: str) -> pa.ChunkedArray:
        key = self.from_folders[name].get(file)
        values = batch[name] if key is None else pa.repeat(key, len(batch))
        column = as_meant(values, self.fields[name][file], self.categorical[name])
        common = self.types[name]
        if common is None or column.type == common:
            return column
        if not has_values(column):
            return pa.chunked_array([pa.nulls(len(column), common)])
        if kind(column.type) == kind(common):
            with suppress(pa.ArrowException):
                lenient = {"allow_time_truncate": True, "allow_float_truncate": True}
                return pc.cast(column, options=pc.CastOptions(common, **lenient))
        raise InputError(
            f"{name} does not have the same type all through the table:"
            f" it is {column.type} in {file}, and {common} in other files"
        )

    def _field(self, file: Path, name: str) -> pa.Field:
        if (key := self.from_folders[name].get(file)) is not None:
            return pa.field(name, key.type)
        if name not in self.schemas[file].names:
            raise InputError(f"{file} has no column {name!r}, which other files have")
        return self.schemas[file].field(name)

    def _key_values(self, name: str, use: Use) -> dict[Path, pa.Scalar]:
        """The column's value for each file that has it only in the name of a folder."""
        files = [
            f for f, keys in self.keys.items() if name in keys and name not in self.schemas[f].names
        ]
        if not files:
            return {}
        values = pa.array([self.keys[file][name] for file in files], pa.string())
        written = pandas_type(self.schema, name)
        if written != pa.string():
            # Like the cells of a CSV file, except that month=01 is a number even inside C().
            reader = ColumnReader(name, "argument" if use == "category" else use, Spelling(na=()))
            with suppress(InputError):  # words among numbers, which stay text
                values = reader.finish(reader.convert(values, pa.array(range(len(files)))))
                self.notes += reader.notes
        if written is not None and values.type != pa.string():
            values = values.cast(written, safe=False)
        return dict(zip(files, values, strict=True))

    def _common_type(self, name: str, fields: Sequence[pa.Field]) -> pa.DataType | None:
        """The type to which all files' values are brought, or None if they need no bringing."""
        if len(fields) < 2:
            return None
        types = [as_meant(pa.nulls(1, f.type), f, self.categorical[name]).type for f in fields]
        common = _unified([type_ for type_ in types if type_ != pa.null()] or types)
        if len({getattr(type_, "unit", None) for type_ in types} - {None}) > 1:
            self.notes.append(f"The files differ in the unit of {name!r}. It was read as {common}.")
        return common


def _names(formula: str, name: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", formula) is not None


def _unified(types: Sequence[pa.DataType]) -> pa.DataType | None:
    """The widest of several types of number, or else the first file's type, as pandas takes it."""
    if all(map(pa.types.is_dictionary, types)) and len(set(map(kind, types))) == 1:
        return None
    plain = [type_.value_type if pa.types.is_dictionary(type_) else type_ for type_ in types]
    # A file in which the column is empty often has it as float.
    if others := [type_ for type_ in plain if kind(type_) != "numbers"]:
        return next(filter(pa.types.is_timestamp, others), others[0])
    schemas = [pa.schema([("", pa.int8() if type_ == pa.bool_() else type_)]) for type_ in plain]
    widest = pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    return plain[0] if len(set(plain)) == 1 else widest


def _runs_of_row_groups(metadata: pa.parquet.FileMetaData) -> Iterator[list[int]]:
    run, rows = [], 0
    for group in range(metadata.num_row_groups):
        run.append(group)
        rows += metadata.row_group(group).num_rows
        if rows >= BATCH_ROWS:
            yield run
            run, rows = [], 0
    if rows:
        yield run


@contextmanager
def _open(file: Path) -> Iterator[pa.parquet.ParquetFile]:
    try:
        with pa.parquet.ParquetFile(
            file, buffer_size=READ_BUFFER_BYTES, pre_buffer=False
        ) as reader:
            yield reader
    except (pa.ArrowException, OSError) as error:
        reason = " ".join(str(error).split())
        doubt = "; is it truncated?" if re.search("magic bytes|size is", reason) else ":"
        raise InputError(f"cannot read {file} as Parquet{doubt} {reason}") from None
