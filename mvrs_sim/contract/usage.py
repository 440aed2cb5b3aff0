"""Counting what a method uses: fitted rows, rows held, passes over the data and paid labels.

Methods share steps, such as the pilot. Each step keeps its own `Usage`, which is added to that of
every method that asks for the step.
"""

from dataclasses import dataclass, field

import numpy as np

from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.pilot import Pilot


@dataclass
class Usage:
    """What a computation used. Each item has a serial number, so that it counts only once."""

    passes: set[int] = field(default_factory=set)
    samples: dict[int, np.ndarray] = field(default_factory=dict)  # the rows of each `context.fit`
    labels: dict[int, np.ndarray] = field(default_factory=dict)  # the rows that were paid for
    gradients: set[int] = field(default_factory=set)  # the calls of `context.gradient`
    draws: dict[int, Draw] = field(default_factory=dict)
    pilot: Pilot | None = None
    saw_table: bool = False  # whether it asked for all of X, y or the surrogate

    def add(self, other: "Usage") -> None:
        """Charge this computation with what a step of it used."""
        self.passes |= other.passes
        self.samples |= other.samples
        self.labels |= other.labels
        self.gradients |= other.gradients
        self.draws |= other.draws
        self.saw_table |= other.saw_table
        if self.pilot is None:
            self.pilot = other.pilot

    def count_passes(self, N: int) -> int:
        """The readings of the whole table. A fit of N rows counts as one.

        What a method does with `context.X` or `context.y` cannot be seen, so any use of them counts
        as one pass if no other was made.
        """
        whole_fits = sum(len(rows) // N for rows in self.samples.values())
        return len(self.passes) + whole_fits or int(self.saw_table)

    def count_labels(self) -> int:
        """The distinct rows whose labels were bought. A row is paid for only once."""
        return len(np.unique(np.concatenate([[], *self.labels.values()])))

    def count_rows(self, n0: int, final: np.ndarray | None = None) -> int:
        """Add up the sizes of all fits. `final` has the rows that the method returned.

        A pilot that a later fit holds whole, as in pooling, is not counted again. A first fit of at
        most n0 rows is taken to be a method's own pilot.
        """
        fits = list(self.samples.values())
        if final is not None and not any(np.array_equal(final, rows) for rows in fits):
            fits.append(final)
        pilots = [] if self.pilot is None else [self.pilot.indices]
        if len(fits) > 1 and len(fits[0]) <= n0:
            pilots.append(fits.pop(0))
        total = sum(map(len, fits))
        for pilot in pilots:
            if not any(_holds(rows, pilot) for rows in fits):
                total += len(pilot)
        return total

    def count_rows_not_fitted(self, N: int, final: np.ndarray | None = None) -> int:
        """The distinct rows that were held as candidates, and that no fit then used."""
        held = [draw.candidates for draw in self.draws.values() if draw.candidates is not None]
        if not held:
            return 0
        fitted = [np.zeros(0, int) if final is None else final, *self.samples.values()]
        if self.pilot is not None:
            fitted.append(self.pilot.indices)
        is_left_out = np.zeros(N, bool)
        is_left_out[np.concatenate(held)] = True
        is_left_out[np.concatenate(fitted)] = False
        return int(np.count_nonzero(is_left_out))


def _holds(rows: np.ndarray, part: np.ndarray) -> bool:
    """Whether every row of `part` is among `rows`. The first row nearly always settles it."""
    return bool((rows == part[0]).any() and np.isin(part, rows).all())
