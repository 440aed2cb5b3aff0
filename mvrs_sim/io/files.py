"""The way in for every file: finds its format from its contents."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mvrs_sim.errors import InputError
from mvrs_sim.io.csv.reader import LINE, DelimitedSource
from mvrs_sim.io.csv.sniff import find_layout
from mvrs_sim.io.frames import open_frame
from mvrs_sim.io.libsvm import LibsvmSource, is_libsvm
from mvrs_sim.io.parquet import ParquetSource
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.io.source import Source, Use
from mvrs_sim.io.text import TextFile

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


def open_source(
    data: Any, options: ReadOptions, formula: str = "", progress: bool = False
) -> Source:
    """Open a path or a frame. The formula only helps to find a text file's header."""
    if isinstance(data, str | os.PathLike):
        source = _open_path(Path(data).expanduser(), options, formula, progress)
    else:
        _refuse_options(options, "a frame")
        source = open_frame(data)
    source.progress = progress
    return source


def data_files(path: str | os.PathLike) -> list[Path]:
    """The file at a path, or a folder's Parquet files in the order in which they are read."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"there is no file or folder {path}")
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save the table to a file first")
        return [path]
    visible = [
        file
        for file in sorted(path.rglob("*"), key=str)
        if file.is_file()
        and not any(p.startswith(("_", ".")) for p in file.relative_to(path).parts)
    ]
    files = [file for file in visible if _is_parquet(file)]
    if not files:
        raise InputError(f"the folder {path} holds no Parquet files")
    return files


def read_numbers(path: str | os.PathLike) -> tuple[list[str], Iterator[np.ndarray]]:
    """Give the names of a numeric table's columns, and its rows in float64 batches."""
    source = open_source(path, ReadOptions())

    def batches() -> Iterator[np.ndarray]:
        first_row = 0
        with source:
            for chunk in _read_once(source):
                batch = np.empty((len(chunk), len(source.names)), order="F")
                for j, name in enumerate(source.names):
                    try:
                        batch[:, j] = chunk[name].cast(pa.float64()).to_numpy()
                    except pa.ArrowException:
                        raise InputError(f"column {name!r} of {path} is not numeric") from None
                if not np.isfinite(batch).all():
                    i, j = np.argwhere(~np.isfinite(batch))[0]
                    text = isinstance(source, DelimitedSource)
                    place = f"line {chunk[LINE][i]}" if text else source.place(first_row + i)
                    raise InputError(f"{path} has no number in column {source.names[j]!r}, {place}")
                first_row += len(batch)
                yield batch

    return source.names, batches()


def _read_once(source: Source) -> Iterator[pa.Table]:
    uses: dict[str, Use] = dict.fromkeys(source.names, "term")
    if isinstance(source, DelimitedSource):
        return source.parse(uses)  # a single pass needs no cache
    source.prepare(uses)
    return source.map(lambda _, chunk: chunk, source.names)


def _open_path(path: Path, options: ReadOptions, formula: str, progress: bool) -> Source:
    files = data_files(path)
    if _is_parquet(files[0]):
        _refuse_options(options, "Parquet")
        return ParquetSource(path, files)
    file = TextFile(path, options)
    start = next(file.blocks(), None)
    if start is None or not start.text.strip():
        raise InputError(f"{path} is empty")
    if options.delimiter is None and is_libsvm(start):
        _refuse_options(options, "LIBSVM", but=("encoding", "member"))
        return LibsvmSource(file, progress)
    return DelimitedSource(file, find_layout(start, options, formula))


def _is_parquet(file: Path) -> bool:
    try:
        with file.open("rb") as stream:
            return stream.read(5) == b"PAR1\x15" or file.suffix.lower() in PARQUET_SUFFIXES
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def _refuse_options(options: ReadOptions, kind: str, but: tuple[str, ...] = ()) -> None:
    for name, value in vars(options).items():
        if value is not None and name not in but:
            raise InputError(
                f"the option {name} is for delimited text, and does not apply to {kind}"
            )
