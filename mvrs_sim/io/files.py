"""The way in for every table: finds its format, and opens the `Source` that reads it.

A file's format is found from its contents, and not from its name.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mvrs_sim.errors import InputError
from mvrs_sim.io.csv.reader import LINE, DelimitedSource
from mvrs_sim.io.csv.sniff import find_format
from mvrs_sim.io.folders import data_files, is_parquet
from mvrs_sim.io.frames import open_frame
from mvrs_sim.io.libsvm import LibsvmSource, is_libsvm
from mvrs_sim.io.parquet import ParquetSource
from mvrs_sim.io.read_options import ReadOptions
from mvrs_sim.io.source import Source, Use
from mvrs_sim.io.text import TextFile


def open_source(
    data: Any, options: ReadOptions, formula: str = "", progress: bool = False
) -> Source:
    """Open a path or a frame. The formula only helps to tell what a file's columns are called."""
    if isinstance(data, str | os.PathLike):
        source = _open_path(Path(data).expanduser(), options, formula, progress)
    else:
        _refuse_options(options, "a frame")
        source = open_frame(data)
    source.progress = progress
    return source


def read_numbers(path: str | os.PathLike) -> tuple[list[str], Iterator[np.ndarray]]:
    """Give the names of a numeric table's columns, and its rows in float64 batches."""
    source = open_source(path, ReadOptions())
    return source.names, _numeric_batches(source, path)


def _numeric_batches(source: Source, path: str | os.PathLike) -> Iterator[np.ndarray]:
    """The rows as arrays of floats. A cell that is not a finite number is an error."""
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
                is_text = isinstance(source, DelimitedSource)
                place = f"line {chunk[LINE][i]}" if is_text else source.place(first_row + i)
                raise InputError(f"{path} has no number in column {source.names[j]!r}, {place}")
            first_row += len(batch)
            yield batch


def _read_once(source: Source) -> Iterator[pa.Table]:
    """The chunks of all columns, for a caller that makes only one pass."""
    uses: dict[str, Use] = dict.fromkeys(source.names, "argument")
    if isinstance(source, DelimitedSource):
        return source.parse(uses)  # a single pass needs no cache
    source.prepare(uses)
    return source.map(lambda _, chunk: chunk, source.names)


def _open_path(path: Path, options: ReadOptions, formula: str, progress: bool) -> Source:
    """The `Source` for a Parquet file or folder, a LIBSVM file or delimited text."""
    files = data_files(path)
    if is_parquet(files[0]):
        _refuse_options(options, "Parquet")
        return ParquetSource(path, files, formula)
    file = TextFile(path, options)
    start = next(file.blocks(), None)
    if start is None or not start.text.strip():
        raise InputError(f"{path} is empty")
    if options.delimiter is None and is_libsvm(start, formula):
        _refuse_options(options, "LIBSVM", but=("encoding", "member"))
        return LibsvmSource(file, start, progress)
    return DelimitedSource(file, find_format(start, options, formula))


def _refuse_options(options: ReadOptions, kind: str, but: tuple[str, ...] = ()) -> None:
    """Refuse the options for delimited text, apart from those in `but`, on this kind of table."""
    for name, value in vars(options).items():
        if value is not None and name not in but:
            raise InputError(
                f"the option {name} is for delimited text, and does not apply to {kind}"
            )
