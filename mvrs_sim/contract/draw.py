"""What a built-in sampler learns while it draws, kept apart from the subsample that it returns.

A sampler hands its `Draw` to `context.remember`, and returns a plain `Subsample`. Before the fit,
`context.recall` looks for a draw with those very rows and weights, in any order. So a user's
sampler can wrap a built-in one and change anything: what no longer holds is simply not found.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.models.rows import Batch, Rows


class Anchor(NamedTuple):
    """A β at which the total gradient of all rows is known, without any penalty."""

    beta: np.ndarray
    gradient: np.ndarray


class Balance(NamedTuple):
    """The rows' weighted terms (n, P) that a walk balanced, and the variance of their total."""

    terms: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Draw:
    """A subsample, with whatever else is known that helps to fit it."""

    subsample: Subsample
    batch: Batch | None = None  # its rows, if they have been read already
    start: np.ndarray | None = None  # a β near its fit
    anchor: Anchor | None = None
    balance: Balance | None = None
    # Adds the rows of the pilot that aimed this draw. It is None if they are in the draw already.
    add_pilot: Callable[["Draw"], "Draw"] | None = None
    candidates: np.ndarray | None = None  # the rows that were held in order to choose these
    notes: tuple[str, ...] = ()  # what the reader of its fit should know

    def rows_in(self, table: Rows) -> Batch:
        return table.take(self.subsample.indices) if self.batch is None else self.batch

    def without_table(self) -> "Draw":
        """Drop what would keep the table, or a pass over it, in memory."""
        return replace(self, batch=None, add_pilot=None)

    def matched_to(self, other: Subsample) -> "Draw | None":
        """This draw in the order of `other`, or None if that has other rows or weights."""
        own = self.subsample
        order: slice | np.ndarray = slice(None)
        if len(own.indices) != len(other.indices):
            return None
        if not _is_same(own, other, order):
            order = np.empty(len(own.indices), int)
            order[_sorting(other)] = _sorting(own)
            if not _is_same(own, other, order):
                return None
        if own.calibrated_on is not None:
            other = replace(other, calibrated_on=own.calibrated_on[order])
        batch = None if self.batch is None else self.batch[order]
        balance = self.balance and self.balance._replace(terms=self.balance.terms[order])
        return replace(self, subsample=other, batch=batch, balance=balance)

    def calibration_is_undone_in(self, other: Subsample) -> bool:
        """Whether `other` kept this draw's `calibrated_on`, with weights that miss its totals."""
        values = self.subsample.calibrated_on
        kept = other.calibrated_on
        if values is None or kept is None or kept.shape[1] != values.shape[1]:
            return False
        if not np.isin(kept, values).all():
            return False
        rounding = 1e-6 * self.subsample.weights @ np.abs(values)
        gaps = other.weights @ kept - self.subsample.weights @ values
        return bool((np.abs(gaps) > rounding).any())


def _sorting(subsample: Subsample) -> np.ndarray:
    return np.lexsort([subsample.weights, subsample.indices])


def _is_same(own: Subsample, other: Subsample, order: slice | np.ndarray) -> bool:
    same_rows = np.array_equal(own.indices[order], other.indices)
    return same_rows and np.array_equal(own.weights[order], other.weights)
