"""Buy labels where a surrogate is unsure, and fit with the surrogate recalibrated on those labels.

The surrogate f predicts y in every row, and may be poor. There are three steps.

1. Draw n rows, with chances p that favour rows of high leverage at which f is near 1/2.
2. Regress y on x and f in the labelled rows, and let g be that regression's mean in every row. A
   useless f drops out here, and a reversed or overconfident one is put right.
3. Fit the model to g in all rows, and correct that fit by the labelled rows' (y − g)/p.

This is augmented inverse-probability weighting (Robins, Rotnitzky and Zhao 1994, JASA 89, 846), so
the estimate is consistent whatever f is. Studies run `recalibrated`, and `choose_labels` and
`fit_labels` run the same steps with a pause for the labelling.

In the code, z is a centred row of the model with its leading 1, and the *score* is the centred
surrogate on the scale of the link function.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import declare
from mvrs_sim.inference.exact import Fitted
from mvrs_sim.methods.surrogate_fit import solution_without_aliases, with_response
from mvrs_sim.methods.uniform import total_size
from mvrs_sim.models.centred import gram, norm_operand
from mvrs_sim.models.linalg import listed, nonzero_mean_squares
from mvrs_sim.models.newton import Solution, minimise, objective_on
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.walk import scale_to

MODELS = ("logistic", "linear")
# A surrogate can be sure of a label and wrong, so the draw trusts it only so far.
UNIFORM_SHARE = 0.3
DRAW_CLIP = 0.02  # the draw keeps predicted probabilities this far from 0 and 1
LOGIT_CLIP = 0.001  # likewise, to keep the log-odds of a predicted class finite
# The recalibration's weak prior, on the change in log-odds that a typical value of a column makes.
# It keeps g finite in a category with few labels, or none.
PRIOR_SD = 2.5
FEW_LABELS = 5  # behind a coefficient; for the logistic model, labels of the rarer class


@declare(models=MODELS, needs=["surrogate"], estimates=True, takes_ridge=False)
def recalibrated(
    context: Context, n: int, k: int, rng: np.random.Generator, plus_n0: bool = False
) -> Estimate:
    """Draw, label and fit, as a study's method."""
    probabilities = context.once(_probabilities, context)
    sample = draw_distinct(probabilities, total_size(context, n, plus_n0), rng)
    labels = context.label(sample.indices)
    fitted = recalibrated_fit(context.problem, context.surrogate, sample, labels, context.target)
    return fitted.estimate


def _probabilities(context: Context) -> np.ndarray:
    """`label_probabilities` in the form that `context.once` shares between sample sizes."""
    return label_probabilities(context.problem, context.surrogate)


def label_probabilities(problem: Problem, surrogate: np.ndarray) -> np.ndarray:
    """Each row's share of the labels: in proportion to √(Var(y)·xᵀH⁻¹x), and partly uniform.

    Var(y) is f(1 − f) for the logistic model. A numeric prediction says nothing of it.
    """
    variance = np.ones(problem.N)
    if _is_logistic(problem):
        surrogate = np.clip(surrogate, DRAW_CLIP, 1 - DRAW_CLIP)
        variance = surrogate * (1 - surrogate)
    imputed = with_response(problem, surrogate)
    solution, _, _ = solution_without_aliases(imputed)
    rows = imputed.regression.on(imputed.rows.whole(passes=1))
    whitening = np.linalg.inv(solution.factor.L)
    _, leverages = rows.Z.project(solution.beta[None], norm_operand(whitening))
    masses = np.sqrt(variance * leverages)
    return (1 - UNIFORM_SHARE) * masses / masses.sum() + UNIFORM_SHARE / problem.N


