"""Where a table's complete rows are.

A fit sees only the complete rows, and numbers them 0, 1, ... This index finds such a row again in
the table. It takes one bit for each row of a chunk that has dropped rows, and none for the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mvrs_sim.io.source import Key


@dataclass(frozen=True)
class Chunk:
    """One chunk of the table. `start` is the index of its first row among all rows.

    `bits` marks the complete rows, packed eight to a byte. It is None if all are complete.
    """

    key: Key
    start: int
    length: int
    n_complete: int
    bits: np.ndarray | None

    def positions(self, complete: np.ndarray | slice) -> np.ndarray:
        """Turn indices among the chunk's complete rows into indices among all its rows."""
        if self.bits is None:
            return np.arange(self.length)[complete]
        return np.flatnonzero(np.unpackbits(self.bits, count=self.length))[complete]


# Some rows to visit: a number that identifies them, their chunk, and which of its complete rows.
Selection = tuple[int, Chunk, np.ndarray | slice]


class RowIndex:
    """Translates indices among the complete rows into chunks, and into indices among all rows."""

    def __init__(self, chunks: Sequence[Chunk]) -> None:
        self.chunks = [chunk for chunk in chunks if chunk.n_complete]
        self.starts = np.cumsum([0, *(chunk.n_complete for chunk in self.chunks)])
        self.n_complete = int(self.starts[-1])
        self.n_dropped = sum(chunk.length for chunk in chunks) - self.n_complete

    def locate(self, indices: np.ndarray) -> tuple[list[Selection], np.ndarray]:
        """Group the distinct indices by chunk.

        Indexing the selections' rows, one after another, by the array restores the order given.
        """
        wanted, order = np.unique(indices, return_inverse=True)
        groups = np.split(wanted, np.searchsorted(wanted, self.starts[1:-1]))
        selections: list[Selection] = [
            (number, self.chunks[number], group - self.starts[number])
            for number, group in enumerate(groups)
            if len(group)
        ]
        return selections, order

    def original(self, indices: np.ndarray) -> np.ndarray:
        """Turn indices among the complete rows into indices among all rows."""
        if not self.n_dropped:
            return indices
        selections, order = self.locate(indices)
        found = [chunk.start + chunk.positions(rows) for _, chunk, rows in selections]
        return np.concatenate(found)[order]
