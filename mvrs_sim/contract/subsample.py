"""What a sampler returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.rows import Batch, Rows


class Anchor(NamedTuple):
    """A point at which the full data's unpenalised gradient is known."""

    beta: np.ndarray
    gradient: np.ndarray


class Balance(NamedTuple):
    """The rows' weighted terms (n, P) that a walk balanced, and the variance of their total."""

    terms: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Subsample:
    """The rows that a sampler chose, and their weights.

    Parameters
    ----------
    indices : row numbers, which may repeat.
    weights : how many rows of the table each stands for, so that E Σ w f = Σ f over all N rows.
    strata : labels of the groups that were drawn independently. Where a stratum has one row,
        neighbouring labels should mean similar rows.
    random : False marks a selection, such as IBOSS, whose weights are not unbiased and which is
        valid only if the model is true.
    inclusion : each row's chance of being in a sample without repeats, whose variance is smaller.

    Examples
    --------
    >>> import mvrs_sim
    >>> def uniform(context, n, k, rng):
    ...     return Subsample(rng.integers(context.N, size=n), np.full(n, context.N / n))
    >>> x = np.arange(1000.0)
    >>> mvrs_sim.fit(x[:, None], 1 + 2 * x, "linear", sampler=uniform, n=50, refine=0).params
    array([1., 2.])
    """

    indices: np.ndarray
    weights: np.ndarray
    strata: np.ndarray | None = None
    random: bool = True
    inclusion: np.ndarray | None = field(default=None, kw_only=True, repr=False)
    # The rest is what the built-in samplers learn on the way.
    batch: Batch | None = field(default=None, kw_only=True, repr=False)
    cdf: Any = field(default=None, kw_only=True, repr=False)  # the SortedCDF it was drawn from
    start: np.ndarray | None = field(default=None, kw_only=True, repr=False)  # a β near its fit
    anchor: Anchor | None = field(default=None, kw_only=True, repr=False)
    stands_in: bool = field(default=False, kw_only=True, repr=False)  # for a selection
    balance: Balance | None = field(default=None, kw_only=True, repr=False)
    # Adds the pilot that aimed these rows, unless they hold it already.
    pool: Callable[..., "Subsample"] | None = field(default=None, kw_only=True, repr=False)

    def rows_in(self, table: Rows) -> Batch:
        return table.take(self.indices) if self.batch is None else self.batch

    def bare(self) -> "Subsample":
        """Without what would keep the table, or a pass over it, in memory."""
        return replace(self, batch=None, cdf=None, pool=None)


def uniform_subsample(N: int, n: int, rng: np.random.Generator) -> Subsample:
    """n rows with replacement, found without reading any."""
    return Subsample(np.sort(rng.integers(N, size=n)), np.full(n, N / n))


def checked(subsample: Subsample, N: int) -> Subsample:
    """Refuse what a user's sampler could otherwise turn into a wrong answer."""
    if not isinstance(subsample, Subsample):
        raise InputError(f"a sampler must return a Subsample, not {type(subsample).__name__}")
    indices, weights = np.asarray(subsample.indices), np.asarray(subsample.weights, float)
    strata = None if subsample.strata is None else np.asarray(subsample.strata)
    if indices.ndim != 1 or not len(indices) or indices.dtype.kind not in "iu":
        raise InputError("a subsample's indices must be a 1-D array of at least one row number")
    if indices.min() < 0 or indices.max() >= N:
        raise InputError(f"a subsample's indices must lie between 0 and {N - 1}")
    if weights.shape != indices.shape or (strata is not None and strata.shape != indices.shape):
        raise InputError("a subsample needs one weight, and at most one stratum, for each index")
    if not 0 < weights.min() <= weights.max() < np.inf:
        raise InputError("a subsample's weights must be positive and finite")
    inclusion = None if subsample.inclusion is None else np.asarray(subsample.inclusion, float)
    is_users = subsample.batch is None  # ours give an inclusion of 0 to a pooled pilot's rows
    if (
        is_users
        and inclusion is not None
        and not (inclusion.shape == indices.shape and 0 < inclusion.min() <= inclusion.max() <= 1)
    ):
        raise InputError("a subsample's inclusion must be one probability for each index")
    # Only the usual slips, weights that average 1 or add up to 1: a right sum is random too.
    if is_users and weights.sum() < min(2 * len(weights), N / 4):
        raise InputError(
            f"a subsample's weights must add up to about N = {N}, as 1/(nπ) does, "
            f"not to {weights.sum():.3g}"
        )
    return replace(subsample, indices=indices, weights=weights, strata=strata, inclusion=inclusion)
