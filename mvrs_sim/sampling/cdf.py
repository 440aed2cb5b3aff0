"""The cumulative probability of the rows in order of S, for steps 1b(iv) and 2a of Algorithm 1.

Each row takes an interval of [0, 1] as wide as its π. A stratum is then an interval too, and a draw
is a uniform point in it. Rows are never sorted as a whole. Each batch sorts its own 16-bit keys by
counting, and reports one *bin* for each distinct key. Only bins are merged, so the table can be a
stream or lie on a cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.kernels.ranking import counting_sort, running_total, search
from mvrs_sim.models.rows import Batch, Rows, first_rows


class Ranking(NamedTuple):
    """A batch's rows in key order (None: unchanged), the distinct keys, and their runs' ends."""

    order: np.ndarray | None
    keys: np.ndarray
    ends: np.ndarray


class ScoreBins(NamedTuple):
    """A batch's distinct keys, with the rows and the mass up to the end of each."""

    keys: np.ndarray
    ends: np.ndarray
    mass_at_ends: np.ndarray


class Drawn(NamedTuple):
    """Rows in the order of the CDF, with their probabilities and positions in it."""

    indices: np.ndarray
    batch: Batch
    probabilities: np.ndarray
    positions: np.ndarray


def rank(keys: np.ndarray | None, n_rows: int) -> Ranking:
    if keys is None:
        return Ranking(None, np.zeros(1, np.uint16), np.array([n_rows], np.int32))
    return Ranking(*counting_sort(keys))


@dataclass(frozen=True)
class BatchCDF:
    """One batch's part of the CDF. Its i-th row starts at running[i] + i·floor."""

    ranking: Ranking
    running: np.ndarray | None  # None when probabilities are uniform
    gradient: np.ndarray | None = None  # a by-product of scoring, carried to the caller

    @classmethod
    def of(
        cls, ranking: Ranking, masses: np.ndarray | None, gradient: np.ndarray | None = None
    ) -> "BatchCDF":
        running = None if masses is None else running_total(masses, ranking.order)
        return cls(ranking, running, gradient)

    def bins(self) -> ScoreBins:
        _, keys, ends = self.ranking
        return ScoreBins(keys, ends, self.starts(ends, 0.0))

    def starts(self, ranks: np.ndarray, floor: float) -> np.ndarray:
        return ranks * floor if self.running is None else self.running[ranks] + ranks * floor

    def lengths(self, ranks: np.ndarray, floor: float) -> np.ndarray:
        return self.starts(ranks + 1, floor) - self.starts(ranks, floor)

    def ranks_at(self, positions: np.ndarray, floor: float) -> np.ndarray:
        if self.running is None:
            return np.minimum((positions / floor).astype(int), self.ranking.ends[-1] - 1)
        return search(self.running, floor, positions)

    def rows(self, ranks: np.ndarray) -> np.ndarray:
        return ranks if self.ranking.order is None else self.ranking.order[ranks].astype(int)


