"""Counting the rows that a method fits and its passes over the data, shared steps included."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mvrs_sim.sampling.context import Context, Probabilities
from mvrs_sim.sampling.pilot import Pilot

T = TypeVar("T")


@dataclass
class Usage:
    """What a computation used. Each pass and sample has an identity, so that it counts once."""

    passes: set[object] = field(default_factory=set)
    samples: dict[int, np.ndarray] = field(default_factory=dict)
    pilot: np.ndarray | None = None
    saw_table: bool = False

    def add(self, other: "Usage") -> None:
        self.passes |= other.passes
        self.samples |= other.samples
        self.pilot = other.pilot if self.pilot is None else self.pilot
        self.saw_table |= other.saw_table

    def count_passes(self) -> int:
        """What is done with `context.X` or `context.y` cannot be seen, and counts as one pass."""
        return len(self.passes) or int(self.saw_table)

    def count_rows(self, N: int, *more: np.ndarray) -> int:
        pilots = [] if self.pilot is None else [self.pilot]
        return _rows_in([*self.samples.values(), *more, *pilots], N)


def _rows_in(samples: Iterable[np.ndarray], N: int) -> int:
    """Add up the sizes, but for a sample that larger ones hold, as a pooled sample does a pilot."""
    seen, total = np.zeros(N, bool), 0
    for rows in sorted(samples, key=len, reverse=True):
        if not seen[rows].all():
            seen[rows], total = True, total + len(rows)
    return total


def _empty_slot(*key: object) -> list[Any]:
    return []


class MeteredContext(Context):
    """A context that charges a shared step to every method that asks for it."""

    def __init__(self, *args: Any, **options: Any):
        self._usage = Usage()
        self._steps: dict[Callable, Callable] = {}
        super().__init__(*args, **options)

    def _metered(self, step: Callable[..., T], *arguments: Any) -> tuple[T, Usage]:
        """`step(*arguments)` and what it used, which is not yet charged to the caller."""
        outer, before = self._usage, self.problem.passes
        self._usage = usage = Usage()
        try:
            result = step(*arguments)
            usage.passes |= {object() for _ in range(self.problem.passes - before)}
            return result, usage
        finally:
            self._usage, self.problem.passes = outer, before

    def once(self, step: Callable[..., T], *arguments: Any) -> T:
        # The cache keeps its keys. With the context among them, only the cycle collector could
        # free a replication's table.
        keys = [None if argument is self else argument for argument in arguments]
        slot = super().once(_empty_slot, self._steps.setdefault(step, step), *keys)
        if not slot:
            slot += self._metered(step, *arguments)
        result, usage = slot
        self._usage.add(usage)
        return result

    def masses(self, probabilities: Probabilities) -> str | np.ndarray:
        return self.once(Context.masses, self, probabilities)

    @property
    def X(self) -> np.ndarray:
        self._usage.saw_table = True
        return super().X

    @property
    def y(self) -> np.ndarray:
        self._usage.saw_table = True
        return super().y

    @property
    def pilot(self) -> Pilot:
        pilot = super().pilot
        self._usage.pilot = pilot.indices
        return pilot
