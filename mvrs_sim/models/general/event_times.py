"""The distinct event times of a survival table, and where a row's follow-up lies among them.

y has the columns (time, event), (start, stop, event) or (start, stop, event, stratum). A row is at
risk at the times t of its stratum with start < t ≤ stop. Nothing here depends on the coefficients.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mvrs_sim.models.general.risk_kernels import NONE

# Times that differ by less than this share of their size are taken as equal, as 50.3 − 50.1 and 0.2
# should be. Whole numbers are exact however large they are, so a gap of 1 is never rounding.
ROUNDING = 1.5e-8
LARGEST_ROUNDING = 0.5


class FollowUp(NamedTuple):
    """The columns of y. Those that it lacks are None."""

    start: np.ndarray | None
    stop: np.ndarray
    event: np.ndarray
    stratum: np.ndarray | None

    @classmethod
    def of(cls, y: np.ndarray) -> "FollowUp":
        if y.shape[1] == 2:
            return cls(None, y[:, 0], y[:, 1], None)
        return cls(y[:, 0], y[:, 1], y[:, 2], y[:, 3] if y.shape[1] == 4 else None)


def earliest_equal(times: np.ndarray) -> np.ndarray:
    """For each time, the earliest one that equals it but for rounding."""
    return times - np.minimum(ROUNDING * np.abs(times), LARGEST_ROUNDING)


class Places(NamedTuple):
    """Where rows lie among a sample's event times, which are numbered k = 0, 1, ...

    Row i is at risk at the event times `first[i]` ≤ k < `last[i]`. `event_time` is the k of its
    event, or NONE if it is censored. An event from outside the sample gets the latest time of its
    stratum that is not after the event, or else the first, and NONE if the stratum has no events.
    """

    first: np.ndarray
    last: np.ndarray
    event_time: np.ndarray
    enters_late: bool  # whether some row misses its stratum's first event time


@dataclass(frozen=True)
class EventTimes:
    """A sample's distinct pairs of stratum and event time, numbered in that order."""

    codes: np.ndarray  # of the strata
    edges: np.ndarray  # the distinct event times of all strata, each made earlier by its rounding
    keys: np.ndarray  # for each pair, a whole number that sorts as the pairs do

    @classmethod
    def of(cls, y: np.ndarray) -> "EventTimes":
        rows = FollowUp.of(y)
        is_event = rows.event == 1
        times = np.unique(rows.stop[is_event])
        edges = earliest_equal(times)
        edges = edges[edges > np.append(-np.inf, times[:-1])]
        if rows.stratum is None:
            return cls(np.zeros(1), edges, np.arange(1, len(edges) + 1))
        codes = np.unique(rows.stratum)
        strata = np.searchsorted(codes, rows.stratum[is_event])
        return cls(codes, edges, _distinct(_keys(edges, strata, rows.stop[is_event])))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def strata(self) -> np.ndarray:
        """Each event time's stratum, as a position in `codes`."""
        return self.keys // (len(self.edges) + 1)

    def find_strata(self, codes: np.ndarray) -> np.ndarray:
        """Each code's position in `codes`. One that is not there gets the position after all."""
        positions = np.searchsorted(self.codes, codes)
        is_known = self.codes.take(positions, mode="clip") == codes
        return np.where(is_known, positions, len(self.codes))

    def count_before(self, strata: np.ndarray) -> np.ndarray:
        """How many event times the earlier strata have."""
        return self._first_of_stratum[strata]

    def count_until(self, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`count_before`, plus the stratum's own event times up to and including each time."""
        keys = _keys(self.edges, strata, times)
        if len(self.codes) == 1:  # whose keys are 1, 2, ...
            return np.minimum(keys, len(self))
        return np.searchsorted(self.keys, keys, side="right")

    def places(self, y: np.ndarray) -> Places:
        """Where these rows lie among the event times. They need not be the sample's own."""
        rows = FollowUp.of(y)
        strata = np.zeros(len(y), int) if rows.stratum is None else self.find_strata(rows.stratum)
        earliest = self.count_before(strata)
        last = self.count_until(strata, rows.stop)
        has_time = (rows.event == 1) & (earliest < self.count_before(strata + 1))
        event_time = np.where(has_time, np.maximum(last - 1, earliest), NONE)
        if rows.start is None:
            return Places(earliest, last, event_time, enters_late=False)
        first = self.count_until(strata, rows.start)
        # A run of times that each tie with the next must not leave an event outside its risk set.
        first = np.where(has_time, np.minimum(first, event_time), first)
        return Places(first, last, event_time, bool(((earliest < first) & (first < last)).any()))

    @cached_property
    def _first_of_stratum(self) -> np.ndarray:
        """The number of each stratum's first event time. Two more serve an unknown stratum."""
        return np.searchsorted(self.strata, np.arange(len(self.codes) + 2))


def _keys(edges: np.ndarray, strata: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whole numbers that sort by stratum, and then by how many event times have been reached."""
    return strata * (len(edges) + 1) + np.searchsorted(edges, times, side="right")


def _distinct(keys: np.ndarray) -> np.ndarray:
    """As np.unique, which hashes whole numbers and is then many times slower."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) > 0]
