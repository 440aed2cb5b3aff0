"""The variance of combinations of coefficients, such as a prediction or a contrast, to full digits.

zᵀVz cannot be taken from the covariance V of θ itself. With a column such as a date and its square,
the entries of V are vast and all their digits cancel. So a fit keeps the parts of its sandwich, and
each combination is first written in *whitened* coefficients γ. These are the solver's centred ones,
rotated and scaled so that the Hessian is the identity, and nothing cancels in their covariance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mvrs_sim.contract.covariance import FactoredCovariance, SparseMeat, sandwich
from mvrs_sim.models.linalg import BorderedCholesky

# A variance is only rounding error below the first share of the typical one. Below the second, it
# may be what is left of the solver's last step.
ROUNDING_SHARE = 1e-11
LAST_STEP_SHARE = 1e-5


@dataclass(frozen=True)
class WhitenedCovariance:
    """The covariance of θ as A·V·Aᵀ, where θ = Aγ and V is the covariance of γ.

    A is `to_theta`. It is dense if V is an array, and sparse if V is a `FactoredCovariance`. A
    variance of γ below `negligible` cannot be told from 0.
    """

    to_theta: Any
    V: Any
    negligible: float = 0.0

    @classmethod
    def of_theta(cls, covariance: Any) -> "WhitenedCovariance":
        """Take θ itself as γ, for a fit that an earlier release stored without the parts."""
        if isinstance(covariance, FactoredCovariance):
            return cls(sparse.eye_array(len(covariance.d), format="csr"), covariance)
        return cls(np.eye(len(covariance)), covariance)

    def variances(self, Z: sparse.csr_array) -> np.ndarray:
        """The variance of each element of Zθ."""
        in_gamma = Z @ self.to_theta
        if sparse.issparse(in_gamma):
            return self.V.of_combinations(in_gamma).diagonal()
        return np.einsum("ij,ij->i", Z @ self._covariance_with_gamma, in_gamma)

    def of_combinations(self, Z: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of Zθ, and the largest that it could be if it were only rounding error."""
        in_gamma = Z @ self.to_theta
        negligible = self.negligible * (in_gamma @ in_gamma.T)
        if sparse.issparse(in_gamma):
            return np.asarray(self.V.of_combinations(in_gamma)), negligible.toarray()
        return sandwich(in_gamma, self.V), negligible

    @cached_property
    def _covariance_with_gamma(self) -> np.ndarray:
        return self.to_theta @ self.V


@dataclass(frozen=True)
class SandwichParts:
    """The covariance of β as H⁻¹·(scale·meat + sampling_meat)·H⁻¹. A `Fit` stores this.

    Attributes
    ----------
    uncentre : the matrix that turns β into θ.
    factor : the Cholesky factor of H.
    meat : None for nonrobust errors, whose covariance is scale·H⁻¹.
    rounding : the variance of γ that comes from the rounding of a row's prediction.
    decrement : the squared length in γ of the solver's last step, which the meat was summed before.
    """

    uncentre: Any
    factor: Any
    meat: Any
    scale: float
    sampling_meat: np.ndarray | None
    rounding: float
    decrement: float

    @cached_property
    def whitened(self) -> WhitenedCovariance:
        """The covariance in whitened form. It is costly, so it is worked out only if needed."""
        V: Any
        if isinstance(self.factor, BorderedCholesky):
            to_beta, V = _whitened_with_long_term(self.factor, self.meat)
            V = self.scale * V
        else:
            to_beta = self.factor.inverse_root()
            V = np.eye(len(to_beta)) if self.meat is None else sandwich(to_beta.T, self.meat)
            V = self.scale * V
            if self.sampling_meat is not None:
                V += sandwich(to_beta.T, self.sampling_meat)
        typical = V.diagonal().mean()
        of_last_step = min(2 * self.decrement, LAST_STEP_SHARE * typical)
        negligible = ROUNDING_SHARE * typical + self.rounding + of_last_step
        return WhitenedCovariance(self.uncentre @ to_beta, V, negligible)


def _whitened_with_long_term(
    factor: BorderedCholesky, meat: SparseMeat | None
) -> tuple[sparse.csr_array, FactoredCovariance]:
    """A sparse W with WWᵀ = H⁻¹, which turns γ into β, and the covariance Wᵀ·meat·W of γ.

    The columns of W for the long term have only their diagonal entry. The short ones are full.
    """
    P = len(factor.d)
    short = np.flatnonzero(factor.d == 0)
    to_short = sparse.eye_array(P, format="csr")[short]
    W_long = np.sqrt(factor.d)
    W_short = factor.K @ factor.S.inverse_root()
    W = sparse.csr_array(sparse.diags_array(W_long) + sparse.csr_array(W_short) @ to_short)
    if meat is None:
        return W, FactoredCovariance.from_diagonal(np.ones(P))
    through_meat = meat.times(W_short)
    border = W_long[:, None] * through_meat
    border[short] = W_short.T @ through_meat / 2  # FKᵀ + KFᵀ counts this corner twice
    F = np.column_stack([border, W.T @ meat.v])
    K = np.column_stack([to_short.T.toarray(), W.T @ meat.u])
    diagonal, root = meat.scaled_by(W_long)
    return W, FactoredCovariance(diagonal, F, K, root)
