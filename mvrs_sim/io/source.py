"""What every reader provides: named columns, as Arrow tables of bounded size.

A table is split into parts, such as files or Dask's partitions, and each part into chunks of rows.
A caller names its columns with `Source.prepare`, and then makes each pass with `Source.map`.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Literal, Self, TypeVar

import pyarrow as pa
from tqdm import tqdm

from mvrs_sim.errors import InputError
from mvrs_sim.io.column_types import with_plain_type
from mvrs_sim.models.rows import BATCH_ROWS

S = TypeVar("S")
T = TypeVar("T")

# Every fit builds and factors a dense square matrix of this order.
MAX_COEFFICIENTS = 2000
# One category may have more levels than that, as its own block of the matrix is diagonal.
MAX_LEVELS = 100_000
MAX_COLUMNS = 1_000_000  # of a text file
# 64 MB of float64: wide tables come in shorter chunks.
CHUNK_CELLS = 1 << 23

# A chunk's address: its part of the table, and its place in that part.
Key = tuple[int, int]
# How a formula uses a column, which decides the type that a column of text is given.
Use = Literal[
    "category",  # only as C(column)
    "term",  # by its bare name
    "argument",  # inside an expression, as in log(column)
    "compared",  # in a comparison with text, as in state == "06"
    "spelling",  # in an operation on text, as in state.str
    "text",  # to be left as text, as in new rows for a column that was fitted as text
]


def chunk_rows(n_columns: int) -> int:
    """How many rows a chunk with so many columns may have."""
    return max(1, min(BATCH_ROWS, CHUNK_CELLS // max(n_columns, 1)))


def too_many_levels(name: str) -> InputError:
    """The error for a category with more than `MAX_LEVELS` levels."""
    return InputError(
        f"{name} has more than {MAX_LEVELS:,} different values, which is the limit for a category."
        " If it is an identifier, leave it out of the formula"
    )


def table_changed() -> InputError:
    """The error for a table that gave other rows when it was read again."""
    return InputError("the table changed between two passes. If it is a Dask frame, persist() it")


class Source(ABC):
    """A table, split into parts that can be read independently.

    `names` lists its columns, and `notes` says what was assumed in order to read them. The
    tasks of a `remote` source may run in other processes.
    """

    names: list[str]
    n_parts: int
    notes: Sequence[str] = ()
    attrs: Mapping[Any, Any] = {}  # what pandas keeps with a frame, and saves in a Parquet file
    in_memory = False
    remote = False
    progress = False
    threads = 1
    _passes = 0

    def prepare(self, uses: Mapping[str, Use]) -> None:  # noqa: B027
        """Get ready to read the columns named in `uses`, and no others, several times.

        `uses` says how the formula uses each column, which may decide the column's type.
        """

    @abstractmethod
    def read(self, part: int, columns: Sequence[str]) -> Iterator[pa.Table]:
        """Give one part's chunks, the same on every call."""

    def place(self, row: int) -> str:
        """Say where the user will find the row with this index."""
        return f"row {row}"

    def map(
        self,
        task: Callable[[Key, pa.Table], T],
        columns: Sequence[str],
        only: Collection[Key] | None = None,
    ) -> Iterator[T]:
        """Give `task(key, chunk)` for each chunk in order, or for those in `only`."""
        self._passes += 1
        chunks = (
            keyed
            for part in self.track(self.parts_holding(only), f"Pass {self._passes}")
            for keyed in select_chunks(part, self.read(part, columns), only)
        )
        return ordered_map(
            lambda keyed: task(*keyed),
            chunks if self.in_memory else read_ahead(chunks),
            self.threads,
        )

    def parts_holding(self, keys: Collection[Key] | None) -> Sequence[int]:
        """The parts in which these chunks lie, or all parts for None."""
        return range(self.n_parts) if keys is None else sorted({part for part, _ in keys})

    def track(self, items: Iterable[T], label: str) -> Iterable[T]:
        """Show a bar while `items` are used, if one is wanted and stderr is a terminal."""
        if not self.progress:
            return items
        return tqdm(items, label, leave=False, disable=None, unit=" parts")

    def close(self) -> None:  # noqa: B027
        """Give back any temporary storage."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.close()
        # Arrow has more types than it has functions for.
        if isinstance(error, pa.ArrowInvalid | pa.ArrowNotImplementedError | pa.ArrowTypeError):
            raise InputError(
                f"a column in the formula has a type or value that cannot be used ({error})."
                " Convert it to numbers or text"
            ) from error


def select_chunks(
    part: int, chunks: Iterable[pa.Table], only: Collection[Key] | None
) -> Iterator[tuple[Key, pa.Table]]:
    """Give a part's chunks with their keys, leaving out empty ones and any not in `only`."""
    for number, chunk in enumerate(chunks):
        if len(chunk) and (only is None or (part, number) in only):
            yield (part, number), _with_plain_types(chunk)


def _with_plain_types(chunk: pa.Table) -> pa.Table:
    """The chunk, with any column of a rare Arrow type converted to a common one."""
    for position, (name, column) in enumerate(zip(chunk.column_names, chunk.columns, strict=True)):
        plain = with_plain_type(name, column)
        if plain is not column:
            chunk = chunk.set_column(position, name, plain)
    return chunk


def split(table: pa.Table, rows: int) -> Iterator[pa.Table]:
    """Cut a table into slices of so many rows, without copying it."""
    return (table.slice(start, rows) for start in range(0, len(table), rows))


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Fetch the next two items on another thread while this one is used."""
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(next, items, None) for _ in range(2))
        while (item := coming.popleft().result()) is not None:
            coming.append(pool.submit(next, items, None))
            yield item


def ordered_map(function: Callable[[S], T], items: Iterable[S], threads: int) -> Iterator[T]:
    """Map on threads. Unlike `Executor.map`, this holds only a few items at a time."""
    if threads == 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[T]] = deque()
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        yield from (future.result() for future in running)
