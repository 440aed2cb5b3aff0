"""Methods for labels that cost. They see X for all rows, and y only for the rows that they draw.

Zhang, Ning and Ruppert (2021), Optimal sampling for generalized linear models under measurement
constraints, Journal of Computational and Graphical Statistics 30, 106.
Angelopoulos, Bates, Fannjiang, Jordan and Zrnic (2023), Prediction-powered inference, Science 382,
669.
Zrnic and Candès (2024), Active statistical inference, arXiv:2403.03208.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import Covariance, sandwich
from mvrs_sim.contract.draw import Balance, Draw
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import declare
from mvrs_sim.contract.variance import variance_of_total
from mvrs_sim.errors import SeparationError
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.methods.uniform import total_size
from mvrs_sim.models.centred import norm_operand
from mvrs_sim.models.newton import Solution, minimise, objective_on
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import ArrayRows, per_batch
from mvrs_sim.models.sums import Sums
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.cdf import SortedCDF
from mvrs_sim.sampling.draws import poisson, with_replacement
from mvrs_sim.sampling.influence import leading_eigenvector
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.sampling.scores import Scorer, sorted_cdf
from mvrs_sim.sampling.strata import cut_strata
from mvrs_sim.sampling.walk import CANDIDATES, walk

# In these a row's gradient is (μ − y)z, and its curvature does not depend on y.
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
    size = min(total_size(context, n, plus_n0), context.N)
    rows, chances = rng.choice(context.N, size, replace=False), np.full(size, size / context.N)
    return corrected_fit(context, Subsample(rows, 1 / chances, inclusion=chances))


@declare(models=["logistic"], needs=["surrogate"], estimates=True)
def active(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """As `ppi`, from a sample that favours the rows of which the surrogate is unsure."""
    guide = context.once(_guide, context)
    cdf = sorted_cdf(guide.problem.rows, None, guide.masses(0), False, context.mixing or MIXING)
    cuts = cut_strata(cdf, "none", total_size(context, n, plus_n0), 1)
    return corrected_fit(context, poisson(cdf, cuts, rng).subsample)


@declare(models=["logistic"], needs=["surrogate"])
def mvrs_surrogate(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Subsample:
    """MVRS, with strata from the influences that the rows would have if y were the surrogate."""
    cdf = context.once(_sorted_by_surrogate, context)
    cuts = cut_strata(cdf, "count", total_size(context, n, plus_n0), k)
    return with_replacement(cdf, cuts, rng).subsample


@declare(models=["logistic"], needs=["surrogate"])
def walk_surrogate(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Subsample:
    """The balancing walk, on the gradients that the rows would have if y were the surrogate."""
    guide, mixing = context.once(_guide, context), context.mixing or MIXING
    masses, model = guide.masses(UNBALANCED), context.problem.regression
    pi = (1 - mixing) * masses / masses.sum() + mixing / context.N
    final = np.minimum(1, total_size(context, n, plus_n0) * pi)
    first = np.minimum(1, CANDIDATES * final)
    rows = np.flatnonzero(rng.random(context.N) < first)
    weights, beta = 1 / final[rows], guide.solution.beta
    candidates = guide.problem.on(rows, weights)
    terms = candidates.row_gradients(candidates.residuals(beta))
    # The weights' total and the number of labels are balanced too.
    balanced = np.column_stack([terms, weights, np.ones(len(rows))])
    target = np.append(-model.ridge @ beta, [context.N, final.sum()])
    kept, variance = walk(balanced, final[rows] / first[rows], target, rng)
    balance = Balance(terms[kept], variance[:-2, :-2])
    rows = rows[kept]
    subsample = Subsample(rows, weights[kept], inclusion=final[rows])
    return context.remember(Draw(subsample, start=beta, balance=balance))


def corrected_fit(context: Context, sample: Subsample) -> Estimate:
    """Solve Σ_all (μ − f)z + Σ_sample w(f − y)z = 0, where f is the surrogate.

    For least squares, as its authors do, add the sample's fit of y − f to the fit of f.
    """
    guide, model = context.once(_guide, context), context.problem.regression
    labelled, start = (
        model.on(context.problem.rows.take(sample.indices), sample.weights),
        guide.solution.beta,
    )
    misses = labelled.y - guide.rows.y[sample.indices]
    if model.loss.name == "linear":
        rows = replace(labelled, y=misses, offset=None)
        solution = model.solve(rows)
        errors = rows.row_gradients(rows.residuals(solution.beta))
        solution = solution._replace(beta=start + solution.beta)
    else:
        errors = labelled.row_gradients(-misses[None])
        objective, correction = objective_on(model, guide.rows), errors.sum(axis=0)

        def sums(beta: np.ndarray) -> Sums:
            context.problem.rows.whole(passes=1)
            return objective.sums(beta).plus(correction @ (beta - start), correction, 0.0)

        solution = minimise(replace(objective, sums=sums), start)
    covariance = Covariance(
        model,
        solution,
        meat=lambda: labelled.meat(labelled.residuals(solution.beta)),
        sampling=lambda: variance_of_total(errors, sample),
    )
    return Estimate._of(covariance, context.target, subsample=sample)


class _Guide(NamedTuple):
    """The fit of all rows with the surrogate f in the place of y."""

    problem: Problem
    rows: WeightedLoss
    solution: Solution
    influence: np.ndarray  # turns a gradient into an influence on θ, up to a constant
    residuals: np.ndarray  # μ − f
    reach: np.ndarray  # ‖influence @ z‖

    def masses(self, share: float) -> np.ndarray:
        """The root mean square of a row's influence, with this share of what f foretells of it."""
        f = self.rows.y
        return np.sqrt(f * (1 - f) + share * self.residuals**2) * self.reach


