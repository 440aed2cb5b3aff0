"""What a method is given, what it returns, and how a study runs it.

A *method* is a function of (context, n, k, rng). It returns either a `Subsample`, which is then
fitted for it, or its own `Estimate`.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.errors import FitError, InputError, whole_number
from mvrs_sim.inference.estimate import MEstimate
from mvrs_sim.inference.exact import anchor_at, full, full_fit
from mvrs_sim.inference.subsampled import estimate
from mvrs_sim.inference.variance import sandwich
from mvrs_sim.methods.usage import MeteredContext
from mvrs_sim.models import Loss
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.solver import solve
from mvrs_sim.models.weighted_loss import WeightedLoss
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.sampling.subsample import Subsample

AnyMethod = Callable[..., Any]
M = TypeVar("M", bound=AnyMethod)


@dataclass(frozen=True)
class Estimate:
    """What a method returns if it does its own estimation, and what `context.fit` returns.

    Parameters
    ----------
    theta : the coefficients, intercept first. With softmax, one class after another.
    se : their standard errors about `context.target`. Without them a study reports no coverage.
    rows : how many rows were fitted, any pilot included. A study itself counts the rows of
        `context.fit` and `context.pilot`, so only a method with its own solver need say.
    passes : how often all rows were read. By default the study counts what it can see.
    cov : the covariance of `theta`, which may be given in the place of `se`.
    hessian : that of the weighted loss at `theta`. `context.fit` gives it, and studies ignore it.

    Examples
    --------
    >>> import mvrs_sim, numpy as np
    >>> mvrs_sim.Estimate(np.array([0.1, 0.2]), cov=np.diag([0.04, 0.09])).se
    array([0.2, 0.3])
    """

    theta: np.ndarray
    se: np.ndarray | None = None
    rows: int | None = None
    _: KW_ONLY
    passes: int | None = None
    cov: np.ndarray | None = field(default=None, repr=False)
    hessian: np.ndarray | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.se is None and self.cov is not None:
            object.__setattr__(self, "se", np.sqrt(np.diag(self.cov)))


class Traits(NamedTuple):
    """What a study must know of a method before it runs it. `declare` explains them."""

    models: tuple[str, ...] = ()
    reads: Literal["sample", "gradient", "all"] = "sample"
    estimates: bool = False
    takes_ridge: bool = True


def declare(**known: Any) -> Callable[[M], M]:
    """Say what a method suits, so that a study can refuse it before any work.

    Parameters
    ----------
    models : the names of the models that it is for. By default, all.
    reads : "sample" if only sampled rows enter the estimate, "gradient" if the gradient of all
        rows does too, and "all" if every row is fitted.
    estimates : True if it returns an `Estimate`, which cannot be refined.
    takes_ridge : False if it is valid only without a penalty.

    Returns
    -------
    A decorator, which gives back the same function.

    Examples
    --------
    >>> @declare(models=["logistic"], estimates=True)
    ... def first_rows(context, n, k, rng):
    ...     return context.fit(np.arange(n))
    >>> traits(first_rows).models
    ('logistic',)
    """
    models = known.pop("models", ())
    declared = Traits((models,) if isinstance(models, str) else tuple(models), **known)

    def attach(method: Any) -> Any:
        method.traits = declared
        return method

    return attach


def traits(method: AnyMethod) -> Traits:
    if method is full:
        return Traits(reads="all", estimates=True)
    return getattr(getattr(method, "func", method), "traits", Traits())


def check_suits(name: str, method: AnyMethod, loss: Loss, ridge: float | None = None) -> None:
    declared = traits(method)
    if declared.models and loss.name not in declared.models:
        raise InputError(f"{name} is for the {' or '.join(declared.models)} model, not {loss.name}")
    if ridge and not declared.takes_ridge:
        raise InputError(f"{name} is for a model with no ridge, not ridge = {ridge}")


class FullFit(NamedTuple):
    """The fit of all rows and the passes that it took, which replications on one table share."""

    fitted: MEstimate
    passes: int

    @classmethod
    def of(cls, problem: Problem) -> "FullFit":
        before = problem.passes
        return cls(full_fit(problem), problem.passes - before)


class MethodContext(MeteredContext):
    """What a study gives to a method.

    Besides the functions below it has `N`, `n0`, `X`, `y`, `pilot.theta` and `once`, as a sampler's
    context does. `target` is "full" if the study compares estimates with the fit of all rows, and
    "population" if it compares them with the true θ.

    Examples
    --------
    >>> problem = Problem.from_arrays(np.arange(6.0)[:, None], [1, 3, 5, 7, 9, 11], "linear")
    >>> context = MethodContext(problem, 3, np.random.default_rng(0))
    >>> theta = context.fit([0, 2, 5]).theta
    >>> theta.round(6), context.eta(theta, [4]).round(6)
    (array([1., 2.]), array([9.]))
    """

    def __init__(
        self, *args: Any, target: str = "full", full_fit: FullFit | None = None, **options: Any
    ):
        super().__init__(*args, **options)
        self.target, self._full_fit = target, full_fit
        # Apart from the uniform pilot's stream, so that neither depends on which is drawn first.
        (self._pilot_rng,) = self.rng.spawn(1)

    def pilot_rng(self) -> np.random.Generator:
        """Random numbers for a pilot of one's own, the same at every call in a replication."""
        return deepcopy(self._pilot_rng)

    def fit(
        self,
        rows: ArrayLike,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        inclusion: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> Estimate:
        """Fit the case's model to some rows, or raise a FitError.

        Parameters
        ----------
        rows : row numbers, which may repeat, or a mask of all N rows.
        weights : one for each of `rows`. Their scale affects only the Hessian.
        offset : one for each of `rows`, added to the linear predictor and to any offset of the
            case's. For softmax it is (K − 1, rows).
        inclusion : each row's chance of being drawn, if rows entered independently. Without it
            they count as drawn with replacement, which overstates the variance about the full fit
            by a share of about n/N.
        start : a guess at θ, to save time.

        Returns
        -------
        An `Estimate` with `theta`, `rows`, `hessian`, and the sandwich `cov` and `se` for `target`.
        """
        indices, model = self._indices(rows), self.problem.model
        n, P = len(indices), len(model.names)
        w = _one_for_each("weights", 1 if weights is None else weights, n)
        q = _one_for_each("inclusion", 0 if inclusion is None else inclusion, n)
        if n <= P:
            raise FitError(f"{n} rows are too few for {P} coefficients")
        if w.min() < 0 or not w.any() or q.min() < 0 or q.max() > 1:
            raise InputError("weights must be at least 0 and not all 0, and inclusion from 0 to 1")
        self._usage.samples[id(indices)] = indices

        scale = self.N / w.sum()  # the ridge is set against weights that add up to N
        loss = loss_on(self, indices, w * scale)
        if offset is not None:
            loss = _with_offset(loss, offset, model.n_predictors)
        guess = None if start is None else self._beta(start)
        solution = solve(model, loss, guess)

        terms = row_gradients(self, loss, solution.beta)
        if self.target == "full":
            terms *= np.sqrt(1 - q)[:, None]
        else:  # The table is random too, and a row drawn twice is still one observation.
            terms = _merged(terms, indices)
        bread, to_beta = solution.factor.solve(model.uncentre.T).T, centring(self)
        return Estimate(
            model.uncentre @ solution.beta,
            rows=n,
            cov=sandwich(bread, terms.T @ terms * (n / (n - P))),
            hessian=sandwich(to_beta.T, solution.hessian / scale),
        )

    def eta(self, theta: ArrayLike, rows: ArrayLike | None = None) -> np.ndarray:
        """The linear predictor, with the case's offset.

        Parameters
        ----------
        theta : the coefficients.
        rows : row numbers or a mask. By default all rows, which takes one pass.

        Returns
        -------
        One value for each row. For softmax, (K − 1, rows).
        """
        if rows is None:
            self.problem.passes += 1
        batch = self._table() if rows is None else self.problem.rows.take(self._indices(rows))
        return self.problem.model.on(batch).eta(self._beta(theta))

    def gradient(self, theta: ArrayLike) -> np.ndarray:
        """The gradient of the loss summed over all rows, with any ridge. It takes one pass.

        Parameters
        ----------
        theta : the coefficients.

        Returns
        -------
        One value for each coefficient.
        """
        model, beta = self.problem.model, self._beta(theta)
        gradient = anchor_at(self.problem, beta).gradient + model.ridge @ beta
        return gradient @ centring(self)

    def _beta(self, theta: ArrayLike) -> np.ndarray:
        return centring(self) @ _coefficients("theta", theta, self)

    def _indices(self, rows: ArrayLike) -> np.ndarray:
        indices = np.array(rows)  # a copy, as it is kept
        if indices.dtype == bool and indices.shape == (self.N,):
            return np.flatnonzero(indices)
        if indices.ndim != 1 or indices.dtype.kind not in "iu":
            raise InputError(f"rows must be a 1-D array of row numbers, or a mask of {self.N} rows")
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.N:
            raise InputError(f"rows must lie between 0 and {self.N - 1}")
        return indices


def centring(context: MethodContext) -> np.ndarray:
    """The matrix that turns θ into β, the coefficients of the centred columns that losses take."""
    return np.linalg.inv(context.problem.model.uncentre)


def loss_on(context: MethodContext, rows: np.ndarray, weights: np.ndarray) -> WeightedLoss:
    return context.problem.weighted_loss(context.problem.rows.take(rows), weights)


def row_gradients(context: MethodContext, loss: WeightedLoss, beta: np.ndarray) -> np.ndarray:
    """Each row's weighted gradient in β, with its share of any ridge, as (rows, P)."""
    terms, model = loss.row_gradients(loss.residuals(beta)), context.problem.model
    if model.penalty:
        terms += np.outer(np.asarray(loss.weights), model.ridge @ beta / context.N)
    return terms


def _one_for_each(name: str, values: ArrayLike, *shape: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape not in ((), shape):
        raise InputError(f"{name} must have shape {shape}, as the rows fitted, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return np.broadcast_to(array, shape)


def _coefficients(name: str, values: ArrayLike, context: MethodContext) -> np.ndarray:
    array, P = np.array(values, float), len(context.problem.model.names)
    if array.shape != (P,):
        raise InputError(
            f"{name} must have shape ({P},), one for each coefficient, not {array.shape}"
        )
    return array


def _with_offset(loss: WeightedLoss, offset: ArrayLike, predictors: int) -> WeightedLoss:
    shape = (predictors, len(loss.y)) if loss.loss.response == "classes" else loss.y.shape
    own = _one_for_each("offset", offset, *shape)
    return replace(loss, offset=own + (0 if loss.offset is None else loss.offset))


def _merged(terms: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Add up the terms of each distinct row."""
    order = np.argsort(indices)
    firsts = np.flatnonzero(np.diff(indices[order], prepend=-1))
    return terms if len(firsts) == len(indices) else np.add.reduceat(terms[order], firsts)


class Outcome(NamedTuple):
    """One run of one method. `se` and `rows` are NaN where the method does not tell them."""

    theta: np.ndarray
    se: np.ndarray
    rows: float
    passes: int
    result: Estimate | MEstimate  # the method's own estimate, or the fit of its subsample

    @property
    def fitted(self) -> MEstimate | None:
        return self.result if isinstance(self.result, MEstimate) else None


def run_method(
    context: MethodContext, method: AnyMethod, n: int, k: int, refine: int, rng: np.random.Generator
) -> Outcome:
    """Run any method, with standard errors for the context's target."""
    if method is full:
        fitted, passes = context._full_fit or FullFit.of(context.problem)
        return _outcome(context, fitted, context.N, passes)
    result, usage = context._metered(_result, context, method, n, k, refine, rng)
    if isinstance(result, MEstimate):
        assert result.subsample is not None
        drawn = usage.count_rows(context.N, result.subsample.indices)
        return _outcome(context, result, drawn, usage.count_passes())
    # A method that fitted nothing here and names no rows has used an unknown number of them.
    rows = usage.count_rows(context.N) if usage.samples else np.nan
    if result.rows is not None:
        rows = max(whole_number("an Estimate's rows", result.rows), usage.count_rows(context.N))
    passes = usage.count_passes() if result.passes is None else result.passes
    return _outcome(context, result, rows, whole_number("an Estimate's passes", passes, minimum=0))


def _result(
    context: MethodContext, method: AnyMethod, n: int, k: int, refine: int, rng: np.random.Generator
) -> Estimate | MEstimate:
    check_suits("this method", method, context.problem.loss, context.problem.ridge)
    if isinstance(method, Sampler):
        return estimate(context, method, n, k, refine, rng)
    returned = method(context, n, k, rng)
    if isinstance(returned, Subsample):
        return estimate(context, lambda *_: returned, n, k, refine, rng)
    if not isinstance(returned, Estimate):
        raise InputError(
            f"a sampler must return a Subsample or an Estimate, not {type(returned).__name__}"
        )
    if refine:
        raise InputError("a method that returns its own Estimate cannot be refined")
    return returned


def _outcome(
    context: MethodContext, result: Estimate | MEstimate, rows: float, passes: int
) -> Outcome:
    theta = _coefficients("an Estimate's theta", result.theta, context)
    if not np.isfinite(theta).all():
        raise FitError("the estimate is not finite")
    if isinstance(result, MEstimate):
        cov = result.cov_full if context.target == "full" else result.cov_population
        return Outcome(theta, np.sqrt(cov.diagonal()), rows, passes, result)
    given = np.full_like(theta, np.nan) if result.se is None else result.se
    se = _coefficients("an Estimate's se", given, context)
    if (se < 0).any():
        raise InputError("an Estimate's se cannot be negative")
    return Outcome(theta, se, rows, passes, result)
