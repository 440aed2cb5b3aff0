"""Step 1b(iv) of Algorithm 1: the strata, and how many rows each gives."""

from typing import NamedTuple

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.sampling.cdf import SortedCDF

STRATA = ("none", "count", "probability")


class Strata(NamedTuple):
    """Stratum j runs from edges[j] to edges[j + 1] of the sorted CDF, so its width is Π_j."""

    edges: np.ndarray
    sizes: np.ndarray  # n_j


def is_stratified(kind: str, k: int) -> bool:
    return kind == "probability" or (kind == "count" and k > 1)


def cut_strata(cdf: SortedCDF, kind: str, n: int, k: int) -> Strata:
    """k strata of equal "count" (MVRS), n of equal "probability" (OMVRS), or else a single one."""
    if kind == "count" and k > n:
        raise InputError(f"k = {k} strata need n of at least {k}, not {n}")
    if kind == "probability":
        edges = np.arange(n + 1) / n
    elif is_stratified(kind, k):
        edges = cdf.equal_count_edges(k)
    else:
        edges = np.array([0.0, 1.0])
    return Strata(edges, allocate(np.diff(edges), n))


def allocate(shares: np.ndarray, n: int) -> np.ndarray:
    """Round n·shares to sizes that add up to n, with a row for every stratum that has mass.

    The paper's ⌊nΠ + ½⌋ need not add up to n, and a stratum that it leaves empty biases the fit.
    """
    ideal = n * shares
    sizes = np.maximum(np.floor(ideal), shares > 0).astype(int)
    # Giving every stratum a row can overshoot. The strata furthest above their ideal give one back.
    while sizes.sum() > n:
        can_spare = np.flatnonzero(sizes > 1)
        by_surplus = can_spare[np.argsort((ideal - sizes)[can_spare], kind="stable")]
        sizes[by_surplus[: sizes.sum() - n]] -= 1
    # The rows that are left go to the strata furthest below their ideal.
    by_shortfall = np.argsort(sizes - ideal, kind="stable")
    sizes[by_shortfall[: n - sizes.sum()]] += 1
    return sizes
