"""When a fit's intervals should not be taken at their word. docs/accuracy.md has the evidence."""

from collections.abc import Iterator

import numpy as np

from mvrs_sim.inference.estimate import MEstimate, SubsampleEstimate
from mvrs_sim.models.losses import Quantile
from mvrs_sim.models.solver import band_share

ROWS_PER_COEFFICIENT = 25
# A standard error this uncertain makes a z statistic as wide as Student's t on 22 degrees of
# freedom, which ±1.96 covers 93.7% of the time.
DOUBTFUL_SE_NOISE = 0.15


def caveats(estimate: MEstimate, N: int) -> list[str]:
    rows = N if estimate.subsample is None else len(estimate.subsample.indices)
    notes = list(_from_sampling(estimate)) if isinstance(estimate, SubsampleEstimate) else []
    if rows < ROWS_PER_COEFFICIENT * len(estimate.model.names):
        notes.append(
            f"With fewer than {ROWS_PER_COEFFICIENT} fitted rows for each coefficient, intervals "
            "may not cover as stated."
        )
    if isinstance(loss := estimate.model.loss, Quantile):
        few = 5 / band_share(loss.tau, rows, len(estimate.model.names))
        notes.append(
            "A quantile's standard errors rest on the rows that lie nearest to it, so they are "
            f"rough for a level with fewer than about {few:,.0f} fitted rows."
        )
    elif not estimate.model.penalty and (name := _fitted_exactly(estimate)):
        notes.append(
            f"The rows that determine {name!r} are fitted far more closely than others. If they "
            "are few, as for a level with one row, its interval may cover far less than stated."
        )
    return notes


def _from_sampling(estimate: SubsampleEstimate) -> Iterator[str]:
    if not estimate.subsample.random:
        yield "Rows were selected, not drawn: intervals cover only if the model is exactly true."
    if estimate.subsample.stands_in:
        yield "A selection cannot be refined, so the pilot was. For the selection, set refine=0."
    if estimate.shakiest.noise > DOUBTFUL_SE_NOISE:
        yield (
            f"Few sampled rows determine the standard error of {estimate.shakiest.name!r}, so "
            "its interval may cover less than stated. Raise n."
        )
    if estimate.corrections == 1:
        yield (
            "A single correction leaves a bias that the standard errors omit, so intervals may "
            "cover less than stated. Raise refine."
        )
    if estimate.corrections > 3:
        yield "After this many corrections, intervals about the full fit may be a little wide."


def _fitted_exactly(estimate: MEstimate) -> str | None:
    """Name a coefficient whose robust variance is a tiny share of what its curvature implies."""
    implied = estimate.implied_variances
    fitted = np.flatnonzero(estimate.model.uncentre.diagonal())  # not dropped as aliased
    ratios = estimate.cov_of_full_fit.diagonal()[fitted] / implied[fitted]
    if len(fitted) and ratios.min() < ratios.max() / 1000:
        return estimate.model.names[fitted[ratios.argmin()]]
    return None
