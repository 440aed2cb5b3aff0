"""The cumulative probability of the rows in order of S, for steps 1b(iv) and 2a of Algorithm 1.

Each row takes an interval of [0, 1] as wide as its π. A stratum is then an interval too, and a draw
is a uniform point in it. Rows are never sorted as a whole. Each batch sorts its own 16-bit keys by
counting, and reports one *bin* for each distinct key. Only bins are merged, so the table can be a
stream or lie on a cluster.

Lengths are in units of *mass*, which is π up to a constant. Mixing in uniform probability adds the
same length, the *floor*, to every row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mvrs_sim.errors import FitError
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.kernels.ranking import counting_sort, running_total, search
from mvrs_sim.models.rows import Batch, Rows, first_rows


class Ranking(NamedTuple):
    """A batch's rows sorted by their keys. A row's *rank* is its place in that order."""

    order: np.ndarray | None  # the row at each rank, or None if the order is unchanged
    keys: np.ndarray  # the distinct keys, ascending
    ends: np.ndarray  # for each key, the number of rows with that key or a lower one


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
    """Sort a batch by its keys. With no keys, all its rows form one bin."""
    if keys is None:
        return Ranking(None, np.zeros(1, np.uint16), np.array([n_rows], np.int32))
    return Ranking(*counting_sort(keys))


@dataclass(frozen=True)
class BatchCDF:
    """One batch's part of the CDF. Its row of rank i starts at running[i] + i·floor."""

    ranking: Ranking
    running: np.ndarray | None  # the mass before each rank, or None if π is uniform
    gradient: np.ndarray | None = None  # a by-product of scoring, carried to the caller

    @classmethod
    def of(
        cls, ranking: Ranking, masses: np.ndarray | None, gradient: np.ndarray | None = None
    ) -> "BatchCDF":
        running = None if masses is None else running_total(masses, ranking.order)
        return cls(ranking, running, gradient)

    def bins(self) -> ScoreBins:
        """All that must be known of this batch in order to merge it with the others."""
        _, keys, ends = self.ranking
        return ScoreBins(keys, ends, self.starts(ends, 0.0))

    def starts(self, ranks: np.ndarray, floor: float) -> np.ndarray:
        """Where the rows of these ranks start, measured from the start of the batch."""
        if self.running is None:
            return ranks * floor
        return self.running[ranks] + ranks * floor

    def lengths(self, ranks: np.ndarray, floor: float) -> np.ndarray:
        return self.starts(ranks + 1, floor) - self.starts(ranks, floor)

    def ranks_at(self, positions: np.ndarray, floor: float) -> np.ndarray:
        """The rank of the row that covers each position."""
        if self.running is None:
            return np.minimum((positions / floor).astype(int), self.ranking.ends[-1] - 1)
        return search(self.running, floor, positions)

    def rows(self, ranks: np.ndarray) -> np.ndarray:
        """The numbers, within the batch, of the rows of these ranks."""
        if self.ranking.order is None:
            return ranks
        return self.ranking.order[ranks].astype(int)


