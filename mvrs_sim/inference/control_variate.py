"""A control variate for the squared error of a subsample's estimate.

To first order the error is −(L + D). L is the subsample's weighted total of the influences
φ = H⁻¹l̇, less their total over all rows. D is the full data's own Newton step, which is 0 at the
full fit. Given the data and the pilot, L has mean 0, so if V estimates its variance without bias,
C = ‖L‖² − V + 2LᵀD has mean 0 too. C follows the squared error closely, and taking it away leaves
a far less noisy value with the same mean. No approximation enters the mean of C: any H would do.
"""

from dataclasses import dataclass

import numpy as np

from mvrs_sim.contract.variance import FittedSample
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.sampler import Sampler

HESSIAN_ROWS = 10_000
SLOPE_REPLICATIONS = 100  # Fewer tell less about the slope than theory does, which says 1.


@dataclass(frozen=True)
class ControlVariate:
    """What C needs of the whole table, at the coefficients β that errors are measured from."""

    beta: np.ndarray
    bread: np.ndarray  # turns l̇ into φ
    total: np.ndarray  # Σ φ
    step: np.ndarray  # D
    is_flat: bool  # whether some row has no gradient at all

    @classmethod
    def at(
        cls, problem: Problem, theta: np.ndarray, bread: np.ndarray | None = None
    ) -> "ControlVariate":
        """Make one pass. Without a `bread`, H is estimated from evenly spaced rows."""
        model = problem.model
        N = problem.N
        beta = np.linalg.solve(model.uncentre, theta)
        if bread is None:
            rows = np.arange(0, N, max(1, N // HESSIAN_ROWS))
            sample = problem.on(rows, np.full(len(rows), N / len(rows)))
            hessian = np.nan_to_num(model.family.hessian(sample, beta)) + model.ridge
            bread = model.uncentre @ np.linalg.pinv(hessian, hermitian=True)

        def gradient_and_flat_rows(block: WeightedLoss) -> tuple[np.ndarray, int]:
            residuals = block.residuals(beta)
            return block.gradient(residuals), int((~residuals.any(axis=0)).sum())

        gradient, flat_rows = add_up(problem, gradient_and_flat_rows)
        step = bread @ (gradient + model.ridge @ beta)
        return cls(beta, bread, bread @ gradient, step, flat_rows > 0)

    def suits(self, sampler: Sampler, mixing: float) -> bool:
        """Whether every row can be drawn. Where a loss is flat, ‖l̇‖ gives probabilities of 0."""
        return mixing > 0 or not self.is_flat or sampler.probabilities in ("uniform", "leverage")

    def __call__(self, fitted: FittedSample) -> float:
        """C for a subsample that was drawn independently within strata.

        A stratum of one row tells nothing of its own variance. With B the total of such strata,
        Lᵀ(L − B) takes the place of ‖L‖²: its mean is the variance from the other strata alone.
        """
        rows = fitted.weighted_loss
        strata = fitted.subsample.strata
        terms = rows.row_gradients(rows.residuals(self.beta)) @ self.bread.T  # weighted influences
        # The built-in samplers give their rows in order of stratum.
        sizes = np.array([len(terms)]) if strata is None else np.bincount(strata)
        sizes = sizes[sizes > 0]
        starts = np.cumsum(sizes) - sizes
        totals = np.add.reduceat(terms, starts)
        squares = np.add.reduceat(np.einsum("ij,ij->i", terms, terms), starts)
        spreads = sizes * squares - (totals**2).sum(axis=1)
        has_several = sizes > 1
        V = np.sum(spreads[has_several] / (sizes[has_several] - 1))
        L = totals.sum(axis=0) - self.total
        B = totals[~has_several].sum(axis=0)
        return float(L @ (L - B + 2 * self.step) - V)


def draws_independently(sampler: Sampler) -> bool:
    """Whether the weights are exactly unbiased, and the strata can tell their own variance.

    Poisson draws are weighted by the sizes really drawn, and OMVRS has one row in each stratum.
    """
    return (
        sampler == Sampler(sampler.probabilities, sampler.strata)
        and sampler.strata != "probability"
    )


def adjusted(errors: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Each squared error less its C times a slope.

    Each slope is fitted to the other replications, so it is independent of the C that it
    multiplies. The mean then stays unbiased, and the spread is not understated.
    """
    R = len(errors)
    if R < SLOPE_REPLICATIONS:
        return errors - controls
    error_deviations = errors - errors.mean()
    control_deviations = controls - controls.mean()
    covariance = _leave_one_out(error_deviations * control_deviations)
    variance = _leave_one_out(control_deviations * control_deviations)
    slopes = np.divide(covariance, variance, out=np.zeros(R), where=variance > 0)
    return errors - slopes * controls


def _leave_one_out(products: np.ndarray) -> np.ndarray:
    """From products of deviations, their sum without each one, about the means of the others."""
    R = len(products)
    return products.sum() - products * R / (R - 1)
