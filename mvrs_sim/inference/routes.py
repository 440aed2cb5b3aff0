"""The ways from a sampler to an estimate, and the one function that chooses among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal

import numpy as np

from mvrs_sim.contract.context import Context
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.contract.traits import traits
from mvrs_sim.errors import FitError, InputError
from mvrs_sim.inference.exact import Fitted, can_eliminate, screened_fit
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
    ANY_FORM = "a model with no linear predictor cannot be refined from a subsample"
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
        return self.sampler(context, self.n, self.k, rng)


@dataclass(frozen=True)
class Route:
    fit: Callable[[Context, Request, np.random.Generator], Fitted]
    supports: frozenset[Need]


def choose_route(
    context: Context, request: Request, needs: Sequence[Need] = ()
) -> tuple[Route, tuple[str, ...]]:
    """The route that was asked for, or the exact one with a note that says why."""
    if traits(request.sampler).is_exact:
        route = EXACT
    else:
        route = {"auto": FINISHED, 0: SUBSAMPLED}.get(request.refine, REFINED)
    if unmet := [
        need for need in (*needs, *needs_of(context.problem)) if need not in route.supports
    ]:
        if route is FINISHED:
            return EXACT, (f"{unmet[0].value.capitalize()}, so all rows were fitted.",)
        unrefined = "set refine=0, or " * (unmet[0] in SUBSAMPLED.supports)
        raise InputError(f'{unmet[0].value}: {unrefined}use sampler="full"')
    if route is FINISHED and not request.chose_n and context.n0 + request.n > context.N / 4:
        return EXACT, ("The table is too small for subsampling to pay, so all rows were fitted.",)
    return route, ()


def needs_of_model(loss: Loss | Model) -> list[Need]:
    family = family_of(loss)
    if not family.has_linear_predictor:
        return [Need.ANY_FORM]
    return [] if family.is_smooth else [Need.KINK]


def needs_of(problem: Problem) -> list[Need]:
    needs = needs_of_model(problem.loss)
    if (P := problem.n_coefficients) > MAX_DENSE and not isinstance(
        problem.example_rows.X, np.ndarray
    ):
        if not can_eliminate(problem):
            raise InputError(
                f"{P:,} coefficients are more than the {MAX_DENSE:,} that can be fitted. Only a "
                "formula may have one larger category, and not for softmax"
            )
        needs.append(Need.LONG_TERM)
    return needs


def _exact(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    return screened_fit(context.problem)


def _subsampled(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    return Fitted(fit_subsample(context, request.draw(context, rng)))


def _refined(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    return Fitted(refined(context, request.draw(context, rng), int(request.refine)))


def _finished(context: Context, request: Request, rng: np.random.Generator) -> Fitted:
    """The exact fit, with the sampler's rows in the place of the uniform ones that start it."""
    try:
        draw = prepare(context, request.draw(context, rng))
    except FitError as error:
        fitted = screened_fit(context.problem)
        note = f"No subsample could be drawn ({error}), so all rows were fitted."
        return fitted._replace(notes=(note, *fitted.notes))
    start = Start(draw.rows_in(context.problem.rows), draw.subsample.weights)
    estimate, unidentified, notes = screened_fit(context.problem, start)
    return Fitted(replace(estimate, subsample=draw.subsample), unidentified, notes)


EXACT = Route(_exact, frozenset(Need))
FINISHED = Route(_finished, frozenset({Need.ALL_ROWS}))
REFINED = Route(_refined, frozenset())
SUBSAMPLED = Route(_subsampled, frozenset({Need.KINK, Need.ANY_FORM}))
