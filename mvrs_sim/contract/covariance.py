"""The sandwich H⁻¹·meat·H⁻¹, from which every fit takes its standard errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mvrs_sim.models.linalg import BorderedCholesky
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.regression import Regression


@dataclass(frozen=True)
class Covariance:
    """The two sources of error in a fitted θ, each worked out only when it is asked for.

    `meat` gives Σ l̇l̇ᵀ over all N rows, about its mean. `sampling` gives the variance of the
    gradient that was set to zero about the full data's, and is None if all rows were fitted.
    """

    model: Regression
    solution: Solution
    meat: Callable[[], Any]
    sampling: Callable[[], np.ndarray] | None = None

    @classmethod
    def of_all_rows(cls, model: Regression, solution: Solution, count: float) -> "Covariance":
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
        (d, K, S), (meat, mean), uncentre = factor, self.meat(), self.model.uncentre
        half = S.solve(K.T).T
        through = meat @ half
        F = d[:, None] * through + K @ (half.T @ through) / 2
        mean = factor.solve(mean)[:, None]
        F, K = np.hstack([F, -mean / 2]), np.hstack([K, mean])
        return FactoredCovariance(d**2 * meat.diagonal(), uncentre @ F, uncentre @ K)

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
    """diag(d) + FKᵀ + KFᵀ, for narrow F and K. Only `np.asarray` multiplies it out."""

    d: np.ndarray
    F: np.ndarray
    K: np.ndarray

    def diagonal(self) -> np.ndarray:
        return self.d + 2 * np.einsum("ij,ij->i", self.F, self.K)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        half = self.F @ self.K.T
        return np.diag(self.d) + half + half.T


def sandwich(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    covariance = bread @ meat @ bread.T
    return (covariance + covariance.T) / 2


def about_mean(meat: np.ndarray, total: np.ndarray, count: float) -> np.ndarray:
    return meat - np.outer(total, total) / count
