"""Methods for labels that cost. They see X for all rows, and y only for the rows that they draw.

All but `osumc` use a surrogate f, a free prediction of y, and start from the fit of all rows to f.
Below, z is a row of the model and μ its fitted mean. recalibrated.py has one more such method.

Zhang, Ning and Ruppert (2021), Optimal sampling for generalized linear models under measurement
constraints, Journal of Computational and Graphical Statistics 30, 106.
Angelopoulos, Bates, Fannjiang, Jordan and Zrnic (2023), Prediction-powered inference, Science 382,
669.
Angelopoulos, Duchi and Zrnic (2023), PPI++: efficient prediction-powered inference,
arXiv:2311.01453.
Zrnic and Candès (2024), Active statistical inference, arXiv:2403.03208.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import Covariance, about_mean, sandwich
from mvrs_sim.contract.draw import Balance, Draw
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import declare
from mvrs_sim.contract.variance import variance_of_total
from mvrs_sim.errors import SeparationError
from mvrs_sim.methods.surrogate_fit import exact_solution, with_response
from mvrs_sim.methods.uniform import total_size
from mvrs_sim.models.centred import norm_operand
from mvrs_sim.models.newton import Solution, minimise, objective_on
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import per_batch
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.draws import poisson, with_replacement
from mvrs_sim.sampling.influence import leading_eigenvector
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.sampling.scores import Scorer, sorted_cdf
from mvrs_sim.sampling.strata import cut_strata
from mvrs_sim.sampling.walk import CANDIDATES, walk

# The models with a canonical link: a row's gradient is (μ − y)z, and its curvature is free of y.
CANONICAL = ("logistic", "linear", "poisson")
MIXING = 0.1  # unless the case has its own: a surrogate can be sure of a label, and wrong
UNBALANCED = 0.05  # about the share of the variance of (μ − f)z that the walk leaves


@declare(models=CANONICAL)
def osumc(context: Context, n: int, k: int, rng: np.random.Generator) -> Subsample:
    """Draw by each row's expected influence at the pilot's fit, and pool with the pilot's rows."""
    return Sampler(_expected_influence, pooled=True)(context, n, k, rng)


