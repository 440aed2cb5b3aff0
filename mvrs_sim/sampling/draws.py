"""Step 2a of Algorithm 1: rows from each stratum, and their weights.

π_i is row i's probability, Π_j the total of π in stratum j, and n_j the number of rows drawn there.
"""

import numpy as np

from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.pilot import Pilot
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.scores import masses_of
from mvrs_sim.sampling.strata import Strata


def with_replacement(cdf: SortedCDF, cuts: Strata, rng: np.random.Generator) -> Draw:
    """A uniform point in stratum j's part of the CDF picks row i with probability π_i / Π_j."""
    edges, sizes = cuts
    shares = np.diff(edges)
    strata = np.repeat(np.arange(len(sizes)), sizes)
    points = edges[strata] + shares[strata] * rng.random(len(strata))
    drawn = cdf.rows_at(np.sort(points))
    weights = _weights(shares, sizes, strata, drawn.probabilities)
    return Draw(Subsample(drawn.indices, weights, strata), drawn.batch)


def poisson(cdf: SortedCDF, cuts: Strata, rng: np.random.Generator) -> Draw:
    """Each row enters on its own with probability min(1, nπ), so about n do, and none twice.

    Strata gain nothing unless the weights use the sizes really drawn, so they do. Rows that
    were certain to enter stand for themselves alone, in a stratum of their own.
    """
    n = int(cuts.sizes.sum())
    drawn = cdf.each_row_by_chance(n, seed=int(rng.integers(2**63)))
    inclusion = np.minimum(1, n * drawn.probabilities)
    certain = inclusion == 1
    by_chance = ~certain
    weights = np.ones(len(inclusion))
    strata = np.full(len(inclusion), len(cuts.edges))
    if by_chance.any():
        middles = (drawn.positions + drawn.probabilities / 2)[by_chance]
        edges = _with_two_rows_each(cuts.edges, middles)
        # How much of each certain row's probability lies before each edge. The strata exclude it.
        taken = np.clip(edges[:, None] - drawn.positions[certain], 0, drawn.probabilities[certain])
        shares = np.diff(edges - taken.sum(axis=1))
        own_strata = np.searchsorted(edges[1:-1], middles, side="right")
        sizes = np.bincount(own_strata)
        strata[by_chance] = own_strata
        weights[by_chance] = _weights(shares, sizes, own_strata, drawn.probabilities[by_chance])
    return Draw(Subsample(drawn.indices, weights, strata, inclusion=inclusion), drawn.batch)


def pilot_rates(
    pilot: Pilot, masses: str | np.ndarray, focus: np.ndarray | None, cdf: SortedCDF, n: int
) -> np.ndarray:
    """nπ for each of the pilot's rows, which pooling needs. `cdf` was built from `masses`."""
    return n * (masses_of(pilot, masses, focus) + np.float64(cdf.floor)) / cdf.length


def _weights(
    shares: np.ndarray, sizes: np.ndarray, strata: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Π_j / (n_j π_i)."""
    return shares[strata] / (sizes[strata] * probabilities)


def _with_two_rows_each(edges: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Join each stratum that drew fewer than two rows to a neighbour."""
    kept = [0.0]
    rows_before = 0
    for edge, below in zip(edges, np.searchsorted(positions, edges), strict=True):
        if below - rows_before >= 2 and len(positions) - below >= 2:
            kept.append(edge)
            rows_before = below
    return np.array([*kept, 1.0])


DRAWS = {"replacement": with_replacement, "poisson": poisson}
