"""The notes that warn when a fit's confidence intervals may not cover as often as they say.

docs/accuracy.md lists the cases. The notes on clusters are in inference/clusters.py, and those on
what the table does not determine are in inference/screening.py.
"""

from collections.abc import Iterator

from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.variance import FittedSample

ROWS_PER_COEFFICIENT = 25
# A standard error this uncertain makes a z statistic as wide as Student's t on 22 degrees of
# freedom, which ±1.96 covers 93.7% of the time.
DOUBTFUL_SE_NOISE = 0.15


def caveats(estimate: Estimate, N: int) -> list[str]:
    """The notes for an estimate from a table of N rows."""
    covariance = estimate.covariance
    assert covariance is not None
    model = covariance.model
    notes: list[str] = []
    n_fitted = N
    if estimate.sample is not None:
        n_fitted = len(estimate.sample.subsample.indices)
        notes += _from_sampling(estimate.sample, covariance)
    if n_fitted < ROWS_PER_COEFFICIENT * len(model.names):
        notes.append(
            f"With fewer than {ROWS_PER_COEFFICIENT} fitted rows for each coefficient, intervals "
            "may not cover as stated."
        )
    notes += covariance.solution.notes
    # A quantile's meat does not show how closely rows are fitted.
    shows_closeness = model.family.is_smooth and not model.penalty
    if shows_closeness and (name := _fitted_exactly(covariance)):
        notes.append(
            f"The rows that determine {name!r} are fitted far more closely than others. If they "
            "are few, as for a level with one row, its interval may cover far less than stated."
        )
    return notes


def _from_sampling(sample: FittedSample, covariance: Covariance) -> Iterator[str]:
    """The notes that only a fit of a subsample can need."""
    if not sample.subsample.random:
        yield "Rows were selected, not drawn: intervals cover only if the model is exactly true."
    yield from sample.draw.notes
    if sample.draw.balance is not None and not covariance.model.family.is_smooth:
        yield (
            "The walk's standard errors are too small for a quantile, so intervals cover less "
            'than stated. Use sampler="mvrs_o" or "full".'
        )
    name, noise = sample.least_certain(covariance)
    if noise > DOUBTFUL_SE_NOISE:
        yield (
            f"Few sampled rows determine the standard error of {name!r}, so its interval may "
            "cover less than stated. Raise n."
        )
    if sample.corrections == 1:
        yield (
            "A single correction leaves a bias that the standard errors omit, so intervals may "
            "cover less than stated. Raise refine."
        )
    if sample.corrections > 3:
        yield "After this many corrections, intervals about the full fit may be a little wide."


def _fitted_exactly(covariance: Covariance) -> str | None:
    """Name a coefficient whose robust variance is a tiny share of what its curvature implies."""
    fitted, ratios = covariance.noise_by_coefficient()
    if len(fitted) and ratios.min() < covariance.model.least_noise_ratio(ratios):
        return covariance.model.names[fitted[ratios.argmin()]]
    return None
