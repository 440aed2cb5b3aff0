"""The library's fit with nothing set, as a competitor in a study."""

from typing import NamedTuple

import numpy as np

from mvrs_sim.api.fit import fit
from mvrs_sim.models.rows import ArrayRows
from mvrs_sim.sampling.context import Context


class DefaultEstimate(NamedTuple):
    theta: np.ndarray
    cov_full: np.ndarray
    cov_population: np.ndarray


def default_fit(context: Context, n: int, k: int, rng: np.random.Generator) -> DefaultEstimate:
    """It draws a pilot of its own and chooses its sizes, so n and k are unused."""
    problem = context.problem
    assert isinstance(problem.rows, ArrayRows)
    fitted = fit(
        context.X,
        context.y,
        problem.loss,
        seed=int(rng.integers(2**63)),
        offset=problem.rows.data.offset,
        ridge=problem.ridge,
        intercept=problem.intercept,
    )
    return DefaultEstimate(
        fitted.params.ravel(order="F"), fitted.cov_params("full"), fitted.cov_params("population")
    )
