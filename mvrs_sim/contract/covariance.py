"""The sandwich H⁻¹·meat·H⁻¹, from which every fit takes its standard errors.

H is the Hessian at the fit, and the meat is the variance of the gradient that the fit set to zero.
Both are in the solver's coefficients β, while the covariances given here are of the user's θ.

A table with a long term, such as a category of 10,000 levels, has too many coefficients for a P × P
array. Its meat is then a `SparseMeat` and its covariance a `FactoredCovariance`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mvrs_sim.models.family import BoundModel
from mvrs_sim.models.linalg import BorderedCholesky
from mvrs_sim.models.newton import Solution

BLOCK_ROWS = 2048  # of a sparse matrix, that are made dense at a time


@dataclass(frozen=True)
class Covariance:
    """The two sources of error in a fitted θ, each worked out only when it is asked for.

    `meat` gives Σ l̇l̇ᵀ over all N rows, about its mean. `sampling` gives the variance of the
    gradient that was set to zero about the full data's, and is None if all rows were fitted.
    """

    model: BoundModel
    solution: Solution
    meat: Callable[[], Any]
    sampling: Callable[[], np.ndarray] | None = None

    @classmethod
    def of_all_rows(cls, model: BoundModel, solution: Solution, count: float) -> "Covariance":
        """The covariance of a fit of all rows, whose solution has their meat.

        `count` is the number of observations.
        """
        # At the minimum, the rows' total gradient is minus the penalty's.
        penalty_gradient = model.ridge @ solution.beta
        if isinstance(solution.factor, BorderedCholesky):
            u = penalty_gradient / np.sqrt(count)
            return _Eliminated(model, solution, lambda: SparseMeat(solution.meat, None, u, -u / 2))
        return cls(model, solution, lambda: about_mean(solution.meat, penalty_gradient, count))

    def about(self, target: str) -> Any:
        """The covariance about the "full" fit, or about the true θ of the "population".

        The two sources of error are uncorrelated, so their covariances add.
        """
        if target == "full":
            return self.of_sampling
        return self.of_table if self.sampling is None else self.of_table + self.of_sampling

    @cached_property
    def bread(self) -> np.ndarray:
        """The matrix that turns a gradient in β into a change in θ."""
        return self.solution.factor.solve(self.model.uncentre.T).T

    @cached_property
    def table_meat(self) -> Any:
        return self.meat()

    @cached_property
    def sampling_meat(self) -> np.ndarray | None:
        return None if self.sampling is None else self.sampling()

    @cached_property
    def of_table(self) -> Any:
        """The full-data fit's own sampling variance, robust to a wrong model (HC0)."""
        return self.with_meat(self.table_meat)

    @cached_property
    def of_sampling(self) -> Any:
        """The variance from drawing the subsample, which is the paper's V̂/n."""
        if self.sampling_meat is None:
            return np.zeros_like(self.solution.hessian)
        return self.with_meat(self.sampling_meat)

    @cached_property
    def implied_variances(self) -> np.ndarray:
        """The diagonal of H⁻¹ for θ: the variances if the model were true, up to a constant."""
        return (self.bread * self.model.uncentre).sum(axis=1)

    def with_meat(self, meat: Any) -> Any:
        """The covariance of θ if the gradient has this variance."""
        return sandwich(self.bread, meat)

    def inverse_of(self, factor: Any) -> Any:
        """The inverse, for θ, of a matrix that is laid out and factored as H is."""
        inverse = self.model.uncentre @ factor.solve(self.model.uncentre.T)
        return (inverse + inverse.T) / 2

    def meat_of_clusters(self, gradients: sparse.csr_array, sizes: np.ndarray) -> Any:
        """The meat if only clusters are independent, from each one's total gradient and size."""
        mean = gradients.sum(axis=0) / sizes.sum()
        meat = np.zeros((len(mean), len(mean)))
        for start in range(0, len(sizes), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            deviations = gradients[rows].toarray() - np.outer(sizes[rows], mean)
            meat += deviations.T @ deviations
        return meat

    def noise_by_coefficient(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients not dropped as aliased, and each one's robust over implied variance."""
        fitted = np.flatnonzero(self.model.uncentre.diagonal())
        return fitted, self.of_table.diagonal()[fitted] / self.implied_variances[fitted]


class _Eliminated(Covariance):
    """The covariance when a long term has been eliminated from H.

    H⁻¹ is then diag(d) + K S⁻¹Kᵀ, as `Bordered.eliminated` says, and the sandwich has a like form.
    """

    def with_meat(self, meat: "SparseMeat") -> "FactoredCovariance":
        factor: Any = self.solution.factor
        d, K, S = factor
        K_over_S = S.solve(K.T).T
        through_meat = meat.times(K_over_S)
        F = d[:, None] * through_meat + K @ (K_over_S.T @ through_meat) / 2
        uncentre = self.model.uncentre
        F = uncentre @ np.column_stack([F, factor.solve(meat.v)])
        K = uncentre @ np.column_stack([K, factor.solve(meat.u)])
        diagonal, root = meat.scaled_by(d)
        return FactoredCovariance(diagonal, F, K, None if root is None else root @ uncentre.T)

    def inverse_of(self, factor: Any) -> "FactoredCovariance":
        K = self.model.uncentre @ factor.K
        d = factor.d * (self.model.uncentre.diagonal() != 0)
        return FactoredCovariance(d, factor.S.solve(K.T).T / 2, K)

    def meat_of_clusters(self, gradients: sparse.csr_array, sizes: np.ndarray) -> "SparseMeat":
        mean = gradients.sum(axis=0) / sizes.sum()
        return SparseMeat(None, gradients, mean, mean * (sizes @ sizes) / 2 - gradients.T @ sizes)

    @cached_property
    def of_sampling(self) -> "FactoredCovariance":
        return FactoredCovariance.from_diagonal(np.zeros(len(self.solution.beta)))

    @cached_property
    def implied_variances(self) -> np.ndarray:
        factor: Any = self.solution.factor
        K = self.model.uncentre @ factor.K
        return factor.d + np.einsum("ij,ji->i", K, factor.S.solve(K.T))


@dataclass(frozen=True)
class SparseMeat:
    """The meat M + uvᵀ + vuᵀ of a table with a long term. u and v take it about its mean.

    M is either the `Bordered` matrix `of_rows`, or GᵀG for the clusters' sparse `gradients` G.
    """

    of_rows: Any
    gradients: Any
    u: np.ndarray
    v: np.ndarray

    def times(self, columns: np.ndarray) -> np.ndarray:
        """M @ columns."""
        if self.gradients is None:
            return self.of_rows @ columns
        return self.gradients.T @ (self.gradients @ columns)

    def scaled_by(self, d: np.ndarray) -> tuple[np.ndarray, Any]:
        """diag(d)·M·diag(d), for a d that is 0 outside the long term.

        It is given as the `d` and the `root` of a `FactoredCovariance`.
        """
        if self.gradients is None:
            return d**2 * self.of_rows.diagonal(), None
        return np.zeros(len(d)), self.gradients @ sparse.diags_array(d)


@dataclass(frozen=True)
class FactoredCovariance:
    """diag(d) + RᵀR + FKᵀ + KFᵀ, for narrow F and K and a sparse `root` R, if there is one.

    Only `np.asarray` multiplies it out.
    """

    d: np.ndarray
    F: np.ndarray
    K: np.ndarray
    root: Any = None

    @classmethod
    def from_diagonal(cls, d: np.ndarray) -> "FactoredCovariance":
        no_columns = np.zeros((len(d), 0))
        return cls(d, no_columns, no_columns)

    def diagonal(self) -> np.ndarray:
        squares = 0 if self.root is None else self.root.power(2).sum(axis=0)
        return self.d + squares + 2 * np.einsum("ij,ij->i", self.F, self.K)

    def of_combinations(self, Z: sparse.csr_array) -> "FactoredCovariance":
        """The covariance of Zθ, if this is that of θ."""
        roots = [sparse.diags_array(np.sqrt(self.d)), self.root]
        root = sparse.vstack([part @ Z.T for part in roots if part is not None], format="csr")
        return FactoredCovariance(np.zeros(Z.shape[0]), Z @ self.F, Z @ self.K, root)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        half = self.F @ self.K.T
        squares = 0 if self.root is None else (self.root.T @ self.root).toarray()
        return np.diag(self.d) + squares + half + half.T

    def __rmul__(self, factor: float) -> "FactoredCovariance":
        root = None if self.root is None else self.root * np.sqrt(factor)
        return FactoredCovariance(factor * self.d, factor * self.F, self.K, root)


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    covariance = bread @ meat @ bread.T
    return (covariance + covariance.T) / 2


def about_mean(meat: np.ndarray, total: np.ndarray, count: float) -> np.ndarray:
    """Turn Σ l̇l̇ᵀ into the sum of squared deviations from the mean, given the `total` Σ l̇."""
    return meat - np.outer(total, total) / count
