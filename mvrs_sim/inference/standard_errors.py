"""The kind of standard errors that a caller asked for, and the statistics that go with a fit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.inference.screening import Unidentified
from mvrs_sim.models.coded import CodedMatrix
from mvrs_sim.models.family import BoundModel, WeightedRows
from mvrs_sim.models.likelihood import Statistics, Tally
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.passes import add_up
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import ArrayRows, Batch
from mvrs_sim.models.weighted_loss import WeightedLoss

COV_TYPES = ("nonrobust", "HC0", "HC1")
FEW_CLUSTERS = 50

# Reads the table once. For each batch it gives the labels of its clusters, and what a task makes of
# the batch and of each row's position among those labels.
ClusterTask = Callable[[Batch, np.ndarray], Any]
Clusters = Callable[[ClusterTask], Iterable[tuple[Sequence[Any], Any]]]


class Inference(NamedTuple):
    covariance: Any  # about the true θ
    statistics: Statistics
    df_resid: float
    n_clusters: int | None
    notes: tuple[str, ...]


@dataclass(frozen=True)
class StandardErrors:
    cov_type: str = "HC0"
    clusters: Clusters | None = None

    @property
    def need_all_rows(self) -> bool:
        return self.cov_type == "nonrobust" or self.clusters is not None

    def check(self, problem: Problem) -> None:
        loss = problem.loss
        if self.cov_type not in COV_TYPES:
            raise unknown_name("cov_type", self.cov_type, COV_TYPES)
        if self.clusters and self.cov_type == "nonrobust":
            raise InputError('clustered errors are robust ones: use cov_type "HC0" or "HC1"')
        if self.clusters and not problem.family.has_linear_predictor:
            raise InputError(f"model {loss.name} has no linear predictor, and takes no cluster")
        if self.cov_type == "nonrobust" and problem.family.likelihood is None:
            raise InputError(
                f'cov_type="nonrobust" is for generalised linear models and those with a '
                f"log_likelihood, not {loss.name}"
            )
        if self.cov_type == "nonrobust" and problem.effective_ridge:
            raise InputError('cov_type="nonrobust" does not hold under a ridge')

    def of(self, fit: Covariance, unidentified: Unidentified | None, problem: Problem) -> Inference:
        model, solution = fit.model, fit.solution
        dropped = len(model.names) - int(np.count_nonzero(model.uncentre.diagonal()))
        k = len(model.names) - dropped
        tallied = None
        if fit.sampling is None and solution.tallied is not None:
            tallied = Tally(*solution.tallied.tolist())
        if tallied is not None:
            n = tallied.observations(model.frequency)
        elif model.frequency and (self.cov_type == "HC1" or k >= problem.N):
            n = problem.total_weight  # which may take a pass
        else:
            n = np.nan if model.frequency else problem.N

        found = Statistics()
        likelihood = model.family.likelihood
        if tallied is not None and likelihood is not None:
            # A ridge uses up fewer degrees of freedom than there are coefficients.
            used, counted = (np.nan, np.nan) if model.penalty else (k, k + _at_limits(unidentified))
            penalty = solution.beta @ (model.ridge @ solution.beta) / 2 if model.penalty else 0
            value = float(solution.value - penalty)
            found = likelihood.statistics(value, tallied, model.frequency, n - used, counted)

        G, notes = None, list[str]()
        if self.cov_type == "nonrobust":
            covariance, scale = _by_expected_information(fit, problem), found.dispersion
        elif self.clusters:
            scores, sizes = _cluster_scores(fit, self.clusters)
            problem.rows.passes += 1
            in_beta = scores @ sparse.csr_array(model.uncentre)
            covariance, G = fit.clustered(in_beta, sizes), len(sizes)
            scale = G / (G - 1) * (_ratio(n - 1, n - k) if self.cov_type == "HC1" else 1)
            notes += _cluster_notes(model, scores)
        else:
            covariance, scale = fit.of_table, _ratio(n, n - k) if self.cov_type == "HC1" else 1
        if n <= k and not model.penalty and (self.cov_type != "nonrobust" or np.isnan(scale)):
            scale = np.nan
            notes.append(
                "There are no residual degrees of freedom, and so no standard errors. For counts,"
                ' cov_type="nonrobust" gives those of the model itself.'
            )
        covariance = covariance if scale == 1 else float(scale) * covariance
        if fit.sampling is not None:
            covariance = covariance + fit.of_sampling
        return Inference(covariance, found, float(n - k), G, tuple(notes))


def clusters_of_rows(rows: ArrayRows, labels: np.ndarray | None) -> Clusters | None:
    """For a table in memory, whose `labels` are whole numbers."""
    if labels is None:
        return None
    by_batch = np.split(labels, np.cumsum(rows.sizes)[:-1])

    def of_batch(task: ClusterTask, number: int, batch: Batch) -> tuple[list[int], Any]:
        present, codes = np.unique(by_batch[number], return_inverse=True)
        return present.tolist(), task(batch, codes)

    return lambda task: rows.map(partial(of_batch, task), range(len(by_batch)))


def _ratio(n: float, df: float) -> float:
    return n / df if df > 0 else np.nan


def _at_limits(unidentified: Unidentified | None) -> int:
    """A group that is set aside has been fitted too, by an infinite coefficient."""
    if unidentified is None:
        return 0
    groups = 0 if unidentified.aside is None else int(unidentified.aside.is_aside.sum())
    return min(groups + len(unidentified.cells.directions), int(unidentified.dropped.sum()))


def _by_expected_information(fit: Covariance, problem: Problem) -> Any:
    """H⁻¹, with the expected Hessian as R has it if that is known, and else the observed one."""

    def information(rows: WeightedLoss) -> tuple[Any]:
        eta = rows.eta(beta)
        return (rows.gram(rows.loss.hessian(eta, rows.loss.predict(eta))),)

    beta = fit.solution.beta
    if not _is_glm(fit.model.on(problem.example_rows), beta):
        return fit.inverse_of(fit.solution.factor)
    factor = cholesky(add_up(problem, information, fit.model)[0] + fit.model.ridge)
    return fit.inverse_of(factor or fit.solution.factor)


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


def _cluster_scores(fit: Covariance, clusters: Clusters) -> tuple[sparse.csr_array, np.ndarray]:
    """Each cluster's total gradient in θ, as a row; and how many observations it has."""
    numbers: dict[Any, int] = {}
    owners, parts = [], []
    for labels, part in clusters(partial(_scores, fit.model, fit.solution.beta)):
        owners += [numbers.setdefault(label, len(numbers)) for label in labels]
        parts.append(part)
    if len(numbers) < 2:
        raise InputError("clustered errors need at least two clusters, and there is one")
    totals = _members(np.array(owners), np.ones(len(owners))) @ sparse.vstack(parts, format="csr")
    return totals[:, 1:], totals[:, [0]].toarray()[:, 0]