def draw_distinct(probabilities: np.ndarray, n: int, rng: np.random.Generator) -> Subsample:
    """Exactly n distinct rows, with chances in proportion to `probabilities`, but at most 1.

    This is systematic sampling. The rows are shuffled and then grouped by their chance, so that
    each group gives its fair number of rows, and the weights add up to very nearly N.
    """
    N = len(probabilities)
    if n >= N:
        return Subsample(np.arange(N), np.ones(N), inclusion=np.ones(N))
    largest = np.partition(probabilities, -n)[-n:]
    chances = np.minimum(1, scale_to(n, largest, probabilities.sum()) * probabilities)
    is_certain = chances > 1 - 1e-9  # or rounding could draw such a row twice
    certain = np.flatnonzero(is_certain)

    others = rng.permutation(np.flatnonzero(~is_certain))
    groups = (20 * np.log(chances[others])).astype(np.int16)  # each spans 5%
    others = others[np.argsort(groups, kind="stable")]
    ends = np.cumsum(chances[others])
    count = n - len(certain)
    points = (rng.random() + np.arange(count)) / max(count, 1) * ends[-1]
    rows = np.sort(np.append(certain, others[np.searchsorted(ends, points)]))
    return Subsample(rows, 1 / chances[rows], inclusion=chances[rows])


def recalibrated_fit(
    problem: Problem, surrogate: np.ndarray, sample: Subsample, labels: np.ndarray, target: str
) -> Fitted:
    """Estimate θ from the `labels` of the sample's rows, and say which intervals to doubt.

    The problem's own y is never read.
    """
    model = problem.regression
    table = with_response(problem, surrogate).rows
    labelled = model.on(replace(table.take(sample.indices), y=labels), sample.weights)
    if _is_logistic(problem):
        surrogate = logit(np.clip(surrogate, LOGIT_CLIP, 1 - LOGIT_CLIP))
    score = surrogate - surrogate.mean()

    recalibration = _recalibrate(problem, labelled, score[sample.indices])
    eta = recalibration.linear_predictor(model.on(table.whole(passes=1)), score)
    means = problem.loss.predict(eta)
    solution, unidentified, alias_notes = solution_without_aliases(with_response(problem, means))

    # The recalibration leaves little to correct, so one Newton step does it. Unlike an exact
    # solution, that step is finite even if all the labels of some category are the same.
    errors = labels - means[sample.indices]
    beta = solution.beta + solution.factor.solve(labelled.gradient(errors[None]))

    curvatures = problem.loss.hessian(eta, means)
    table_moments = _cross_moments(model.on(table.whole(passes=1)), curvatures, score)
    sensitivity = _sensitivity(recalibration, labelled, table_moments)
    if not _is_logistic(problem):  # its prior is in units of the spread of y
        sensitivity = sensitivity._replace(to_prior=labels.std() * sensitivity.to_prior)
    covariance = Covariance(
        model,
        solution._replace(beta=beta),
        meat=lambda: labelled.meat(labelled.residuals(beta)),
        sampling=lambda: _sampling_variance(sensitivity, recalibration, errors, sample.weights),
    )
    is_doubtful = _rests_on_few_labels(covariance, sensitivity, recalibration)
    if unidentified is not None:
        is_doubtful &= ~unidentified.dropped
    notes = (*alias_notes, *_few_labels_notes(list(compress(model.names, is_doubtful))))
    return Fitted(Estimate._of(covariance, target, subsample=sample), unidentified, notes)


class _Recalibration(NamedTuple):
    """The weighted regression of the labels on u = (1, z, score), where z is a row of the model."""

    design: np.ndarray  # u for each labelled row
    solution: Solution
    curvatures: np.ndarray  # of each labelled row's loss: g(1 − g), or 1 for the linear model
    ridge: np.ndarray  # the prior's precision for each coefficient, on the scale of the weights
    prior_sd: np.ndarray

    def linear_predictor(self, rows: WeightedLoss, score: np.ndarray) -> np.ndarray:
        """The recalibrated prediction for any rows, on the scale of the link function."""
        beta = self.solution.beta
        return beta[0] + rows.eta(beta[1:-1]) + beta[-1] * score


