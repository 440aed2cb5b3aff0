"""The library's fit with nothing set, as a competitor in a study."""

from dataclasses import dataclass

import numpy as np

from mvrs_sim.api.fit import fit
from mvrs_sim.methods.interface import Estimate, MethodContext, declare
from mvrs_sim.models.rows import ArrayRows


@dataclass(frozen=True, kw_only=True)
class DefaultEstimate(Estimate):
    """With both covariances, as `replay` gives them for a sampler."""

    cov_full: np.ndarray
    cov_population: np.ndarray


@declare(reads="gradient", estimates=True)
def default_fit(context: MethodContext, n: int, k: int, rng: np.random.Generator) -> Estimate:
    """It draws a pilot of its own and chooses its sizes, so n and k are unused."""
    problem = context.problem
    assert isinstance(problem.rows, ArrayRows)
    fitted = fit(
        problem.rows.data.X,
        context.y,
        problem.loss,
        seed=int(rng.integers(2**63)),
        offset=problem.rows.data.offset,
        ridge=problem.ridge,
        intercept=problem.intercept,
    )
    return DefaultEstimate(
        fitted.params.ravel(order="F"),
        rows=len(fitted.indices),
        passes=fitted.passes,
        cov=fitted.cov_params(context.target),
        cov_full=fitted.cov_params("full"),
        cov_population=fitted.cov_params("population"),
    )
