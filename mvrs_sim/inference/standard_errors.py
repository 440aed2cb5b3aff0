"""The kind of standard errors that a caller asked for, and the statistics that go with a fit.

Every kind is a sandwich times a factor. Robust errors take the meat from the rows, and clustered
ones from the clusters' totals. Nonrobust ones take it to be the Hessian times the dispersion.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.inference.clusters import Clusters, ClusterTotals
from mvrs_sim.inference.contrasts import SandwichParts
from mvrs_sim.inference.screening import Unidentified
from mvrs_sim.models.family import Family, WeightedRows
from mvrs_sim.models.likelihood import Statistics, Tally
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.newton import rounding_decrement
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.weighted_loss import WeightedLoss

COV_TYPES = ("nonrobust", "HC0", "HC1")
_NO_DEGREES_OF_FREEDOM = (
    "There are no residual degrees of freedom, and so no standard errors. For counts,"
    ' cov_type="nonrobust" gives those of the model itself.'
)


class Inference(NamedTuple):
    """All that a `Fit` says besides its coefficients."""

    covariance: Any  # about the true θ
    parts: SandwichParts  # the same, for combinations of coefficients
    statistics: Statistics
    df_resid: float
    n_clusters: int | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class StandardErrors:
    """A caller's choice of standard errors."""

    cov_type: str = "HC0"
    clusters: Clusters | None = None

    @property
    def need_all_rows(self) -> bool:
        return self.cov_type == "nonrobust" or self.clusters is not None

    def check(self, problem: Problem) -> None:
        """Raise an InputError if this problem cannot have such errors."""
        if self.cov_type not in COV_TYPES:
            raise unknown_name("cov_type", self.cov_type, COV_TYPES)
        if self.cov_type != "nonrobust":
            return
        if self.clusters:
            raise InputError('clustered errors are robust ones: use cov_type "HC0" or "HC1"')
        if problem.family.likelihood is None:
            raise InputError(
                f'cov_type="nonrobust" is for generalised linear models and those with a '
                f"log_likelihood, not {problem.family.name}"
            )
        if problem.effective_ridge:
            raise InputError('cov_type="nonrobust" does not hold under a ridge')

    def of(self, fit: Covariance, unidentified: Unidentified | None, problem: Problem) -> Inference:
        """Work out the errors and statistics of a fit. This may take a pass over the table."""
        model, solution = fit.model, fit.solution
        tally = None
        if fit.sampling is None and solution.tallied is not None:
            tally = Tally(*solution.tallied.tolist())
        k = int(np.count_nonzero(model.uncentre.diagonal()))  # the coefficients not dropped
        n = self._observations(tally, k, problem)
        statistics = _statistics(fit, tally, n, k, unidentified)

        factor = solution.factor
        n_clusters = None
        notes: list[str] = []
        if self.cov_type == "nonrobust":
            meat = None
            factor = _expected_information(fit, problem)
            covariance = fit.inverse_of(factor)
            scale = 1.0 if tally is None else statistics.dispersion
        elif self.clusters:
            totals = ClusterTotals.of(model, solution, self.clusters)
            problem.rows.passes += 1
            n_clusters = len(totals)
            meat = fit.meat_of_clusters(totals.gradients, totals.sizes)
            covariance = fit.with_meat(meat)
            notes += totals.notes()
            scale = cluster_factor(n_clusters, model.family, self.cov_type)
            if self.cov_type == "HC1":
                scale *= _ratio(n - 1, n - k)
        else:
            meat = fit.table_meat
            covariance = fit.of_table
            scale = _ratio(n, n - k) if self.cov_type == "HC1" else 1.0

        needs_residuals = self.cov_type != "nonrobust" or np.isnan(scale)
        if needs_residuals and n <= k and not model.penalty:
            scale = np.nan
            notes.append(_NO_DEGREES_OF_FREEDOM)
        scale = float(scale)
        if scale != 1:
            covariance = scale * covariance
        if fit.sampling is not None:
            covariance = covariance + fit.of_sampling
        rounding = rounding_decrement(solution.beta, solution.hessian) / problem.N
        parts = SandwichParts(
            model.uncentre, factor, meat, scale, fit.sampling_meat, rounding, solution.decrement
        )
        return Inference(covariance, parts, statistics, float(n - k), n_clusters, tuple(notes))

    def _observations(self, tally: Tally | None, k: int, problem: Problem) -> float:
        """The number of observations, or NaN if counting takes a pass that is not needed."""
        if tally is not None:
            return tally.observations(problem.frequency)
        if not problem.frequency:
            return problem.N
        return problem.total_weight if self.cov_type == "HC1" or k >= problem.N else np.nan


def cluster_factor(n_clusters: int, family: Family, cov_type: str) -> float:
    """G/(G − 1), as in R's `vcovCL`. Survival models follow `coxph`, whose default has none."""
    if family.is_survival and cov_type == "HC0":
        return 1.0
    return n_clusters / (n_clusters - 1)


def _ratio(n: float, df: float) -> float:
    return n / df if df > 0 else np.nan


def _statistics(
    fit: Covariance, tally: Tally | None, n: float, k: int, unidentified: Unidentified | None
) -> Statistics:
    """The deviance, likelihood and so on, for a fit of k coefficients to n observations."""
    model, solution = fit.model, fit.solution
    likelihood = model.family.likelihood
    if tally is None or likelihood is None:
        return Statistics()
    total_loss = solution.value
    if model.penalty:
        total_loss -= solution.beta @ (model.ridge @ solution.beta) / 2
        df = n_parameters = np.nan  # a ridge uses up fewer degrees of freedom than k
    else:
        df = n - k
        n_parameters = k + _infinite_coefficients(unidentified)
    return likelihood.statistics(float(total_loss), tally, model.frequency, df, n_parameters)


def _infinite_coefficients(unidentified: Unidentified | None) -> int:
    """Count the groups that were set aside. Each has been fitted, by an infinite coefficient."""
    if unidentified is None:
        return 0
    groups = 0 if unidentified.aside is None else int(unidentified.aside.is_aside.sum())
    return min(groups + len(unidentified.cells.directions), int(unidentified.dropped.sum()))


def _expected_information(fit: Covariance, problem: Problem) -> Any:
    """The factor of the expected Hessian, as R has it, if that is known. Else the observed one."""
    model, beta = fit.model, fit.solution.beta

    def information(rows: WeightedLoss) -> tuple[Any]:
        eta = rows.eta(beta)
        return (rows.gram(rows.loss.hessian(eta, rows.loss.predict(eta))),)

    if not (model.family.has_linear_predictor and _is_glm(model.on(problem.example_rows), beta)):
        return fit.solution.factor
    (expected,) = add_up(problem, information, model)
    return cholesky(expected + model.ridge) or fit.solution.factor


def _is_glm(rows: WeightedRows, beta: np.ndarray) -> bool:
    """Whether the gradient is linear in y, and is 0 where y equals the prediction.

    Then the prediction is the mean of y, and the expected Hessian is the Hessian at that mean.
    """
    loss = rows.loss
    if loss._known_likelihood().is_glm:
        return True
    if loss.response == "classes":
        return False
    eta = rows.eta(beta)
    mean = loss.predict(eta)
    at_y = loss.gradient(eta, rows.y)
    at_mean = loss.gradient(eta, mean)
    halfway = loss.gradient(eta, (rows.y + mean) / 2)
    rounding = 1e-8 * np.abs(at_y).max()
    return bool((np.abs([at_mean, halfway - at_y / 2]) <= rounding).all())
