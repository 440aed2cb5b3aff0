"""A fitted θ̂ and its two covariances, each computed only when asked for."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.inference.variance import about_mean, reuse_factor, sandwich, variance_of_total
from mvrs_sim.models.newton import Solution
from mvrs_sim.models.passes import BLOCK_VALUES
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.subsample import Anchor, Subsample

REACH = 3  # standard deviations


@dataclass(frozen=True)
class MEstimate(ABC):
    """The minimiser of a loss. `subsample` is None if all rows were fitted."""

    model: Regression
    solution: Solution
    subsample: Subsample | None

    @abstractmethod
    def meat(self) -> np.ndarray:
        """Σ l̇l̇ᵀ over all N rows, about its mean. That is not zero under a penalty."""

    @abstractmethod
    def gradient_variance(self) -> np.ndarray:
        """How the gradient that was set to zero varies about the full data's."""

    @property
    def theta(self) -> np.ndarray:
        return self.model.uncentre @ self.solution.beta

    @cached_property
    def bread(self) -> np.ndarray:
        """What turns a gradient in β into a change in θ."""
        return self.solution.factor.solve(self.model.uncentre.T).T

    @cached_property
    def cov_full(self) -> np.ndarray:
        """About the full-data fit: the paper's V̂/n."""
        return sandwich(self.bread, self.gradient_variance())

    @cached_property
    def cov_of_full_fit(self) -> np.ndarray:
        """The full-data fit's own sampling variance, robust to a wrong model (HC0)."""
        return sandwich(self.bread, self.meat())

    @cached_property
    def implied_variances(self) -> np.ndarray:
        """The diagonal of H⁻¹ for θ: the variances if the model were true, up to a constant."""
        return (self.bread * self.model.uncentre).sum(axis=1)

    @property
    def cov_population(self) -> np.ndarray:
        """About the true θ. The two sources of error are uncorrelated, so they add."""
        return self.cov_of_full_fit + self.cov_full


class Shakiest(NamedTuple):
    name: str
    noise: float


@dataclass(frozen=True)
class SubsampleEstimate(MEstimate):
    """After `corrections` > 0, the subsample estimates only the gradient's change from `anchor`."""

    subsample: Subsample
    weighted_loss: WeightedLoss
    anchor: Anchor | None = None
    corrections: int = 0

    @property
    def last_step(self) -> np.ndarray:
        """The last correction to β, from the point where the full gradient was taken."""
        assert self.anchor is not None
        return self.solution.beta - self.anchor.beta

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.weighted_loss.residuals(self.solution.beta)

    def meat(self) -> np.ndarray:
        rows, counts = self.weighted_loss, self.subsample.weights * self._observations
        eta = rows.eta(self.solution.beta) if rows.frequency else None
        return about_mean(
            rows.meat(self.residuals, eta), rows.gradient(self.residuals), counts.sum()
        )

    @property
    def _observations(self) -> Any:
        """How many independent observations each row is."""
        return self.weighted_loss.prior if self.weighted_loss.frequency else 1

    def gradient_variance(self) -> np.ndarray:
        estimated = self.residuals
        if self.anchor is not None:
            estimated = estimated - self.weighted_loss.residuals(self.anchor.beta)
        variance = variance_of_total(self.weighted_loss.row_gradients(estimated), self.subsample)
        return reuse_factor(self.corrections, len(variance)) * variance

    @cached_property
    def shakiest(self) -> Shakiest:
        """The coefficient whose standard error has the largest relative error, and about that."""
        sampling, unseen, missed = self._se_errors
        return self._worst(np.maximum(np.hypot(sampling, unseen), missed))

    @property
    def farthest(self) -> Shakiest:
        """The same for the error that a standard error could well reach, among so many of them."""
        sampling, _, missed = self._se_errors
        return self._worst(missed + REACH * sampling)

    def _worst(self, errors: np.ndarray) -> Shakiest:
        return Shakiest(self.model.names[int(errors.argmax())], errors.max())

    @cached_property
    def _se_errors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Three relative errors of each standard error.

        They are its standard deviation over subsamples; what one more row like the most
        influential would add; and what the audit found to be missing.
        """
        weights, inclusion = self.subsample.weights, self.subsample.inclusion
        se = np.sqrt(self.cov_of_full_fit.diagonal())
        to_shares = self.bread / np.where(se > 0, se, np.inf)[:, None]
        factors = weights**2 * (1 if inclusion is None else 1 - inclusion)
        sampling, unseen, missed = np.zeros((3, len(se)))
        for rows, in_meat, in_hessian in self._shares(to_shares):
            unseen = np.maximum(unseen, in_meat.max(axis=0))
            # A variance is H⁻¹·meat·H⁻¹, so a row's share of H counts twice, and against it.
            sampling += factors[rows] @ (in_meat - 2 * in_hessian) ** 2
        if self.anchor is not None and self.anchor.missed is not None:
            ratio = 1 + sandwich(to_shares, self.anchor.missed).diagonal()
            missed = np.abs(np.sqrt(np.maximum(ratio, 0)) - 1)
        return np.sqrt(sampling) / 2, unseen / 2, missed

    def _shares(self, to_shares: np.ndarray) -> Iterator[tuple[slice, np.ndarray, Any]]:
        """For blocks of rows, each row's share of the meat and of H along each coefficient.

        H is counted only after refinement. Before, the estimate's own noise hides its effect.
        """
        loss, (m, n) = self.weighted_loss, self.residuals.shape
        Z, by_class = loss.Z.dense(), np.ascontiguousarray(to_shares.T).reshape(m, loss.Z.p, -1)
        g = self.residuals / np.sqrt(self._observations)
        if self.anchor is not None:
            curvature = loss.curvature(self.solution.beta).reshape(m, m, n)
            totals = (to_shares @ self.solution.hessian * to_shares).sum(axis=1)
            totals[totals == 0] = np.inf
        size = max(64, BLOCK_VALUES // (4 * m * len(to_shares)))
        for start in range(0, n, size):
            rows, in_hessian = slice(start, start + size), 0.0
            along = Z[rows] @ by_class
            if self.anchor is not None:
                bent = np.einsum("abi,bij->aij", curvature[..., rows], along)
                in_hessian = np.einsum("aij,aij->ij", along, bent) / totals
            yield rows, np.einsum("ai,aij->ij", g[:, rows], along) ** 2, in_hessian
