"""The library's fit with nothing set, as a competitor in a study."""

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.traits import declare
from mvrs_sim.errors import SingularError
from mvrs_sim.inference.routes import fit_all_rows


@declare(reads="all", estimates=True)
def default_fit(context: Context, n: int, k: int, rng: np.random.Generator) -> Estimate:
    """The exact fit of all rows. It chooses the size of its own start, and ignores n and k."""
    estimate, unidentified, notes = fit_all_rows(context.problem)
    if unidentified and unidentified.dropped.any() and not context.problem.model.penalty:
        raise SingularError(" ".join(notes))
    return estimate._about(context.target)
