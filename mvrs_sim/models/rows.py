"""A table as a sequence of batches: all that a sampler knows of where its data lives."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Protocol, TypeVar

import numpy as np

from mvrs_sim.models.coded import Matrix, rows_of, stacked

T = TypeVar("T")

# Fixed, so that sums are added in the same order on any number of threads.
BATCH_ROWS = 1 << 17


@dataclass(frozen=True)
class Batch:
    """Some rows of a table.

    X is (rows, d), with no column of ones: a coded matrix, or float32 or float64 in any memory
    order. The rest are (rows,) float64. Classes in y are coded 0, 1, ...; `importance` holds a
    user's own sampling probabilities, up to a constant; and `weight`, which is positive, multiplies
    each row's loss.
    """

    X: Matrix
    y: np.ndarray
    offset: np.ndarray | None = None
    importance: np.ndarray | None = None
    weight: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        return Batch(**{name: rows_of(a, rows) for name, a in vars(self).items() if a is not None})

    @staticmethod
    def concatenate(batches: Sequence["Batch"]) -> "Batch":
        present = [name for name, a in vars(batches[0]).items() if a is not None]
        return Batch(**{name: stacked([vars(b)[name] for b in batches]) for name in present})


class Rows(Protocol):
    """A table in memory, in a file or on a cluster."""

    @property
    def sizes(self) -> Sequence[int]:
        """The number of rows in each batch, none zero, and the same on every pass."""

    @property
    def columns(self) -> Sequence[str]:
        """The names of the columns of X."""

    def map(
        self, task: Callable[[int, Batch], T], only: Sequence[int] | None = None
    ) -> Iterable[T]:
        """Give `task(number, batch)` for each batch in order, or for those in `only`.

        Tasks can be pickled and return little. They keep no reference to the batch.
        """

    def take(self, indices: np.ndarray) -> Batch:
        """Fetch rows by index, in the order given, in at most one pass."""


@dataclass(frozen=True)
class ArrayRows:
    """A table in memory. Its batches are views, so X is never copied."""

    data: Batch
    columns: Sequence[str]
    threads: int = 1

    @cached_property
    def sizes(self) -> Sequence[int]:
        N = len(self.data)
        return [min(BATCH_ROWS, N - start) for start in range(0, N, BATCH_ROWS)]

    def map(
        self, task: Callable[[int, Batch], T], only: Sequence[int] | None = None
    ) -> Iterable[T]:
        def run(number: int) -> T:
            return task(number, self.data[number * BATCH_ROWS : (number + 1) * BATCH_ROWS])

        numbers = range(len(self.sizes)) if only is None else only
        if self.threads == 1 or len(numbers) == 1:
            return map(run, numbers)
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(run, numbers))

    def take(self, indices: np.ndarray) -> Batch:
        return self.data[indices]


class PerBatch(Generic[T]):
    """A task whose answers are kept if the table is in memory. Otherwise memory must not grow."""

    def __init__(self, rows: Rows, task: Callable[[int, Batch], T]):
        self.task, self.keep = task, isinstance(rows, ArrayRows)
        self.answers: dict[int, T] = {}

    def __call__(self, number: int, batch: Batch) -> T:
        if not self.keep:
            return self.task(number, batch)
        if number not in self.answers:
            self.answers[number] = self.task(number, batch)
        return self.answers[number]


def first_rows(rows: Rows) -> np.ndarray:
    """The index of each batch's first row, and then N."""
    return np.cumsum([0, *rows.sizes])