class SortedCDF:
    """The whole table's CDF, with π = (1 − mixing)·mass/Σ mass + mixing/N.

    Only the bins are kept. A draw finds its bins, and then fetches their rows from the table.
    `batch_cdf` gives a batch's part of the CDF. `is_pass` says whether calling it for every batch
    counts as a pass, which it does not if it remembers its answers or needs nothing of X.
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

        self.rows = rows
        self.batch_cdf = batch_cdf
        self._every_batch = range(len(rows.sizes))
        summaries = rows.map(summarise, only=None if is_pass else self._every_batch)
        bins, gradients = zip(*summaries, strict=True)
        self.gradient = None if gradients[0] is None else np.sum(gradients, axis=0)
        mass = sum(part.mass_at_ends[-1] for part in bins)
        if mass > 0:
            self.floor = mixing / (1 - mixing) * mass / sum(rows.sizes)
        else:  # probabilities are uniform
            self.floor = 1.0
        self._merge(bins)

    def _merge(self, bins: tuple[ScoreBins, ...]) -> None:
        """Number the bins batch by batch, and lay them end to end in the order of their keys."""
        ends = np.concatenate([part.ends for part in bins])
        local_ends = np.concatenate([part.mass_at_ends for part in bins]) + ends * self.floor
        self._first_bin = np.cumsum([0, *(len(part.keys) for part in bins)])  # of each batch
        self._local_starts = self._starts_in_batch(local_ends)
        self._order = np.argsort(np.concatenate([part.keys for part in bins]), kind="stable")
        # In that order, the number of rows and the length that come before each bin.
        self._counts = _totals_before((ends - self._starts_in_batch(ends))[self._order])
        self._starts = _totals_before((local_ends - self._local_starts)[self._order])
        self.length = self._starts[-1]

    def _starts_in_batch(self, ends: np.ndarray) -> np.ndarray:
        """Where each bin starts within its batch, given where each ends."""
        starts = np.roll(ends, 1)
        starts[self._first_bin[:-1]] = 0
        return starts

    def equal_count_edges(self, k: int) -> np.ndarray:
        """The probabilities at the j/k quantiles of S. A bin on a cut is shared in proportion."""
        counts = np.arange(k + 1) * self._counts[-1] / k
        return np.interp(counts, self._counts, self._starts) / self.length

    def rows_at(self, positions: np.ndarray) -> Drawn:
        """The row under each of these ascending points of [0, 1)."""
        points = np.minimum(positions * self.length, np.nextafter(self.length, 0))
        slots = np.searchsorted(self._starts, points, side="right") - 1
        bins = self._order[slots]
        local_points = self._local_starts[bins] + (points - self._starts[slots])
        batch_numbers = np.searchsorted(self._first_bin, bins, side="right") - 1
        wanted = {
            int(number): local_points[batch_numbers == number]
            for number in np.flatnonzero(np.bincount(batch_numbers))
        }
        first = first_rows(self.rows)
        fetch = partial(_rows_at_points, self.batch_cdf, self.floor, first, wanted)
        indices, batches, lengths = zip(*self.rows.map(fetch, only=list(wanted)), strict=True)

        # The rows arrive batch by batch, and go back into the order of the points.
        small_numbers = batch_numbers.astype(np.min_scalar_type(len(first)))  # which sort faster
        order = np.empty_like(batch_numbers)
        order[np.argsort(small_numbers, kind="stable")] = np.arange(len(order))
        return self._drawn(indices, batches, lengths, positions, order)

    def each_row_by_chance(self, n: int, seed: int) -> Drawn:
        """Keep each row with probability min(1, nπ). Its position is where it starts."""
        first = first_rows(self.rows)
        fetch = partial(_rows_by_chance, self.batch_cdf, self.floor, first, n / self.length, seed)
        parts = self.rows.map(fetch, only=self._every_batch)
        indices, batches, lengths, local_bins, local_starts = zip(*parts, strict=True)
        bins = np.concatenate([own + self._first_bin[b] for b, own in enumerate(local_bins)])
        if not len(bins):
            raise FitError("Poisson sampling drew no row; raise n")
        points = self._shifts[bins] + np.concatenate(local_starts)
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
        """Join what was fetched from each batch, and put it in this order."""
        return Drawn(
            np.concatenate(indices)[order],
            Batch.concatenate(batches)[order],
            np.concatenate(lengths)[order] / self.length,
            positions,
        )


def _rows_at_points(
    batch_cdf: Callable[[int, Batch], BatchCDF],
    floor: float,
    first: np.ndarray,
    points: dict[int, np.ndarray],
    number: int,
    batch: Batch,
) -> tuple[np.ndarray, Batch, np.ndarray]:
    """The row numbers, rows and lengths at one batch's `points`."""
    part = batch_cdf(number, batch)
    ranks = part.ranks_at(points[number], floor)
    rows = part.rows(ranks)
    return first[number] + rows, batch[rows], part.lengths(ranks, floor)


def _rows_by_chance(
    batch_cdf: Callable[[int, Batch], BatchCDF],
    floor: float,
    first: np.ndarray,
    rate: float,
    seed: int,
    number: int,
    batch: Batch,
) -> tuple:
    """The row numbers, rows, lengths, bins and starts of those of a batch's rows that are drawn."""
    part = batch_cdf(number, batch)
    luck = np.random.default_rng([seed, number]).random(len(batch))
    ranks = np.flatnonzero(_is_drawn(luck, part.running, floor, rate))
    rows = part.rows(ranks)
    bins = np.searchsorted(part.ranking.ends, ranks, side="right")
    lengths = part.lengths(ranks, floor)
    return first[number] + rows, batch[rows], lengths, bins, part.starts(ranks, floor)


@compiled
def _is_drawn(
    luck: np.ndarray, running: np.ndarray | None, floor: float, rate: float
) -> np.ndarray:
    """Mark the rows whose uniform random number, `luck`, is below `rate` times their length."""
    drawn = np.empty(len(luck), np.bool_)
    for i in range(len(luck)):
        mass = 0.0 if running is None else running[i + 1] - running[i]
        drawn[i] = luck[i] < rate * (mass + floor)
    return drawn


def _totals_before(lengths: np.ndarray) -> np.ndarray:
    """The running total before each of `lengths`, and then the whole total."""
    return np.concatenate([[0], np.cumsum(lengths)])
