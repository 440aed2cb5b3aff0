"""A table as a sequence of batches: all that a sampler knows of where its data lives.

`Rows` is the interface. Code hands it a task to run on each batch, and never asks for the table.
`ArrayRows` serves arrays in memory, and the formula layer has the one for files and clusters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.coded import Matrix, rows_of, stacked

T = TypeVar("T")

# Fixed, so that sums are added in the same order on any number of threads.
BATCH_ROWS = 1 << 17
BLOCK_VALUES = 1 << 17  # 1 MB, so that a block is still in a core's own cache when it is used again


@dataclass(frozen=True)
class Batch:
    """Some rows of a table.

    X is (rows, d), with no column of ones: a coded matrix, or float32 or float64 in any memory
    order. The rest are float64, with one value a row unless the model takes several responses.

    Attributes
    ----------
    y : the response, with any classes coded 0, 1, ...
    offset : added to the linear predictor.
    importance : a user's own sampling probabilities, up to a constant.
    weight : positive numbers that multiply each row's loss.
    trials : if y is a share of successes, and `weight` is its number of trials times a weight of
        the user's, that number of trials. Only the log-likelihood needs it.
    """

    X: Matrix
    y: np.ndarray
    offset: np.ndarray | None = None
    importance: np.ndarray | None = None
    weight: np.ndarray | None = None
    trials: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Batch":
        return Batch(**{name: rows_of(a, rows) for name, a in vars(self).items() if a is not None})

    def read_only(self) -> "Batch":
        """Views of the same rows, which are safe to hand to a user's code."""
        return Batch(**{name: frozen(a) for name, a in vars(self).items()})

    @staticmethod
    def concatenate(batches: Sequence["Batch"]) -> "Batch":
        present = [name for name, a in vars(batches[0]).items() if a is not None]
        return Batch(**{name: stacked([vars(b)[name] for b in batches]) for name in present})


class Rows(ABC):
    """A table in memory, in a file or on a cluster. It counts the `passes` that are made over it.

    `sizes` has the number of rows in each batch, none zero, and the same on every pass. `columns`
    names the columns of X.
    """

    sizes: Sequence[int]
    columns: Sequence[str]
    in_memory = False
    passes = 0

    def map(
        self, task: Callable[[int, Batch], T], only: Sequence[int] | None = None
    ) -> Iterable[T]:
        """Give `task(number, batch)` for each batch in order, which is a pass.

        With `only`, just those batches are visited, which does not count as a pass. A task must be
        picklable, return little, and keep no reference to the batch.
        """
        if only is not None:
            return self._map(task, only)
        self.passes += 1
        return self._map(task, range(len(self.sizes)))

    @abstractmethod
    def _map(self, task: Callable[[int, Batch], T], numbers: Sequence[int]) -> Iterable[T]: ...

    @abstractmethod
    def take(self, indices: np.ndarray) -> Batch:
        """Fetch rows by index, in the order given, in at most one read."""

    def whole(self, passes: int = 0) -> Batch:
        """The table itself, for code that will make so many `passes` over it."""
        raise InputError("this sampler needs the whole table in memory; try sampler='mvrs_o'")


class ArrayRows(Rows):
    """A table in memory. Its batches are views, so X is never copied."""

    in_memory = True

    def __init__(self, data: Batch, columns: Sequence[str], threads: int = 1):
        self.data = data
        self.columns = columns
        self.threads = threads
        N = len(data)
        self.sizes = [min(BATCH_ROWS, N - start) for start in range(0, N, BATCH_ROWS)]

    def _map(self, task: Callable[[int, Batch], T], numbers: Sequence[int]) -> Iterable[T]:
        def run(number: int) -> T:
            return task(number, self.data[number * BATCH_ROWS : (number + 1) * BATCH_ROWS])

        if self.threads == 1 or len(numbers) == 1:
            return map(run, numbers)
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(run, numbers))

    def take(self, indices: np.ndarray) -> Batch:
        return self.data[indices]

    def whole(self, passes: int = 0) -> Batch:
        """All rows as one batch, for a caller that will read them `passes` times."""
        self.passes += passes
        return self.data


def per_batch(
    rows: Rows, task: Callable[[int, Batch], T], only: Sequence[int] | None = None
) -> Callable[[int, Batch], T]:
    """A task that can be called for a batch again and again.

    For a table in memory, it is run once for each batch now and its answers are kept. For any other
    it is run at each call, so that memory does not grow with the table.
    """
    if not rows.in_memory:
        return task
    answers = list(rows.map(task, only))
    return lambda number, batch: answers[number]


def frozen(value: Any) -> Any:
    """A view of an array through which it cannot be changed. Anything else is left as it is."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def first_rows(rows: Rows) -> np.ndarray:
    """The index of each batch's first row, and then N."""
    return np.cumsum([0, *rows.sizes])
