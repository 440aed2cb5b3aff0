"""How a study runs a method, and the names that a method's own file may import."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import AnyMethod, check_suits, declare
from mvrs_sim.contract.usage import Usage
from mvrs_sim.contract.weighted_fit import coefficients
from mvrs_sim.errors import FitError, InputError, whole_number
from mvrs_sim.inference.exact import full_fit
from mvrs_sim.inference.routes import EXACT, Request, choose_route
from mvrs_sim.models.family import BoundModel

__all__ = ["Estimate", "Outcome", "declare", "run_method"]

MethodContext = Context  # its name in version 0.1, which methods use in their annotations


class Outcome(NamedTuple):
    """One run of one method. `se` and `rows` are NaN if not told, and `labels` if they are free."""

    theta: np.ndarray
    se: np.ndarray
    rows: float
    passes: int
    result: Estimate
    labels: float = np.nan
    rows_held: float = np.nan  # the fitted rows, and any further candidates
    gradients: int = 0  # how often it asked for the total gradient


def run_method(
    context: Context, method: AnyMethod, n: int, k: int, refine: int, rng: np.random.Generator
) -> Outcome:
    """Run any method, with standard errors for the context's target."""
    context = context.derive()
    result, usage = context._metered(_estimate, context, Request(method, n, k, refine), rng)
    passes = usage.count_passes(context.N) if result.passes is None else result.passes
    final = None if result.subsample is None else np.asarray(result.subsample.indices)
    rows = _count_rows(context, result, usage, final)
    model = context.problem.model
    theta = coefficients("an Estimate's theta", result.theta, model)
    if not np.isfinite(theta).all():
        raise FitError("the estimate is not finite")
    given = np.full_like(theta, np.nan) if result.se is None else result.se
    if ((se := coefficients("an Estimate's se", given, model)) < 0).any():
        raise InputError("an Estimate's se cannot be negative")
    passes = whole_number("an Estimate's passes", passes, 0)
    _check_interval(result, model)
    for note in () if result.sample is None else result.sample.draw.notes:
        warnings.warn(note, stacklevel=1)
    labels = usage.count_labels() if context.paid else np.nan
    rows_held = rows + usage.count_rows_not_fitted(final)
    return Outcome(theta, se, rows, passes, result, labels, rows_held, len(usage.gradients))


def _count_rows(
    context: Context, result: Estimate, usage: Usage, final: np.ndarray | None
) -> float:
    """All rows that were fitted, or NaN if the method has its own solver and does not say."""
    counted = usage.count_rows(context.n0, final)
    if result.rows is not None:
        return max(whole_number("an Estimate's rows", result.rows), counted)
    return counted if final is not None or usage.samples else np.nan


def _check_interval(estimate: Estimate, model: BoundModel) -> None:
    """An end may be infinite, for a one-sided interval, or NaN, for a coefficient with none."""
    if estimate.interval is None:
        return
    if not np.iterable(estimate.interval) or len(estimate.interval) != 2:
        raise InputError("an Estimate's interval must be a pair: (lower ends, upper ends)")
    lower = coefficients("the lower end of an Estimate's interval", estimate.interval[0], model)
    upper = coefficients("the upper end of an Estimate's interval", estimate.interval[1], model)
    if (lower > upper).any():
        raise InputError("an Estimate's interval has a lower end above its upper end")


def _estimate(context: Context, request: Request, rng: np.random.Generator) -> Estimate:
    problem = context.problem
    check_suits(
        "this method",
        request.sampler,
        problem.loss,
        problem.ridge,
        paid=context.paid,
        has_surrogate=context._surrogate is not None,
    )
    route, _ = choose_route(context, request)
    if route is EXACT:  # A study counts a table with no unique fit as a failure: none is screened.
        return (context._full_fit or full_fit(problem))._about(context.target)
    returned = request.sampler(context, request.n, request.k, rng)
    if isinstance(returned, Subsample):
        return route.fit(context, replace(request, sampler=lambda *_: returned), rng).estimate
    if not isinstance(returned, Estimate):
        raise InputError(
            f"a sampler must return a Subsample or an Estimate, not {type(returned).__name__}"
        )
    if request.refine:
        raise InputError("a method that returns its own Estimate cannot be refined")
    return returned
