"""The exact asymptotic variances of Proposition 1 and Theorem 1, with a true sort of S."""

import numpy as np

from mvrs_sim.errors import InputError
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.influence import leading_eigenvector
from mvrs_sim.sampling.sampler import AnySampler, Sampler


def stratified_covariance(phi: np.ndarray, pi: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """E Var(φ/(Nπ) | stratum), for influences φ (P, N) in order of S.

    Strata are the intervals between `edges` of the cumulative probability. One stratum gives
    Proposition 1.
    """
    if (phi[:, pi == 0] != 0).any():
        raise InputError("a row with influence has probability 0, so the estimator is biased")
    phi, pi, N = phi[:, pi > 0], pi[pi > 0], len(pi)
    cumulative = np.append(0, np.cumsum(pi))
    totals = np.diff([np.interp(edges, cumulative, np.append(0, np.cumsum(row))) for row in phi])
    shares = np.diff(edges)
    totals, shares = totals[:, shares > 0], shares[shares > 0]
    return ((phi / pi) @ phi.T - (totals / shares) @ totals.T) / N**2


def asymptotic_covariance(
    problem: Problem,
    theta_full: np.ndarray,
    sampler: AnySampler,
    n: int,
    k: int,
    mixing: float | None = None,
) -> np.ndarray:
    """V, the limit of n·Cov(θ̂ − θ̂_N) with a perfect pilot, for the paper's six samplers."""
    if not (
        isinstance(sampler, Sampler)
        and sampler.probabilities in ("uniform", "optimal")
        and sampler.draw == "replacement"
    ):
        raise InputError("the asymptotic variance is known for the paper's six samplers only")
    N, model = problem.N, problem.model
    weighted_loss = problem.weighted_loss(problem.rows.take(np.arange(N)), np.ones(N))
    beta = np.linalg.solve(model.uncentre, theta_full)
    gradients = weighted_loss.row_gradients(weighted_loss.residuals(beta)).T
    influence = N * model.uncentre @ np.linalg.inv(weighted_loss.sums(beta).hessian + model.ridge)
    S = leading_eigenvector(influence, gradients @ gradients.T) @ influence @ gradients
    phi = influence @ gradients[:, np.argsort(S, kind="stable")]

    mass = np.linalg.norm(phi, axis=0) if sampler.probabilities == "optimal" else np.ones(N)
    mixing = problem.loss.mixing if mixing is None else mixing
    pi = (1 - mixing) * mass / mass.sum() + mixing / N
    if sampler.strata == "probability":
        edges = np.arange(n + 1) / n
    else:
        counts = np.linspace(0, N, k + 1 if sampler.strata == "count" else 2)
        edges = np.interp(counts, np.arange(N + 1), np.append(0, np.cumsum(pi)))
    return stratified_covariance(phi, pi, edges)
