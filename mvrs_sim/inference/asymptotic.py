"""The exact asymptotic variances of Proposition 1 and Theorem 1, with a true sort of S.

A row's influence is φ = N·H⁻¹l̇, at the fit of all rows. S is its component in the direction in
which the influences vary most, and strata are intervals of S. A row drawn with the probability π
contributes φ/(Nπ), and the estimate's variance is that of this contribution within strata.
"""

from collections.abc import Iterable, Iterator
from typing import TypeGuard

import numpy as np
from scipy.sparse import csc_array

from mvrs_sim.errors import InputError
from mvrs_sim.models.passes import add_up, blocks
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.influence import leading_eigenvector
from mvrs_sim.sampling.sampler import AnySampler, Sampler

# Some rows of the table, and a vector for each of them.
Block = tuple[slice, np.ndarray]


def is_paper_sampler(sampler: object) -> TypeGuard[Sampler]:
    """Whether a sampler is one of the paper's six, with no option changed."""
    return (
        isinstance(sampler, Sampler)
        and sampler.probabilities in ("uniform", "optimal")
        and sampler == Sampler(sampler.probabilities, sampler.strata)
    )


class AsymptoticVariance:
    """Theorem 1 on one table, which is read in blocks so that no N × P array is made.

    `beta` is the fit of all rows. `bread` is H⁻¹ there, for a gradient in β and a change in θ.
    """

    def __init__(self, problem: Problem, beta: np.ndarray, bread: np.ndarray):
        self.problem = problem
        self.beta = beta
        self.influence = problem.N * bread  # turns a row's gradient into φ
        (meat,) = add_up(problem, lambda block: (block.meat(block.residuals(beta)),))
        u = leading_eigenvector(self.influence, meat)
        S = np.empty(problem.N)
        self.norms = np.empty(problem.N)
        for rows, gradients in self._gradients():
            phi = gradients @ self.influence.T
            S[rows] = phi @ u
            self.norms[rows] = np.sqrt(np.einsum("ij,ij->i", phi, phi))
        self.order = np.argsort(S)
        self._known: dict[tuple, np.ndarray] = {}

    def __call__(self, sampler: Sampler, n: int, k: int, mixing: float) -> np.ndarray:
        """V, the limit of n·Cov(θ̂). It depends on n only through the number of strata."""
        strata = {"none": 1, "count": k, "probability": n}[sampler.strata]
        key = (sampler, strata, mixing)
        if key not in self._known:
            self._known[key] = self._covariance(*key)
        return self._known[key]

    def _covariance(self, sampler: Sampler, strata: int, mixing: float) -> np.ndarray:
        """V for the sampler's probabilities, with so many strata."""
        N = self.problem.N
        mass = self.norms if sampler.probabilities == "optimal" else np.ones(N)
        pi = (1 - mixing) * mass / mass.sum() + mixing / N
        edges = np.linspace(0, 1, strata + 1)  # in the cumulative probability
        if sampler.strata == "count":  # equal numbers of rows, and not equal probabilities
            cumulative = np.append(0, np.cumsum(pi[self.order]))
            edges = np.interp(edges * N, np.arange(N + 1), cumulative)
        within = _within_strata(self._gradients(), pi, self.order, edges)
        return self.influence @ within @ self.influence.T

    def _gradients(self) -> Iterator[Block]:
        """Every row's gradient, a block at a time."""
        problem = self.problem
        rows = problem.rows
        table = rows.whole() if rows.in_memory else rows.take(np.arange(problem.N))
        for part, block in blocks(problem.model, table):
            yield part, block.row_gradients(block.residuals(self.beta))


def asymptotic_covariance(
    problem: Problem,
    theta_full: np.ndarray,
    sampler: AnySampler,
    n: int,
    k: int,
    mixing: float | None = None,
) -> np.ndarray:
    """V, the limit of n·Cov(θ̂ − θ̂_N) with a perfect pilot, for the paper's six samplers."""
    if not is_paper_sampler(sampler):
        raise InputError("the asymptotic variance is known for the paper's six samplers only")
    model = problem.model
    beta = np.linalg.solve(model.uncentre, theta_full)
    (hessian,) = add_up(problem, lambda block: (model.family.hessian(block, beta),))
    bread = model.uncentre @ np.linalg.inv(hessian + model.ridge)
    mixing = problem.loss.mixing if mixing is None else mixing
    return AsymptoticVariance(problem, beta, bread)(sampler, n, k, mixing)


def stratified_covariance(phi: np.ndarray, pi: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """E Var(φ/(Nπ) | stratum), for influences φ (P, N) in order of S.

    Strata are the intervals between `edges` of the cumulative probability. One stratum gives
    Proposition 1.
    """
    if (phi[:, pi == 0] != 0).any():
        raise InputError("a row with influence has probability 0, so the estimator is biased")
    return _within_strata([(slice(None), phi.T)], pi, np.arange(len(pi)), edges)


def _within_strata(
    vectors: Iterable[Block], pi: np.ndarray, order: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """(Σ φφᵀ/π − Σ_j T_jT_jᵀ/Π_j) / N², where stratum j has the totals T_j of φ and Π_j of π."""
    membership = _membership(pi, order, edges)
    moments = np.zeros((1, 1))  # both take their shapes from the first block
    totals = np.zeros((1, 1))
    for rows, phi in vectors:
        moments = moments + (phi.T * _inverse(pi[rows])) @ phi
        totals = totals + membership[:, rows] @ phi
    return (moments - (totals.T * _inverse(np.diff(edges))) @ totals) / len(pi) ** 2


def _membership(pi: np.ndarray, order: np.ndarray, edges: np.ndarray) -> csc_array:
    """The share of each row that lies in each stratum, as (strata, N). An edge may split a row."""
    N = len(pi)
    cumulative = np.append(0, np.cumsum(pi[order]))
    # The rows' ends and the edges cut the cumulative probability into pieces, each of which lies in
    # one row and one stratum. Find each piece's length, its row's rank in S, and its stratum.
    cuts = np.minimum(edges[1:-1], cumulative[-1])
    places = np.maximum(np.searchsorted(cumulative, cuts), 1)
    lengths = np.diff(np.insert(cumulative, places, cuts))
    ranks = np.insert(np.arange(N), places, places - 1)
    strata = np.cumsum(np.insert(np.zeros(N, int), places, 1))
    shares = lengths * _inverse(np.diff(cumulative))[ranks]
    return csc_array((shares, (strata, order[ranks])), shape=(len(edges) - 1, N))


def _inverse(probabilities: np.ndarray) -> np.ndarray:
    """1/π, or 0 where π is, as what is never drawn adds nothing to the variance."""
    return 1 / np.where(probabilities > 0, probabilities, np.inf)
