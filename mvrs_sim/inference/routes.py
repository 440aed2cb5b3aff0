"""The ways from a sampler to an estimate, and the one function that chooses among them.

EXACT        fits all rows, and calls no sampler
SUBSAMPLED   fits the sampler's rows, which is the paper's estimator
REFINED      corrects that fit a given number of times with the gradient of all rows
FINISHED     goes on from the sampler's rows to the fit of all rows
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.subsample import Subsample, checked
from mvrs_sim.contract.traits import traits
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.inference.exact import Fitted, can_eliminate, screened_fit
from mvrs_sim.inference.exact_model import screened_model_fit
from mvrs_sim.inference.refine import prepare, refined
from mvrs_sim.inference.screening import Start
from mvrs_sim.models import Loss
from mvrs_sim.models.families import family_of
from mvrs_sim.models.general import Model
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.algorithm import fit_subsample
from mvrs_sim.sampling.sampler import AnySampler

MAX_DENSE = 5000  # coefficients of a coded table for which a P × P Hessian is formed


class Need(Enum):
    """What a fit may ask of its route. Each value is what to say if a route lacks it."""

    KINK = "a quantile cannot be refined from a subsample, as its gradient jumps"
    ALL_ROWS = "clustered and nonrobust standard errors need the fit of all rows"
    LONG_TERM = f"a subsample cannot determine more than {MAX_DENSE:,} coefficients"


@dataclass(frozen=True)
class Request:
    """A sampler with its sizes. `chose_n` is False if n is only a default."""

    sampler: AnySampler
    n: int
    k: int
    refine: int | Literal["auto"]
    chose_n: bool = True

    def draw(self, context: Context, rng: np.random.Generator) -> Subsample:
        return checked(self.sampler(context, self.n, self.k, rng), context.N)


@dataclass(frozen=True)
class Route:
    """A way to `fit`, and the needs that it `supports`."""

    fit: Callable[[Context, Request, np.random.Generator], Fitted]
    supports: frozenset[Need]


def choose_route(
    context: Context, request: Request, needs: Sequence[Need] = ()
) -> tuple[Route, tuple[str, ...]]:
    """The route that was asked for, or the exact one with a note that says why."""
    route = _requested_route(request)
    unmet = [need for need in (*needs, *needs_of(context.problem)) if need not in route.supports]
    if unmet:
        reason = unmet[0].value
        if route is FINISHED:
            return EXACT, (f"{reason.capitalize()}, so all rows were fitted.",)
        if unmet[0] in SUBSAMPLED.supports:
            raise InputError(f'{reason}: set refine=0, or use sampler="full"')
        raise InputError(f'{reason}: use sampler="full"')
    if route is FINISHED and not request.chose_n and context.n0 + request.n > context.N / 4:
        return EXACT, ("The table is too small for subsampling to pay, so all rows were fitted.",)
    return route, ()


def _requested_route(request: Request) -> Route:
    if traits(request.sampler).is_exact:
        return EXACT
    if request.refine == "auto":
        return FINISHED
    return REFINED if request.refine else SUBSAMPLED


def needs_of_model(loss: Loss | Model) -> list[Need]:
    """What a model asks of a route, whatever the table."""
    return [] if family_of(loss).is_smooth else [Need.KINK]


def needs_of(problem: Problem) -> list[Need]:
    """What a model and its table ask of a route. A table that no route can fit is refused."""
    needs = needs_of_model(problem.loss)
    P = problem.n_coefficients
    if P > MAX_DENSE and not isinstance(problem.example_rows.X, np.ndarray):
        if not can_eliminate(problem):
            raise InputError(
                f"{P:,} coefficients are more than the {MAX_DENSE:,} that can be fitted. Only a "
                "formula may have one larger category, and not for softmax"
            )
        needs.append(Need.LONG_TERM)
    return needs


def fit_all_rows(problem: Problem, start: Start | None = None) -> Fitted:
    """The exact fit of all that the table determines, from the weighted sample `start` if any."""
    if problem.family.has_linear_predictor:
        return screened_fit(problem, start)
    return screened_model_fit(problem, start)


def _exact(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    return fit_all_rows(context.problem)


def _subsampled(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    return Fitted(fit_subsample(context, request.draw(context, rng)))


def _refined(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    return Fitted(refined(context, request.draw(context, rng), int(request.refine)))


def _finished(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    """The exact fit, with the sampler's rows in the place of the uniform ones that start it."""
    try:
        draw = prepare(context, request.draw(context, rng))
    except FitError as error:
        fitted = fit_all_rows(context.problem)
        note = f"No subsample could be drawn ({error}), so all rows were fitted."
        return fitted._replace(notes=(note, *fitted.notes))
    start = Start(draw.rows_in(context.problem.rows), draw.subsample.weights)
    estimate, unidentified, notes = fit_all_rows(context.problem, start)
    return Fitted(replace(estimate, subsample=draw.subsample), unidentified, notes)


EXACT = Route(_exact, frozenset(Need))
FINISHED = Route(_finished, frozenset({Need.ALL_ROWS}))
REFINED = Route(_refined, frozenset())
SUBSAMPLED = Route(_subsampled, frozenset({Need.KINK}))
