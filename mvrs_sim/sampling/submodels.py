"""The fits that each leave out one term of a model, and each row's part in the likelihood there.

A likelihood-ratio test compares the full fit with such a submodel. For a term that matters, the
submodel's fit is too far away for the Hessian to describe the loss there. So a condensed table
matches the loss at those fits as well. At the farthest it also matches the gradient, or the few
rows would find a better fit of that submodel than the table has.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mvrs_sim.models.rows import Batch
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.expansion import Expansion, Target, in_blocks, inverse_root

MAX_SUBMODELS = 30  # as each costs one more value of the loss for every row of the table
MAX_GRADIENT_TOTALS = 100  # a gradient has P, so a wide model's are left out
NEAR = 0.01  # the χ² below which a submodel's fit is as good as the full one
MAX_ITERATIONS = 50


@dataclass(frozen=True)
class Submodels:
    """`fits` has each submodel's β, from the farthest. The first `n_gradients` get gradients."""

    expansion: Expansion
    fits: Sequence[np.ndarray]
    n_gradients: int

    @classmethod
    def fitted_to(
        cls, sample: WeightedLoss, target: Target, terms: Sequence[np.ndarray], room: int
    ) -> "Submodels":
        """Fit a sample that stands for the table, without each of the strongest terms in turn.

        Each of `terms` lists the positions of its coefficients. At most `room` totals are added to
        those that must be matched.
        """
        beta = target.expansion.beta
        covariance = target.whiten_information @ target.whiten_information.T

        def wald_statistic(term: np.ndarray) -> float:
            precision = np.linalg.pinv(covariance[np.ix_(term, term)], hermitian=True)
            return float(beta[term] @ precision @ beta[term])

        strongest = sorted(terms, key=wald_statistic, reverse=True)[: min(room, MAX_SUBMODELS)]
        fits = [_fit_without(t, target, sample) for t in strongest if wald_statistic(t) > NEAR]
        fits.sort(key=lambda fit: _loss(sample, sample.eta(fit)), reverse=True)
        n_gradients = min(room - len(fits), MAX_GRADIENT_TOTALS) // len(beta)
        return cls(target.expansion, fits, n_gradients)

    def excess_losses(self, batch: Batch) -> np.ndarray:
        """How far each row's loss at each fit lies above its tangent at the full fit, (rows, fits).

        The tangent is left out because its total is matched already.
        """
        return np.hstack([self._excess_losses(block) for block in in_blocks(batch)]).T

    @np.errstate(over="ignore", invalid="ignore")  # the caller refuses a total that is not finite
    def _excess_losses(self, block: Batch) -> np.ndarray:
        rows = self.expansion.on(block)
        eta = rows.eta(self.expansion.beta)
        value, slope, _ = rows.loss._derivatives(eta, rows.y)
        moves = np.reshape(np.array(self.fits) - self.expansion.beta, (-1, rows.Z.p))
        shifts = (moves @ rows.Z.dense().T).reshape(len(self.fits), *eta.shape)
        excess = np.empty((len(self.fits), len(block)))
        for number, shift in enumerate(shifts):
            rise = slope * shift if eta.ndim == 1 else (slope * shift).sum(axis=0)
            excess[number] = rows.loss.value(eta + shift, rows.y) - value - rise
        return excess if rows.case_weights is None else excess * rows.case_weights

    @np.errstate(over="ignore", invalid="ignore")
    def gradient_changes(self, batch: Batch, by_row: bool) -> list[np.ndarray]:
        """For the farthest fits, the gradient less that at the full fit: by row, or in all."""
        rows = self.expansion.on(batch)
        gradient = rows.row_gradients if by_row else rows.gradient
        at_full_fit = rows.residuals(self.expansion.beta)
        farthest = self.fits[: self.n_gradients]
        return [gradient(rows.residuals(beta) - at_full_fit) for beta in farthest]


@np.errstate(over="ignore", invalid="ignore")  # the line search steps back from an overflow
def _fit_without(term: np.ndarray, target: Target, sample: WeightedLoss) -> np.ndarray:
    """Minimise by L-BFGS, in coordinates in which the Hessian at the full fit is I."""
    ridge = target.expansion.model.ridge
    hessian = target.information[0] + ridge
    is_free = target.is_free.copy()
    is_free[term] = False
    W = inverse_root(hessian, is_free)
    origin = target.expansion.beta.copy()
    origin[term] = 0
    if not W.size:
        return origin

    def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
        beta = origin + W @ move
        eta = sample.eta(beta)
        value = _loss(sample, eta) + beta @ ridge @ beta / 2
        return value, (sample.gradient(sample.residuals_at(eta)) + ridge @ beta) @ W

    # The best move if the loss were quadratic. For a strong term that can be worse than none.
    newton = (target.expansion.beta - origin) @ hessian @ W
    start = min([np.zeros_like(newton), newton], key=lambda move: objective(move)[0])
    options = {"maxiter": MAX_ITERATIONS, "gtol": 0.01}
    return origin + W @ minimize(objective, start, jac=True, method="L-BFGS-B", options=options).x


def _loss(sample: WeightedLoss, eta: np.ndarray) -> float:
    """The sample's weighted total loss at these linear predictors."""
    return sample.row_weights @ sample.loss.value(eta, sample.y)
