"""Timing each method as a user would run it: one call of `fit`, with nothing shared."""

from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter

import numpy as np

from mvrs_sim.api.fit import fit
from mvrs_sim.data.dataset import Dataset
from mvrs_sim.models import Loss
from mvrs_sim.sampling.sampler import AnySampler


def time_cells(
    dataset: Dataset,
    loss: Loss,
    cells: Sequence[tuple[AnySampler | None, int, int, int]],
    *,
    n0: int,
    ridge: float | None,
    mixing: float | None,
    repeats: int,
    seed: int,
) -> np.ndarray:
    """Give (cells, repeats) seconds, with NaN for a fit that failed.

    A cell is (sampler, n, k, refine), and a sampler of None is the default fit. Every round runs
    each cell once in a new order, so that drift and what the fit before left in the processor's
    cache touch all alike. The first round is a warm-up and is not reported.
    """
    X, y, offset, intercept = dataset.X, dataset.y, dataset.offset, dataset.intercept
    default = partial(fit, X, y, loss, offset=offset, intercept=intercept, ridge=ridge)
    fits = [
        default
        if sampler is None
        else partial(default, sampler=sampler, n=n, k=k, refine=refine, n0=n0, mixing=mixing)
        for sampler, n, k, refine in cells
    ]
    rng = np.random.default_rng(seed)
    seconds = np.empty((len(cells), 1 + repeats))
    for repeat in range(1 + repeats):
        for i in rng.permutation(len(cells)):
            seconds[i, repeat] = _seconds(partial(fits[i], seed=int(rng.integers(2**32))))
    return seconds[:, 1:]


def _seconds(run: Callable[[], object]) -> float:
    start = perf_counter()
    try:
        run()
    except MemoryError:
        raise
    except Exception:  # A user's sampler may raise anything. The replications give the reason.
        return np.nan
    return perf_counter() - start