def _recalibrate(problem: Problem, labelled: WeightedLoss, score: np.ndarray) -> _Recalibration:
    """Regress the labels on the model's columns and the surrogate's `score`, with a weak ridge."""
    design = np.column_stack([np.ones(len(score)), labelled.Z.dense(), score])
    weights = np.asarray(labelled.weights)

    # A column's typical size and weight are taken where it is not 0, so that a rare category's
    # prior is no stronger than a common one's.
    is_empty = ~design.any(axis=0)
    counts = np.maximum(np.count_nonzero(design, axis=0), 1)
    mean_squares = nonzero_mean_squares(design)
    ridge = np.where(is_empty, 1, weights @ design**2 / counts) / PRIOR_SD**2
    ridge[0] = 0

    small = Problem.from_arrays(
        design, labelled.y, problem.loss, offset=labelled.offset, intercept=False
    )
    rows = small.regression.on(small.rows.whole(), weights)
    objective = objective_on(small.regression, rows)
    with_prior = replace(
        objective,
        sums=lambda beta: rows.sums(beta).plus(ridge @ beta**2 / 2, ridge * beta, np.diag(ridge)),
    )
    solution = minimise(with_prior)
    prior_sd = PRIOR_SD / np.sqrt(mean_squares)
    return _Recalibration(design, solution, rows.curvature(solution.beta), ridge, prior_sd)


class _Sensitivity(NamedTuple):
    """How the estimate of Σ y·z over all rows, which determines θ, moves with its inputs."""

    to_labels: np.ndarray  # (labels, P), for a change of 1 in each label
    to_prior: np.ndarray  # (P + 2, P), for a change of one prior SD in each prior mean


def _cross_moments(rows: WeightedLoss, curvatures: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Σ curvature·u·zᵀ over the rows."""
    Z = rows.Z
    return np.vstack([Z.total(curvatures), *Z.grams(curvatures), Z.total(curvatures * score)])


def _sensitivity(
    recalibration: _Recalibration, labelled: WeightedLoss, table_moments: np.ndarray
) -> _Sensitivity:
    """A label counts through its own weight, and through g where the sample is unlike the table.

    In a survey's terms, these are the g-weights of a regression estimator.
    """
    design, weights = recalibration.design, np.asarray(labelled.weights)
    sample_moments = _cross_moments(labelled, weights * recalibration.curvatures, design[:, -1])
    through_g = recalibration.solution.factor.solve(table_moments - sample_moments)
    return _Sensitivity(
        to_labels=weights[:, None] * (design[:, 1:-1] + design @ through_g),
        to_prior=(recalibration.ridge * recalibration.prior_sd)[:, None] * through_g,
    )


def _sampling_variance(
    sensitivity: _Sensitivity,
    recalibration: _Recalibration,
    errors: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The variance of the estimate of Σ y·z about its value with every label known.

    Each error y − g is enlarged to what it would be had g been fitted without that row. Where
    labels are too few to overrule the prior, its spread counts too.
    """
    design = recalibration.design
    distances = np.einsum("ij,ji->i", design, recalibration.solution.factor.solve(design.T))
    leverages = weights * recalibration.curvatures * distances
    terms = sensitivity.to_labels * (errors / (1 - leverages))[:, None]
    unsampled = np.maximum(1 - 1 / weights, 0)
    return gram(terms, unsampled) + sensitivity.to_prior.T @ sensitivity.to_prior


def _rests_on_few_labels(
    covariance: Covariance, sensitivity: _Sensitivity, recalibration: _Recalibration
) -> np.ndarray:
    """Mark the coefficients whose variance rests on few labels, by Kish's effective sample size."""
    squares = (sensitivity.to_labels @ covariance.bread.T) ** 2
    from_labels = recalibration.curvatures @ squares
    from_prior = ((sensitivity.to_prior @ covariance.bread.T) ** 2).sum(axis=0)
    noise = recalibration.curvatures @ squares**2 + from_prior**2
    return from_labels**2 <= FEW_LABELS * noise


def _few_labels_notes(names: list[str]) -> list[str]:
    """A warning about the intervals of these coefficients, if there are any."""
    if not names:
        return []
    return [
        f"Few labels, or few of one class, determine {listed(names)}. Such an estimate leans on "
        "the surrogate, and its interval may cover less than stated. Label more rows, or merge "
        "rare categories."
    ]


def _is_logistic(problem: Problem) -> bool:
    return problem.loss.name == "logistic"
