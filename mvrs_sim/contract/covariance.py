"""The sandwich H⁻¹·meat·H⁻¹, from which every fit takes its standard errors."""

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
        """For a solution that holds the meat of `count` observations."""
        pull = model.ridge @ solution.beta  # less the rows' total gradient
        if isinstance(solution.factor, BorderedCholesky):
            return _Eliminated(model, solution, lambda: (solution.meat, pull / np.sqrt(count)))
        return cls(model, solution, lambda: about_mean(solution.meat, pull, count))

    def about(self, target: str) -> Any:
        """About the "full" fit or the "population". The sources are uncorrelated, so they add."""
        if target == "full":
            return self.of_sampling
        return self.of_table if self.sampling is None else self.of_table + self.of_sampling

    @cached_property
    def bread(self) -> np.ndarray:
        """What turns a gradient in β into a change in θ."""
        return self.solution.factor.solve(self.model.uncentre.T).T

    @cached_property
    def of_table(self) -> Any:
        """The full-data fit's own sampling variance, robust to a wrong model (HC0)."""
        return sandwich(self.bread, self.meat())

    @cached_property
    def of_sampling(self) -> Any:
        """The paper's V̂/n."""
        if self.sampling is None:
            return np.zeros_like(self.solution.hessian)
        return sandwich(self.bread, self.sampling())

    @cached_property
    def implied_variances(self) -> np.ndarray:
        """The diagonal of H⁻¹ for θ: the variances if the model were true, up to a constant."""
        return (self.bread * self.model.uncentre).sum(axis=1)

    def inverse_of(self, factor: Any) -> Any:
        """The inverse, for θ, of a matrix that is laid out and factored as H is."""
        inverse = self.model.uncentre @ factor.solve(self.model.uncentre.T)
        return (inverse + inverse.T) / 2

    def clustered(self, scores: sparse.csr_array, sizes: np.ndarray) -> Any:
        """`of_table` if only clusters are independent. Each has a row of `scores`, its Σ l̇."""
        mean, meat = scores.sum(axis=0) / sizes.sum(), np.zeros((scores.shape[1],) * 2)
        for start in range(0, len(sizes), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            deviations = scores[rows].toarray() - np.outer(sizes[rows], mean)
            meat += deviations.T @ deviations
        return sandwich(self.bread, meat)

    def noise_by_coefficient(self) -> tuple[np.ndarray, np.ndarray]:
        """Those not dropped as aliased, and the ratio of each one's robust to implied variance."""
        fitted = np.flatnonzero(self.model.uncentre.diagonal())
        return fitted, self.of_table.diagonal()[fitted] / self.implied_variances[fitted]


class _Eliminated(Covariance):
    """With a long term, H⁻¹ is diag(d) + K S⁻¹Kᵀ, and the sandwich keeps a like form.

    `meat` gives a bordered matrix, and the vector whose square is to be taken from it.
    """

    @cached_property
    def of_table(self) -> Any:
        factor: Any = self.solution.factor
        meat, mean = self.meat()
        F, K = self._narrow_part(lambda half: meat @ half, mean, -mean / 2)
        return FactoredCovariance(factor.d**2 * meat.diagonal(), F, K)

    def inverse_of(self, factor: Any) -> Any:
        K = self.model.uncentre @ factor.K
        d = factor.d * (self.model.uncentre.diagonal() != 0)
        return FactoredCovariance(d, factor.S.solve(K.T).T / 2, K)

    def clustered(self, scores: sparse.csr_array, sizes: np.ndarray) -> Any:
        factor: Any = self.solution.factor
        mean = scores.sum(axis=0) / sizes.sum()
        correction = mean * (sizes @ sizes) / 2 - scores.T @ sizes
        F, K = self._narrow_part(lambda half: scores.T @ (scores @ half), mean, correction)
        root = scores @ sparse.diags_array(factor.d) @ self.model.uncentre.T
        return FactoredCovariance(np.zeros(len(F)), F, K, root)

    def _narrow_part(self, times_meat: Callable, u: np.ndarray, v: np.ndarray) -> list[np.ndarray]:
        """F and K for θ, if the middle of the sandwich is the meat plus uvᵀ + vuᵀ."""
        factor: Any = self.solution.factor
        d, K, S = factor
        half = S.solve(K.T).T
        through = times_meat(half)
        F = d[:, None] * through + K @ (half.T @ through) / 2
        pairs = (F, factor.solve(v)), (K, factor.solve(u))
        return [self.model.uncentre @ np.column_stack(pair) for pair in pairs]

    @cached_property
    def of_sampling(self) -> Any:
        nothing = np.zeros((len(self.solution.beta), 0))
        return FactoredCovariance(np.zeros(len(nothing)), nothing, nothing)

    @cached_property
    def implied_variances(self) -> np.ndarray:
        factor: Any = self.solution.factor
        K = self.model.uncentre @ factor.K
        return factor.d + np.einsum("ij,ji->i", K, factor.S.solve(K.T))


@dataclass(frozen=True)
class FactoredCovariance:
    """diag(d) + RᵀR + FKᵀ + KFᵀ, for narrow F and K and a sparse `root` R, if there is one.

    Only `np.asarray` multiplies it out.
    """

    d: np.ndarray
    F: np.ndarray
    K: np.ndarray
    root: Any = None

    def diagonal(self) -> np.ndarray:
        squares = 0 if self.root is None else self.root.power(2).sum(axis=0)
        return self.d + squares + 2 * np.einsum("ij,ij->i", self.F, self.K)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        half = self.F @ self.K.T
        squares = 0 if self.root is None else (self.root.T @ self.root).toarray()
        return np.diag(self.d) + squares + half + half.T

    def __rmul__(self, factor: float) -> "FactoredCovariance":
        root = None if self.root is None else self.root * np.sqrt(factor)
        return FactoredCovariance(factor * self.d, factor * self.F, self.K, root)


def of_combinations(covariance: Any, Z: sparse.csr_array) -> FactoredCovariance:
    """The covariance of Zθ, from that of θ."""
    nothing = np.zeros(Z.shape[0])
    if not isinstance(covariance, FactoredCovariance):
        return FactoredCovariance(nothing, Z @ covariance / 2, Z.toarray())
    roots = [sparse.diags_array(np.sqrt(covariance.d)), covariance.root]
    root = sparse.vstack([part @ Z.T for part in roots if part is not None], format="csr")
    return FactoredCovariance(nothing, Z @ covariance.F, Z @ covariance.K, root)


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    covariance = bread @ meat @ bread.T
    return (covariance + covariance.T) / 2


def about_mean(meat: np.ndarray, total: np.ndarray, count: float) -> np.ndarray:
    return meat - np.outer(total, total) / count
