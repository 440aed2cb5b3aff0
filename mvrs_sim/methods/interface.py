"""What a method is given, what it returns, and how a study runs it.

A *method* is a function of (context, n, k, rng). It returns either a `Subsample`, which is then
fitted for it, or its own `Estimate`.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.errors import FitError, InputError
from mvrs_sim.inference.estimate import MEstimate
from mvrs_sim.inference.exact import full, full_fit
from mvrs_sim.inference.subsampled import estimate
from mvrs_sim.inference.variance import sandwich
from mvrs_sim.models import Loss
from mvrs_sim.models.newton import minimise, objective_on
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.context import Context, Probabilities
from mvrs_sim.sampling.pilot import Pilot
from mvrs_sim.sampling.sampler import Sampler
from mvrs_sim.sampling.subsample import Subsample

T = TypeVar("T")
AnyMethod = Callable[..., Any]


@dataclass(frozen=True)
class Estimate:
    """What a method returns if it does its own estimation."""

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
    """What a study must know of a method before it runs it. `declare` sets them."""

    models: tuple[str, ...] = ()
    reads: Literal["sample", "gradient", "all"] = "sample"
    estimates: bool = False


def declare(**known: Any) -> Callable[[T], T]:
    """Attach `Traits` to a method."""

    def attach(method: Any) -> Any:
        method.traits = Traits(**known)
        return method

    return attach


def traits(method: AnyMethod) -> Traits:
    if method is full:
        return Traits(reads="all", estimates=True)
    return getattr(getattr(method, "func", method), "traits", Traits())


def check_suits(name: str, method: AnyMethod, loss: Loss) -> None:
    models = traits(method).models
    if models and loss.name not in models:
        raise InputError(f"{name} is for the {' or '.join(models)} model, not {loss.name}")


class FullFit(NamedTuple):
    """The fit of all rows and the passes that it took, which replications on one table share."""

    fitted: MEstimate
    passes: int

    @classmethod
    def of(cls, problem: Problem) -> "FullFit":
        before = problem.passes
        return cls(full_fit(problem), problem.passes - before)


@dataclass
class _Work:
    """What a computation used. Sets and keys, so that a shared step counts once."""

    passes: set[object] = field(default_factory=set)
    samples: dict[int, np.ndarray] = field(default_factory=dict)
    looked: bool = False  # at context.X or context.y


class MethodContext(Context):
    """What a study gives to a method."""

    def __init__(
        self, *args: Any, target: str = "full", full_fit: FullFit | None = None, **options: Any
    ):
        super().__init__(*args, **options)
        self.target, self._full_fit = target, full_fit
        self._work = _Work()
        self._metered_steps: dict[Callable, Callable] = {}

    def fit(
        self,
        rows: ArrayLike,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        *,
        inclusion: ArrayLike | None = None,
    ) -> Estimate:
        """Fit the case's model to some rows."""
        indices, model = np.asarray(rows), self.problem.model
        n, P = len(indices), len(model.names)
        w = np.ones(n) if weights is None else np.asarray(weights, float)
        self._work.samples[id(indices)] = indices
        scale = self.N / w.sum()
        loss = self.problem.weighted_loss(self.problem.rows.take(indices), w * scale)
        if offset is not None:
            loss = replace(loss, offset=np.add(offset, 0 if loss.offset is None else loss.offset))
        solution = minimise(objective_on(model, loss))
        terms = loss.row_gradients(loss.residuals(solution.beta))
        bread = solution.factor.solve(model.uncentre.T).T
        centre = np.linalg.inv(model.uncentre)
        return Estimate(
            model.uncentre @ solution.beta,
            rows=n,
            cov=sandwich(bread, terms.T @ terms * n / (n - P)),
            hessian=centre.T @ solution.hessian @ centre / scale,
        )

    @property
    def X(self) -> np.ndarray:
        self._work.looked = True
        return super().X

    @property
    def y(self) -> np.ndarray:
        self._work.looked = True
        return super().y

    @property
    def pilot(self) -> Pilot:
        pilot = super().pilot
        self._work.samples[id(pilot.indices)] = pilot.indices
        return pilot

    def masses(self, probabilities: Probabilities) -> str | np.ndarray:
        return self.once(Context.masses, self, probabilities)

    def once(self, step: Callable[..., T], *arguments: Any) -> T:
        """As `Context.once`. Every method that asks for a step is charged for it."""
        metered = self._metered_steps.setdefault(step, partial(self._metered, step))
        result, work = super().once(metered, *arguments)
        self._work.passes |= work.passes
        self._work.samples |= work.samples
        self._work.looked |= work.looked
        return result

    def _metered(self, step: Callable[..., T], *arguments: Any) -> tuple[T, _Work]:
        outer, before = self._work, self.problem.passes
        self._work = work = _Work()
        try:
            result = step(*arguments)
            work.passes |= {object() for _ in range(self.problem.passes - before)}
            return result, work
        finally:
            self._work, self.problem.passes = outer, before


class Outcome(NamedTuple):
    """One run of one method. `se` and `rows` are NaN where the method does not tell them."""

    theta: np.ndarray
    se: np.ndarray
    rows: float
    passes: int
    fitted: MEstimate | None  # None if the method gave its own estimate


def run_method(
    context: MethodContext, method: AnyMethod, n: int, k: int, refine: int, rng: np.random.Generator
) -> Outcome:
    """Run any method, with standard errors for the context's target."""
    if method is full:
        fitted, passes = context._full_fit or FullFit.of(context.problem)
        return _outcome(context, fitted, context.N, passes)
    result, work = context._metered(_result, context, method, n, k, refine, rng)
    passes = len(work.passes) or int(work.looked)
    samples = list(work.samples.values())
    if isinstance(result, MEstimate):
        assert result.subsample is not None
        rows = _count_rows([*samples, result.subsample.indices], context.N)
        return _outcome(context, result, rows, passes)
    theta = np.asarray(result.theta, float)
    se = np.full_like(theta, np.nan) if result.se is None else np.asarray(result.se, float)
    if not np.isfinite(theta).all():
        raise FitError("the estimate is not finite")
    rows = max(result.rows or 0, _count_rows(samples, context.N))
    return Outcome(theta, se, rows or np.nan, result.passes or passes, None)


def _result(
    context: MethodContext, method: AnyMethod, n: int, k: int, refine: int, rng: np.random.Generator
) -> Estimate | MEstimate:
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


def _outcome(context: MethodContext, fitted: MEstimate, rows: int, passes: int) -> Outcome:
    if not np.isfinite(fitted.theta).all():
        raise FitError("the estimate is not finite")
    cov = fitted.cov_full if context.target == "full" else fitted.cov_population
    return Outcome(fitted.theta, np.sqrt(cov.diagonal()), rows, passes, fitted)


def _count_rows(samples: list[np.ndarray], N: int) -> int:
    """Add up the samples' sizes, leaving out one that is part of others, as a pooled pilot is."""
    seen, total = np.zeros(N, bool), 0
    for rows in sorted(samples, key=len, reverse=True):
        if not seen[rows].all():
            seen[rows], total = True, total + len(rows)
    return total