@declare(models=CANONICAL, needs=["surrogate"], estimates=True)
def ppi(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """Fit the surrogate on all rows, corrected by its errors on a uniform sample."""
    return corrected_fit(context, _uniform_distinct(context, total_size(context, n, plus_n0), rng))


@declare(models=CANONICAL, needs=["surrogate"], estimates=True, takes_ridge=False)
def ppi_tuned(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """As `ppi`, with the surrogate weighted by how well it predicts the labels (PPI++)."""
    return tuned_fit(context, _uniform_distinct(context, total_size(context, n, plus_n0), rng))


@declare(models=["logistic"], needs=["surrogate"], estimates=True)
def active(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """As `ppi`, from a sample that favours the rows of which the surrogate is unsure."""
    fit = context.once(_fit_surrogate, context)
    cdf = sorted_cdf(fit.problem.rows, None, fit.masses(0), False, context.mixing or MIXING)
    strata = cut_strata(cdf, "none", total_size(context, n, plus_n0), 1)
    return corrected_fit(context, poisson(cdf, strata, rng).subsample)


@declare(models=["logistic"], needs=["surrogate"])
def mvrs_surrogate(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Subsample:
    """MVRS, with strata from the influences that the rows would have if y were the surrogate."""
    cdf = context.once(_sorted_by_surrogate, context)
    strata = cut_strata(cdf, "count", total_size(context, n, plus_n0), k)
    return with_replacement(cdf, strata, rng).subsample


@declare(models=["logistic"], needs=["surrogate"])
def walk_surrogate(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Subsample:
    """The balancing walk, on the gradients that the rows would have if y were the surrogate."""
    fit = context.once(_fit_surrogate, context)
    model = context.problem.regression
    beta = fit.solution.beta
    mixing = context.mixing or MIXING
    masses = fit.masses(UNBALANCED)
    pi = (1 - mixing) * masses / masses.sum() + mixing / context.N
    inclusion = np.minimum(1, total_size(context, n, plus_n0) * pi)
    candidacy = np.minimum(1, CANDIDATES * inclusion)

    rows = np.flatnonzero(rng.random(context.N) < candidacy)
    weights = 1 / inclusion[rows]
    candidates = fit.problem.on(rows, weights)
    gradients = candidates.row_gradients(candidates.residuals(beta))
    # The weights' total and the number of labels are balanced too.
    terms = np.column_stack([gradients, weights, np.ones(len(rows))])
    target = np.append(-model.ridge @ beta, [context.N, inclusion.sum()])
    kept, variance = walk(terms, inclusion[rows] / candidacy[rows], target, rng)

    subsample = Subsample(rows[kept], weights[kept], inclusion=inclusion[rows[kept]])
    balance = _explained_by(terms[kept], variance, context, subsample, beta)
    return context.remember(Draw(subsample, start=beta, balance=balance))


def _explained_by(
    terms: np.ndarray, variance: np.ndarray, context: Context, sample: Subsample, guess: np.ndarray
) -> Balance:
    """The part of the labelled rows' gradients that the balanced `terms` predict, and its variance.

    It is found by regression, since a poor surrogate's gradients are unlike the true ones.
    """
    labelled = context.problem.on(sample.indices, sample.weights)
    beta = context.problem.model.solve(labelled, guess).beta
    gradients = labelled.row_gradients(labelled.residuals(beta))
    root_unsampled = np.sqrt(np.maximum(1 - 1 / sample.weights, 0))[:, None]
    scales = np.linalg.norm(terms, axis=0)
    scales[scales == 0] = 1
    slopes = np.linalg.lstsq(root_unsampled * terms / scales, root_unsampled * gradients)[0]
    slopes /= scales[:, None]
    return Balance(terms @ slopes, sandwich(slopes.T, variance))


def _uniform_distinct(context: Context, size: int, rng: np.random.Generator) -> Subsample:
    """A simple random sample, without replacement."""
    size = min(size, context.N)
    chances = np.full(size, size / context.N)
    return Subsample(rng.choice(context.N, size, replace=False), 1 / chances, inclusion=chances)


def corrected_fit(context: Context, sample: Subsample, lam: float = 1.0) -> Estimate:
    """Solve λ·Σ_all (μ − f)z + Σ_sample w[(μ − y) − λ(μ − f)]z = 0, where λ is `lam`.

    At λ = 0 that is the sample's own fit. For least squares, as its authors do, add the sample's
    fit of y − λf to λ times the fit of f.
    """
    fit = context.once(_fit_surrogate, context)
    model = context.problem.regression
    labelled = model.on(context.problem.rows.take(sample.indices), sample.weights)
    f = fit.surrogate[sample.indices]
    if model.loss.name == "linear":
        offset = None if labelled.offset is None else (1 - lam) * labelled.offset
        differences = replace(labelled, y=labelled.y - lam * f, offset=offset)
        solution = model.solve(differences)
        residuals = differences.residuals(solution.beta)
        solution = solution._replace(beta=lam * fit.solution.beta + solution.beta)
    else:
        solution = _corrected_minimum(fit, labelled, f, lam)
        residuals = lam * (f - labelled.y)[None] + (1 - lam) * labelled.residuals(solution.beta)
    covariance = Covariance(
        model,
        solution,
        meat=lambda: labelled.meat(labelled.residuals(solution.beta)),
        sampling=lambda: variance_of_total(labelled.row_gradients(residuals), sample),
    )
    return Estimate._of(covariance, context.target, subsample=sample)


def _corrected_minimum(
    fit: "_SurrogateFit", labelled: WeightedLoss, f: np.ndarray, lam: float
) -> Solution:
    """Minimise λ times the corrected loss of all rows, plus 1 − λ times the labelled rows' loss."""
    model = fit.problem.regression
    start = fit.solution.beta
    correction = labelled.row_gradients((f - labelled.y)[None]).sum(axis=0)

    def sums(beta: np.ndarray) -> Sums:
        every_row = model.on(fit.problem.rows.whole(passes=1))
        corrected = model.penalised(every_row.sums(beta), beta)
        corrected = corrected.plus(correction @ (beta - start), correction, 0.0)
        if lam == 1:
            return corrected
        own = labelled.sums(beta)
        return Sums(
            lam * corrected.value + (1 - lam) * own.value,
            lam * corrected.gradient + (1 - lam) * own.gradient,
            lam * corrected.hessian + (1 - lam) * own.hessian,
            corrected.squares,
        )

    objective = objective_on(model, model.on(fit.problem.rows.whole()))
    return minimise(replace(objective, sums=sums), start)


def tuned_fit(context: Context, sample: Subsample) -> Estimate:
    """`corrected_fit` of a uniform sample, with the λ from 0 to 1 that gives least variance.

    As in the package ppi-python, λ is estimated at the fit with λ = 1, and as if the sample were
    drawn apart from the table.
    """
    model = context.problem.regression
    beta = model.centring @ corrected_fit(context, sample).theta
    imputed = context.once(_fit_surrogate, context).problem.rows
    n = len(sample.indices)
    N = context.N

    with_y = model.on(context.problem.rows.take(sample.indices))
    with_f = model.on(imputed.take(sample.indices))
    by_y = with_y.row_gradients(with_y.residuals(beta))
    by_f = with_f.row_gradients(with_f.residuals(beta))
    cross_covariance = (by_y - by_y.mean(axis=0)).T @ by_f / n

    of_table = model.on(imputed.whole(passes=1)).sums(beta, with_meat=True)
    of_sample = with_f.sums(beta, with_meat=True)
    squares = about_mean(
        of_table.meat + of_sample.meat, of_table.gradient + of_sample.gradient, N + n
    )
    bread = np.linalg.solve(of_table.hessian + of_sample.hessian, model.uncentre.T).T
    explained = sandwich(bread, cross_covariance).trace()
    total = (1 + n / N) * sandwich(bread, squares / (N + n - 1)).trace()
    lam = np.clip(explained / total, 0, 1) if total > 0 else 0.0
    return corrected_fit(context, sample, float(lam))


class _SurrogateFit(NamedTuple):
    """The fit of all rows with the surrogate f in the place of y."""

    problem: Problem
    solution: Solution
    influence: np.ndarray  # turns a gradient into an influence on θ, up to a constant
    residuals: np.ndarray  # μ − f
    influence_norms: np.ndarray  # ‖influence @ z‖

    @property
    def surrogate(self) -> np.ndarray:
        return self.problem.rows.whole().y

    def masses(self, share: float) -> np.ndarray:
        """Unnormalised sampling probabilities: the root mean square of each row's influence.

        f is taken for the row's chance of a 1. The part of the residual that f predicts, μ − f,
        counts only with this `share` of its square.
        """
        f = self.surrogate
        return np.sqrt(f * (1 - f) + share * self.residuals**2) * self.influence_norms


def _fit_surrogate(context: Context) -> _SurrogateFit:
    """Fit all rows to the surrogate, and find how much each row could move that fit."""
    problem = with_response(context.problem, context.surrogate)
    try:
        solution = exact_solution(problem)
    except SeparationError as error:
        raise SeparationError(
            "X separates the values of the surrogate: give a probability, not a predicted class"
        ) from error
    rows = problem.regression.on(problem.rows.whole(passes=1))
    influence, eta, norms = _influences(context, rows, solution)
    return _SurrogateFit(problem, solution, influence, rows.residuals_at(eta)[0], norms)


def _sorted_by_surrogate(context: Context) -> SortedCDF:
    """The rows in order of MVRS's score, with the surrogate in the place of y."""
    fit = context.once(_fit_surrogate, context)
    rows = fit.problem.rows
    u = leading_eigenvector(fit.influence, fit.solution.meat)
    scorer = Scorer(fit.problem.regression, fit.solution.beta, u @ fit.influence, {}, False)
    scores = per_batch(rows, lambda _, batch: scorer(batch))
    return sorted_cdf(rows, scores, fit.masses(1), True, context.mixing or MIXING)


def _expected_influence(context: Context) -> np.ndarray:
    """√Var(y | x)·‖H⁻¹z‖ for each row, at the pilot's fit."""
    rows = context.problem.regression.on(context.problem.rows.whole(passes=1))
    _, eta, norms = _influences(context, rows, context.pilot.solution)
    variance = rows.loss.hessian(eta, rows.loss.predict(eta))
    return np.maximum(np.sqrt(variance) * norms, np.finfo(np.float32).tiny)


def _influences(context: Context, rows: WeightedLoss, fit: Solution) -> tuple[np.ndarray, ...]:
    """A multiple M of H⁻¹ for θ that suits single precision, and each row's η and ‖Mz‖."""
    bread = fit.factor.solve(context.problem.regression.uncentre.T).T
    influence = bread / np.sqrt(sandwich(bread, fit.hessian).trace() / context.N)
    products, squares = rows.Z.project(fit.beta[None], norm_operand(influence))
    return influence, rows.eta_from(products), np.sqrt(squares, dtype=float)