def _guide(context: Context) -> _Guide:
    table = replace(context.problem.rows.whole(passes=1), y=context.surrogate)
    problem = replace(context.problem, rows=ArrayRows(table, context.problem.rows.columns))
    try:
        fitted = full_fit(problem).covariance
    except SeparationError as error:
        raise SeparationError(
            "X separates the values of the surrogate: give a probability, not a predicted class"
        ) from error
    assert fitted is not None
    solution, rows = fitted.solution, problem.regression.on(table)
    context.problem.rows.whole(passes=problem.rows.passes)
    influence, eta, reach = _reach(context, rows, solution)
    return _Guide(problem, rows, solution, influence, rows.residuals_at(eta)[0], reach)


def _sorted_by_surrogate(context: Context) -> SortedCDF:
    guide = context.once(_guide, context)
    u, rows = leading_eigenvector(guide.influence, guide.solution.meat), guide.problem.rows
    scorer = Scorer(guide.problem.regression, guide.solution.beta, u @ guide.influence, {}, False)
    scores = per_batch(rows, lambda _, batch: scorer(batch))
    context.problem.rows.whole(passes=1)
    return sorted_cdf(rows, scores, guide.masses(1), True, context.mixing or MIXING)


def _expected_influence(context: Context) -> np.ndarray:
    """√Var(y | x)·‖H⁻¹z‖."""
    rows = context.problem.regression.on(context.problem.rows.whole(passes=1))
    _, eta, reach = _reach(context, rows, context.pilot.solution)
    variance = rows.loss.hessian(eta, rows.loss.predict(eta))
    return np.maximum(np.sqrt(variance) * reach, np.finfo(np.float32).tiny)


def _reach(context: Context, rows: WeightedLoss, fit: Solution) -> tuple[np.ndarray, ...]:
    """A multiple M of H⁻¹ for θ that suits single precision, and each row's η and ‖Mz‖."""
    bread = fit.factor.solve(context.problem.regression.uncentre.T).T
    influence = bread / np.sqrt(sandwich(bread, fit.hessian).trace() / context.N)
    products, squares = rows.Z.project(fit.beta[None], norm_operand(influence))
    return influence, rows.eta_from(products), np.sqrt(squares, dtype=float)
