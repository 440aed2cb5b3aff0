"""Methods in which every row enters the estimate, and not only the choice of a sample.

Su and Wang (2025), Subsampled one-step estimation for fast statistical inference, Scandinavian
Journal of Statistics 52, 2187.
Zhang, Duchi and Wainwright (2013), Communication-efficient algorithms for statistical optimization,
JMLR 14, 3321.
"""

from collections.abc import Sequence

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.traits import declare
from mvrs_sim.contract.weighted_fit import penalised_gradients
from mvrs_sim.errors import InputError, whole_number
from mvrs_sim.methods.two_step import inverse
from mvrs_sim.methods.uniform import total_size
from mvrs_sim.models.problem import Problem


@declare(reads="gradient", estimates=True)
def one_step(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """Fit a uniform sample, and take one Newton step with its Hessian and all rows' gradient."""
    problem = context.problem
    model = problem.model
    chance = min(1, total_size(context, n, plus_n0) / context.N)
    indices = rng.choice(context.N, rng.binomial(context.N, chance), replace=False)
    first = context.fit(indices, context.N / max(len(indices), 1))
    assert first.hessian is not None
    assert first.covariance is not None
    gradient = context.gradient(first.theta)
    theta = first.theta - inverse(first.hessian) @ gradient

    betas = model.centring @ first.theta, model.centring @ theta
    before, after = _gradients_at(betas, problem, indices)
    total = gradient @ model.uncentre
    bias: np.ndarray | float = 0.0
    if problem.family.is_coupled:
        bias = _bias_of_change(betas, problem, indices, after - before)
    covariance = Covariance(
        model,
        first.covariance.solution,
        meat=lambda: context.N * _covariance_of(after),
        sampling=lambda: _square_of_gradient_left(problem, total, before, after, bias),
    )
    return Estimate(theta, cov=covariance.about(context.target))


def _gradients_at(
    betas: Sequence[np.ndarray], problem: Problem, indices: np.ndarray
) -> list[np.ndarray]:
    """At each β, the gradient of each of these rows, with its share of any ridge."""
    rows = problem.on(indices, np.ones(len(indices)))
    return [penalised_gradients(problem, rows, beta) for beta in betas]


def _bias_of_change(
    betas: Sequence[np.ndarray], problem: Problem, indices: np.ndarray, changes: np.ndarray
) -> np.ndarray:
    """The bias in a coupled sample's estimate of how the table's gradient changes between two β.

    Small risk sets, for one, understate the spread of x. Such a bias is proportional to 1/n − 1/N,
    so it shows in how the two halves of the sample differ from the whole (Quenouille's jackknife).
    """
    by_halves = np.zeros(changes.shape[1])
    for half in np.array_split(indices, 2):
        before, after = _gradients_at(betas, problem, half)
        by_halves += (after - before).sum(axis=0)
    return (problem.N / len(indices) - 1) * (by_halves - changes.sum(axis=0))


def _square_of_gradient_left(
    problem: Problem,
    total_before: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    bias: np.ndarray | float,
) -> np.ndarray:
    """The expected GGᵀ, where G is the gradient of all rows after the step.

    The step misses the full fit by H⁻¹G. The sampled rows' gradients `before` and `after` the step
    estimate the change in the total, with this `bias`, and the total before the step is known.
    """
    n = len(before)
    weight = problem.N / n
    changes = after - before
    left = total_before + weight * changes.sum(axis=0) - bias
    if not problem.family.has_linear_predictor:
        # In a model of any form, a row's Hessian may go with its gradient. Then the sample's error
        # in the total before the step, which is known, foretells a part of its error in the change.
        deviations = before - before.mean(axis=0)
        scales = np.linalg.norm(deviations, axis=0)
        slopes = np.linalg.lstsq(deviations / scales, changes, rcond=None)[0] / scales[:, None]
        left += (total_before - weight * before.sum(axis=0)) @ slopes
        changes = changes - deviations @ slopes
    return np.outer(left, left) + weight * (weight - 1) * n * _covariance_of(changes)


def _covariance_of(rows: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(rows.T))


@declare(reads="all", estimates=True)
def averaging(
    context: Context, n: int, k: int, rng: np.random.Generator, blocks: int = 100
) -> Estimate:
    """Cut the table at random into equal blocks, and average their fits.

    The spread of the fits measures the error about the true θ. About the full fit the error is
    mostly bias, which they do not show, so there is no standard error.
    """
    count = whole_number("blocks", blocks, minimum=2)
    P = context.problem.n_coefficients
    if context.N // count <= P:
        raise InputError(
            f"{count} blocks of {context.N // count} rows cannot each determine {P} coefficients"
        )
    first, *others = np.array_split(rng.permutation(context.N), count)
    guess = context.fit(first).theta
    fits = np.array([guess, *(context.fit(rows, start=guess).theta for rows in others)])
    se = fits.std(axis=0, ddof=1) / np.sqrt(count) if context.target == "population" else None
    return Estimate(fits.mean(axis=0), se, passes=1)
