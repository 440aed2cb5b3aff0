"""Counting a method's rows, passes over the data and paid labels, shared steps included."""

from dataclasses import dataclass, field

import numpy as np

from mvrs_sim.contract.pilot import Pilot


@dataclass
class Usage:
    """What a computation used. Each pass and sample has a serial number, so that it counts once."""

    passes: set[int] = field(default_factory=set)
    samples: dict[int, np.ndarray] = field(default_factory=dict)
    labels: dict[int, np.ndarray] = field(default_factory=dict)  # the rows that were paid for
    pilot: Pilot | None = None
    saw_table: bool = False

    def add(self, other: "Usage") -> None:
        self.passes |= other.passes
        self.samples |= other.samples
        self.labels |= other.labels
        self.pilot = other.pilot if self.pilot is None else self.pilot
        self.saw_table |= other.saw_table

    def count_passes(self) -> int:
        """What is done with `context.X` or `context.y` cannot be seen, and counts as one pass."""
        return len(self.passes) or int(self.saw_table)

    def count_labels(self) -> int:
        """A row is paid for once, however often it is asked for."""
        return len(np.unique(np.concatenate([[], *self.labels.values()])))

    def count_rows(self, N: int, *more: np.ndarray) -> int:
        """Add up the sizes, but for a sample that larger ones hold, such as a pooled pilot."""
        pilots = [] if self.pilot is None else [self.pilot.indices]
        seen, total = np.zeros(N, bool), 0
        for rows in sorted([*self.samples.values(), *more, *pilots], key=len, reverse=True):
            if not seen[rows].all():
                seen[rows], total = True, total + len(rows)
        return total
