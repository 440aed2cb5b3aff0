"""How a study runs a method, and the names that a method's own file may import.

A method is a function of (context, n, k, rng). `run_method` calls it, fits its rows if it returned
a `Subsample`, checks the estimate, and counts what the method used.
"""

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
    """One run of one method: its checked estimate, and what it cost."""

    theta: np.ndarray
    se: np.ndarray  # NaN if the method gave none
    rows: float  # fitted, over all its fits. NaN if it has its own solver and does not say.
    passes: int
    result: Estimate  # as the method gave it
    labels: float = np.nan  # paid for, or NaN if labels are free
    rows_held: float = np.nan  # the fitted rows, and any further candidates
    gradients: int = 0  # how often it asked for the total gradient


def run_method(
    context: Context, method: AnyMethod, n: int, k: int, refine: int, rng: np.random.Generator
) -> Outcome:
    """Run any method, with standard errors for the context's target."""
    context = context.derive()
    result, usage = context._metered(_estimate, context, Request(method, n, k, refine), rng)
    model = context.problem.model
    theta = coefficients("an Estimate's theta", result.theta, model)
    if not np.isfinite(theta).all():
        raise FitError("the estimate is not finite")
    se = _checked_se(result, model)
    _check_interval(result, model)
    if result.sample is not None:
        for note in result.sample.draw.notes:
            warnings.warn(note, stacklevel=1)

    final_rows = None if result.subsample is None else np.asarray(result.subsample.indices)
    rows = _count_rows(context, result, usage, final_rows)
    passes = usage.count_passes(context.N) if result.passes is None else result.passes
    return Outcome(
        theta=theta,
        se=se,
        rows=rows,
        passes=whole_number("an Estimate's passes", passes, minimum=0),
        result=result,
        labels=usage.count_labels() if context.paid else np.nan,
        rows_held=rows + usage.count_rows_not_fitted(context.N, final_rows),
        gradients=len(usage.gradients),
    )


def _count_rows(
    context: Context, result: Estimate, usage: Usage, final_rows: np.ndarray | None
) -> float:
    """All rows that were fitted, or NaN if the method has its own solver and does not say."""
    counted = usage.count_rows(context.n0, final_rows)
    if result.rows is not None:
        return max(whole_number("an Estimate's rows", result.rows), counted)
    return counted if final_rows is not None or usage.samples else np.nan


def _checked_se(estimate: Estimate, model: BoundModel) -> np.ndarray:
    """An estimate's standard errors as an array, which is all NaN if the method gave none."""
    if estimate.se is None:
        return np.full(len(model.names), np.nan)
    se = coefficients("an Estimate's se", estimate.se, model)
    if (se < 0).any():
        raise InputError("an Estimate's se cannot be negative")
    return se


def _check_interval(estimate: Estimate, model: BoundModel) -> None:
    """Refuse intervals of the wrong shape or order. An end may be infinite or NaN."""
    if estimate.interval is None:
        return
    if not np.iterable(estimate.interval) or len(estimate.interval) != 2:
        raise InputError("an Estimate's interval must be a pair: (lower ends, upper ends)")
    lower = coefficients("the lower end of an Estimate's interval", estimate.interval[0], model)
    upper = coefficients("the upper end of an Estimate's interval", estimate.interval[1], model)
    if (lower > upper).any():
        raise InputError("an Estimate's interval has a lower end above its upper end")


def _estimate(context: Context, request: Request, rng: np.random.Generator) -> Estimate:
    """The method's own estimate, or the fit of the rows that it chose, refined if asked."""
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
    if route is EXACT:  # Unlike `fit`, a study drops no column: with no unique fit, it fails.
        return (context._full_fit or full_fit(problem))._about(context.target)
    returned = request.sampler(context, request.n, request.k, rng)
    if isinstance(returned, Subsample):
        size = np.size(returned.indices)
        if 0 < size < problem.n_coefficients and not problem.effective_ridge:
            raise FitError(f"{size} rows are too few for {problem.n_coefficients} coefficients")
        return route.fit(context, replace(request, sampler=lambda *_: returned), rng).estimate
    if not isinstance(returned, Estimate):
        raise InputError(
            f"a sampler must return a Subsample or an Estimate, not {type(returned).__name__}"
        )
    if request.refine:
        raise InputError("a method that returns its own Estimate cannot be refined")
    return returned
