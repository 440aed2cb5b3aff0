"""A Parquet file, or a folder of them with or without Hive's name=value folders."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from mvrs_sim.errors import InputError
from mvrs_sim.io.source import Source, chunk_rows
from mvrs_sim.models.rows import BATCH_ROWS

# Without a buffer, Arrow reads whole row groups, and these can be larger than memory.
READ_BUFFER_BYTES = 1 << 16


class ParquetSource(Source):
    """A part is a run of one file's row groups."""

    def __init__(self, path: Path, files: Sequence[Path]) -> None:
        self.parts: list[tuple[Path, list[int]]] = []
        for file in files:
            with _open(file) as reader:
                self.parts += [(file, groups) for groups in _runs_of_row_groups(reader.metadata)]
        self.n_parts = len(self.parts)
        with _reading(path):
            dataset = pa.dataset.dataset(
                [str(file) for file in files], partitioning="hive", partition_base_dir=str(path)
            )
        self.schema = dataset.schema
        self.folder_values = {
            file: pa.dataset.get_partition_keys(fragment.partition_expression)
            for file, fragment in zip(files, dataset.get_fragments(), strict=True)
        }
        pandas_index = r"__index_level_\d+__|__null_dask_index__"
        self.names = [name for name in self.schema.names if not re.fullmatch(pandas_index, name)]

    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        file, groups = self.parts[part]
        with _open(file) as reader:
            present = set(reader.schema_arrow.names)
            stored = [name for name in columns if name in present]
            if lacking := [n for n in columns if n not in present | {*self.folder_values[file]}]:
                raise InputError(f"{file} has no column {lacking[0]!r}, which other files have")
            for batch in reader.iter_batches(chunk_rows(len(columns)), groups, stored):
                yield pa.table(
                    {
                        name: batch[name] if name in present else self._fill(file, name, len(batch))
                        for name in columns
                    }
                )

    def _fill(self, file: Path, name: str, rows: int) -> pa.Array:
        return pa.repeat(
            pa.scalar(self.folder_values[file][name], self.schema.field(name).type), rows
        )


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
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot read {path} as Parquet; is it truncated? {reason}") from None


@contextmanager
def _open(file: Path) -> Iterator[pa.parquet.ParquetFile]:
    with (
        _reading(file),
        pa.parquet.ParquetFile(file, buffer_size=READ_BUFFER_BYTES, pre_buffer=False) as reader,
    ):
        yield reader
