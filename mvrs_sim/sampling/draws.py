"""Step 2a of Algorithm 1: rows from each stratum, and their weights."""

import numpy as np

from mvrs_sim.contract.context import Context, Probabilities
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.scores import masses_of
from mvrs_sim.sampling.strata import Strata


def with_replacement(cdf: SortedCDF, cuts: Strata, rng: np.random.Generator) -> Subsample:
    """A uniform point in stratum j's part of the CDF picks row i with probability π_i / Π_j."""
    (edges, sizes), shares = cuts, np.diff(cuts.edges)
    strata = np.repeat(np.arange(len(sizes)), sizes)
    drawn = cdf.rows_at(np.sort(edges[strata] + shares[strata] * rng.random(len(strata))))
    weights = _weights(shares, sizes, strata, drawn.probabilities)
    return Subsample(drawn.indices, weights, strata, batch=drawn.batch, cdf=cdf)


def poisson(cdf: SortedCDF, cuts: Strata, rng: np.random.Generator) -> Subsample:
    """Each row enters on its own with probability min(1, nπ), so about n do, and none twice.

    Strata gain nothing unless the weights use the sizes really drawn, so they do. Rows that
    were certain to enter stand for themselves alone, in a stratum of their own.
    """
    edges, n = cuts.edges, int(cuts.sizes.sum())
    drawn = cdf.each_row_by_chance(n, seed=int(rng.integers(2**63)))
    inclusion = np.minimum(1, n * drawn.probabilities)
    chance, certain = inclusion < 1, inclusion == 1
    weights, strata = np.ones(len(inclusion)), np.full(len(inclusion), len(edges))
    if chance.any():
        middles = (drawn.positions + drawn.probabilities / 2)[chance]
        edges = _with_two_rows_each(edges, middles)
        taken = np.clip(edges[:, None] - drawn.positions[certain], 0, drawn.probabilities[certain])
        shares = np.diff(edges - taken.sum(axis=1))
        strata[chance] = np.searchsorted(edges[1:-1], middles, side="right")
        sizes = np.bincount(strata[chance])
        weights[chance] = _weights(shares, sizes, strata[chance], drawn.probabilities[chance])
    return Subsample(
        drawn.indices, weights, strata, batch=drawn.batch, cdf=cdf, inclusion=inclusion
    )


def pilot_rates(
    context: Context, probabilities: Probabilities, cdf: SortedCDF, n: int
) -> np.ndarray:
    """nπ for each of the pilot's rows, which pooling needs."""
    masses = masses_of(context.pilot, context.masses(probabilities), context.focus)
    return n * (masses + np.float64(cdf.floor)) / cdf.length


def _weights(
    shares: np.ndarray, sizes: np.ndarray, strata: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Π_j / (n_j π_i)."""
    return shares[strata] / (sizes[strata] * probabilities)


def _with_two_rows_each(edges: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Join each stratum that drew fewer than two rows to a neighbour."""
    kept, rows_before = [0.0], 0
    for edge, below in zip(edges, np.searchsorted(positions, edges), strict=True):
        if below - rows_before >= 2 and len(positions) - below >= 2:
            kept.append(edge)
            rows_before = below
    return np.array([*kept, 1.0])


DRAWS = {"replacement": with_replacement, "poisson": poisson}
