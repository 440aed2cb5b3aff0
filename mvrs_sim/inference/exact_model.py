"""The exact fit of a `Model`, and for Cox's and Weibull's what the table leaves undetermined.

The two survival models have the same trouble as a Poisson regression of the events on the same
columns: a column may be aliased, and the hazard of a level with no events runs to 0. So that
regression is screened and fitted, and what it sets aside is set aside here too.
"""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from mvrs_sim.contract.covariance import Covariance
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.errors import FitError
from mvrs_sim.inference.exact import Fitted, screened_fit
from mvrs_sim.inference.screening import Start, Unidentified
from mvrs_sim.models.general.exact import solve_on_all_rows
from mvrs_sim.models.general.objective import GeneralRegression
from mvrs_sim.models.general.survival_regression import SurvivalRegression
from mvrs_sim.models.linalg import cholesky, listed
from mvrs_sim.models.losses import Poisson
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.rows import ArrayRows, Batch

ALIASED = 1e-11  # the share of a column's variance in the risk sets that earlier ones leave


def screened_model_fit(problem: Problem, start: Start | None = None) -> Fitted:
    """Fit all that the table determines. A `start` replaces the subsample that is fitted first."""
    model = cast(GeneralRegression, problem.model)
    unidentified = None
    notes: tuple[str, ...] = ()
    if isinstance(model, SurvivalRegression):
        model, unidentified, notes = _screened(problem, model)
    solution = solve_on_all_rows(model, problem.rows, start)
    covariance = Covariance.of_all_rows(model, solution, problem.N)
    return Fitted(Estimate._of(covariance, "population", rows=problem.N), unidentified, notes)


def _screened(
    problem: Problem, model: SurvivalRegression
) -> tuple[SurvivalRegression, Unidentified | None, tuple[str, ...]]:
    """The model without what is undetermined, a record of that, and notes on it."""
    model.require_events(model.reference.y)
    found, notes = _screen_events(problem, model)
    if found is not None:
        has_rows_aside = found.aside is not None or bool(found.cells.directions)
        kept = found.kept if has_rows_aside else None
        model = replace(model, dropped=found.dropped[1:], kept=kept)

    if model.reference.y.shape[1] > 2:
        constant = _constant_in_risk_sets(model)
        if constant.any():
            model = replace(model, dropped=model.dropped | constant)
            names = listed([model.columns[j] for j in np.flatnonzero(constant).tolist()])
            notes += (
                "NaN, as the stratum or the time determines the column, perhaps with earlier "
                f"columns: {names}. The other coefficients are those of the model without it.",
            )

    if not model.dropped.any():
        return model, None, notes
    if found is None:
        no_directions = sparse.csc_array((1 + len(model.columns), 0))
        return model, Unidentified(no_directions, model.is_dropped, None), notes
    return model, replace(found, dropped=model.is_dropped), notes


def _screen_events(
    problem: Problem, model: SurvivalRegression
) -> tuple[Unidentified | None, tuple[str, ...]]:
    """What the Poisson regression leaves open, with its intercept first, and its notes."""
    table = model.reference
    events = model.family.classes_of(table.y).astype(float)
    rows = ArrayRows(Batch(table.X, events, weight=table.weight), model.columns)
    try:
        _, unidentified, notes = screened_fit(Problem(rows, Poisson(), frequency=model.frequency))
    except FitError:  # The model's own solver will say what is wrong, if anything is.
        return None, ()
    finally:
        problem.rows.passes += rows.passes
    return unidentified, tuple(map(_in_terms_of_events, notes))


def _in_terms_of_events(note: str) -> str:
    """Reword a note on the Poisson regression, whose y and intercept the user knows nothing of."""
    note = note.replace("y is always 0", "no event occurs")
    return note.replace(", or only events,", "").replace("that 'Intercept', ", "that ")


def _constant_in_risk_sets(model: SurvivalRegression) -> np.ndarray:
    """Mark each column that earlier ones explain among the rows that Cox's model compares."""
    hessian = model.reference_rows.hessian(np.zeros(len(model.names)))
    if cholesky(hessian + model.ridge, ALIASED):
        return np.zeros(len(hessian), bool)
    is_used = np.zeros(len(hessian), bool)
    for j in np.flatnonzero(~model.dropped):
        is_used[j] = True
        is_used[j] = cholesky(hessian[np.ix_(is_used, is_used)], ALIASED) is not None
    return ~is_used & ~model.dropped