def _cluster_notes(model: BoundModel, scores: sparse.csr_array) -> Iterator[str]:
    if (G := scores.shape[0]) < FEW_CLUSTERS:
        yield f"With only {G} clusters, intervals may cover less than stated."
    # The fit brings each column's gradient to 0, so one that a single cluster has shows no noise.
    is_lone = ((scores != 0).sum(axis=0) < 2) & (model.uncentre.diagonal() != 0)
    if lone := list(compress(model.names, is_lone)):
        others = f", like {len(lone) - 1:,} other coefficient(s)," * (len(lone) > 1)
        yield (
            f"{lone[0]!r}{others} rests on a single cluster. Such a standard error is far too"
            " small, and so is the intercept's if the reference level is one cluster too."
        )


def _scores(model: Any, beta: np.ndarray, batch: Batch, codes: np.ndarray) -> Any:
    """For each of a batch's clusters, its size and then its total gradient in θ."""
    rows = model.on(batch)
    X = batch.X.tocsr() if isinstance(batch.X, CodedMatrix) else batch.X
    columns = [np.bincount(codes, rows.case_weights if model.frequency else None)[:, None]]
    for g in rows.residuals(beta):
        columns += [np.bincount(codes, g)[:, None]] * model.intercept + [_members(codes, g) @ X]
    return sparse.hstack(list(map(sparse.csr_array, columns)), format="csr")


def _members(codes: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """The matrix that totals weighted rows by their code."""
    return sparse.csr_array((weights, (codes, np.arange(len(codes)))))