class SortedCDF:
    """π = (1 − mixing)·mass/Σ mass + mixing/N. A draw fetches rows from the table.

    Building it `is_pass` unless `batch_cdf` remembers its answers, or needs nothing of X.
    """

    def __init__(
        self,
        rows: Rows,
        batch_cdf: Callable[[int, Batch], BatchCDF],
        mixing: float,
        is_pass: bool = True,
    ):
        def summarise(number: int, batch: Batch) -> tuple[ScoreBins, np.ndarray | None]:
            part = batch_cdf(number, batch)
            return part.bins(), part.gradient

        self._numbers = range(len(rows.sizes))
        bins, gradients = zip(*rows.map(summarise, None if is_pass else self._numbers), strict=True)
        self.rows, self.batch_cdf = rows, batch_cdf
        self.gradient = None if gradients[0] is None else np.sum(gradients, axis=0)
        mass, N = sum(part.mass_at_ends[-1] for part in bins), sum(rows.sizes)
        # Mixing lengthens each row by the same floor. With no mass at all, that is all there is.
        self.floor = mixing / (1 - mixing) * mass / N if mass > 0 else 1.0
        self._merge(bins)

    def _merge(self, bins: tuple[ScoreBins, ...]) -> None:
        ends = np.concatenate([part.ends for part in bins])
        local_ends = np.concatenate([part.mass_at_ends for part in bins]) + ends * self.floor
        self._first_bin = np.cumsum([0, *(len(part.keys) for part in bins)])
        self._local_starts = self._previous(local_ends)
        self._order = np.argsort(np.concatenate([part.keys for part in bins]), kind="stable")
        self._counts = _from_zero((ends - self._previous(ends))[self._order])
        self._starts = _from_zero((local_ends - self._local_starts)[self._order])
        self.length = self._starts[-1]

    def _previous(self, ends: np.ndarray) -> np.ndarray:
        """Where each bin starts within its batch."""
        starts = np.roll(ends, 1)
        starts[self._first_bin[:-1]] = 0
        return starts

    def equal_count_edges(self, k: int) -> np.ndarray:
        """Cut at the j/k quantiles of S. A bin on a cut is shared in proportion."""
        counts = np.arange(k + 1) * self._counts[-1] / k
        return np.interp(counts, self._counts, self._starts) / self.length

    def rows_at(self, positions: np.ndarray) -> Drawn:
        """The row under each of these ascending points of [0, 1)."""
        points = np.minimum(positions * self.length, np.nextafter(self.length, 0))
        slots = np.searchsorted(self._starts, points, side="right") - 1
        bins = self._order[slots]
        local = self._local_starts[bins] + (points - self._starts[slots])
        numbers = np.searchsorted(self._first_bin, bins, side="right") - 1
        wanted = {int(b): local[numbers == b] for b in np.flatnonzero(np.bincount(numbers))}
        batch_cdf, floor, first = self.batch_cdf, self.floor, first_rows(self.rows)

        def fetch(number: int, batch: Batch) -> tuple[np.ndarray, Batch, np.ndarray]:
            part = batch_cdf(number, batch)
            ranks = part.ranks_at(wanted[number], floor)
            rows = part.rows(ranks)
            return first[number] + rows, batch[rows], part.lengths(ranks, floor)

        indices, batches, lengths = zip(*self.rows.map(fetch, only=list(wanted)), strict=True)
        back = np.empty_like(numbers)
        back[np.argsort(numbers.astype(np.min_scalar_type(len(first))), kind="stable")] = np.arange(
            len(numbers)
        )
        return self._drawn(indices, batches, lengths, positions, back)

    def each_row_by_chance(self, n: int, seed: int) -> Drawn:
        """Keep each row with probability min(1, nπ). Its position is where it starts."""
        batch_cdf, floor, first = self.batch_cdf, self.floor, first_rows(self.rows)
        rate = n / self.length

        def fetch(number: int, batch: Batch) -> tuple:
            part = batch_cdf(number, batch)
            chance = np.random.default_rng([seed, number]).random(len(batch))
            ranks = np.flatnonzero(_is_drawn(chance, part.running, floor, rate))
            rows, bins = part.rows(ranks), np.searchsorted(part.ranking.ends, ranks, side="right")
            return (
                first[number] + rows,
                batch[rows],
                part.lengths(ranks, floor),
                bins,
                part.starts(ranks, floor),
            )

        indices, batches, lengths, by_batch, local = zip(
            *self.rows.map(fetch, self._numbers), strict=True
        )
        bins = np.concatenate([c + self._first_bin[b] for b, c in enumerate(by_batch)])
        if not len(bins):
            raise FitError("Poisson sampling drew no row; raise n")
        points = self._shifts[bins] + np.concatenate(local)
        order = np.argsort(points)
        return self._drawn(indices, batches, lengths, points[order] / self.length, order)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """For each bin, its place in the CDF less its place in its batch."""
        starts = np.empty_like(self._local_starts)
        starts[self._order] = self._starts[:-1]
        return starts - self._local_starts

    def _drawn(
        self,
        indices: tuple,
        batches: tuple,
        lengths: tuple,
        positions: np.ndarray,
        order: np.ndarray,
    ) -> Drawn:
        return Drawn(
            np.concatenate(indices)[order],
            Batch.concatenate(batches)[order],
            np.concatenate(lengths)[order] / self.length,
            positions,
        )


@compiled
def _is_drawn(
    luck: np.ndarray, running: np.ndarray | None, floor: float, rate: float
) -> np.ndarray:
    drawn = np.empty(len(luck), np.bool_)
    for i in range(len(luck)):
        mass = 0.0 if running is None else running[i + 1] - running[i]
        drawn[i] = luck[i] < rate * (mass + floor)
    return drawn


def _from_zero(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])
