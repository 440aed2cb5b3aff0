"""Which files of a folder make up its table, and what the names of their folders say of them.

In Hive partitioning, a folder named `region=north` gives that value to the column `region` in all
the rows below it. Such a column is called a partition key.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from mvrs_sim.errors import InputError

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
# Formats that keep replaced files among the current ones, each with the sign that gives it away.
VERSIONED_TABLES = {
    "Delta Lake": "_delta_log",
    "Iceberg": "metadata/*.metadata.json",
    "Hudi": ".hoodie",
}


def data_files(path: str | Path) -> list[Path]:
    """The file at a path, or a folder's Parquet files in the order in which they are read."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"there is no file or folder {path}")
    if not path.is_dir():
        if not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save the table to a file first")
        return [path]
    _refuse_versioned(path)
    path = path.absolute()
    try:
        files = list(filter(is_parquet, _files_below(path)))
    except OSError as error:
        raise InputError(f"cannot list the folder {error.filename}: {error.strerror}") from None
    if not files:
        raise InputError(f"the folder {path} holds no Parquet files")
    return sorted(files, key=_reading_order)


def is_parquet(file: Path) -> bool:
    """Whether a file begins as Parquet does, or is named so and may be a damaged part."""
    try:
        with file.open("rb") as stream:
            return stream.read(5) == b"PAR1\x15" or file.suffix.lower() in PARQUET_SUFFIXES
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def partition_keys(file: Path, folder: Path) -> dict[str, str | None]:
    """A file's partition keys, as text. Arrow's own reading would lose the zero of `state=06`."""
    parts = file.absolute().relative_to(folder.absolute()).parts[:-1]
    pairs = (part.split("=", 1) for part in parts if "=" in part)
    return {unquote(name): None if text == MISSING_KEY else unquote(text) for name, text in pairs}


def _files_below(folder: Path) -> Iterator[Path]:
    """All files in and below a folder, except hidden ones and markers such as `_SUCCESS`.

    A dead link is listed too, so that it causes an error. Arrow would leave out its rows in
    silence.
    """
    for entry in folder.iterdir():
        if entry.name.startswith(".") or (entry.name.startswith("_") and "=" not in entry.name):
            continue
        if entry.is_dir():
            yield from _files_below(entry)
        elif entry.is_file() or not entry.exists():
            yield entry


def _reading_order(file: Path) -> str:
    """Alphabetical, except that Dask's part.2 comes before its part.10."""
    return re.sub(r"(?<=part\.)\d+(?=\.parquet$)", lambda number: number[0].zfill(12), str(file))


def _refuse_versioned(path: Path) -> None:
    """Refuse a folder that also holds replaced rows, as one of Delta Lake's does."""
    path = path.resolve()
    # One partition of such a table is no safer than the whole, so look above it too.
    above = [folder.parent for folder in (path, *path.parents) if _is_inside_a_table(folder)]
    for root in (path, *above):
        for name, sign in VERSIONED_TABLES.items():
            if any(root.glob(sign)):
                raise InputError(
                    f"{root} is in {name} format, and only its log says which files are current."
                    " Read it with a library for that format, and pass the frame"
                )


def _is_inside_a_table(folder: Path) -> bool:
    """Whether this is named like a partition, or like the folder of Iceberg's data files."""
    return "=" in folder.name or folder.name == "data"
