"""Methods in which every row enters the estimate, and not only the choice of a sample.

Su and Wang (2025), Subsampled one-step estimation for fast statistical inference, Scandinavian
Journal of Statistics 52, 2187.
Zhang, Duchi and Wainwright (2013), Communication-efficient algorithms for statistical optimization,
JMLR 14, 3321.
"""

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import sandwich
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.traits import declare
from mvrs_sim.contract.weighted_fit import penalised_gradients
from mvrs_sim.errors import InputError, whole_number
from mvrs_sim.methods.two_step import inverse
from mvrs_sim.methods.uniform import total_size


# Its variance takes a row's Hessian to be unrelated to its gradient, as in a logistic model.
@declare(reads="gradient", needs=["predictor"], estimates=True)
def one_step(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """Fit a uniform sample, and take one Newton step with its Hessian and all rows' gradient."""
    chance = min(1, total_size(context, n, plus_n0) / context.N)
    rows = rng.choice(context.N, rng.binomial(context.N, chance), replace=False)
    first = context.fit(rows, context.N / max(len(rows), 1))
    assert first.hessian is not None
    bread, gradient = inverse(first.hessian), context.gradient(first.theta)
    theta = first.theta - bread @ gradient

    # The step misses the full fit by as much as the gradient that is left at θ̂. The sample gives
    # that gradient's mean, and its variance from how the rows' gradients changed.
    loss, to_beta = context.problem.on(rows, np.ones(len(rows))), context.problem.model.centring
    before, after = (
        penalised_gradients(context.problem, loss, to_beta @ x) @ to_beta
        for x in (first.theta, theta)
    )
    weight, change = context.N / len(rows), after - before
    left = gradient + weight * change.sum(axis=0)
    meat = np.outer(left, left) + weight * (weight - 1) * len(rows) * np.cov(change.T)
    if context.target == "population":
        meat += context.N * np.cov(after.T)
    return Estimate(theta, cov=sandwich(bread, meat))


@declare(reads="all", estimates=True)
def averaging(
    context: Context, n: int, k: int, rng: np.random.Generator, blocks: int = 100
) -> Estimate:
    """Cut the table at random into equal blocks, and average their fits.

    The spread of the fits measures the error about the true θ. About the full fit the error is
    mostly bias, which they do not show, so there is no standard error.
    """
    count, P = whole_number("blocks", blocks, minimum=2), context.problem.n_coefficients
    if context.N // count <= P:
        raise InputError(
            f"{count} blocks of {context.N // count} rows cannot each determine {P} coefficients"
        )
    first, *others = np.array_split(rng.permutation(context.N), count)
    guess = context.fit(first).theta
    fits = np.array([guess, *(context.fit(rows, start=guess).theta for rows in others)])
    se = fits.std(axis=0, ddof=1) / np.sqrt(count) if context.target == "population" else None
    return Estimate(fits.mean(axis=0), se, passes=1)
