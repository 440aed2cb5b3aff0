"""`fit`: a model on a large table, from a subsample."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.api.notes import caveats
from mvrs_sim.api.options import (
    Focus,
    Plan,
    Seed,
    check_ridge,
    choose_mixing,
    choose_sampler,
    make_plan,
    random_streams,
)
from mvrs_sim.api.result import Fit
from mvrs_sim.errors import FitError, InputError, MvrsError, SingularError, whole_number
from mvrs_sim.inference.default import automatic_estimate
from mvrs_sim.inference.estimate import MEstimate
from mvrs_sim.inference.exact import full, full_fit
from mvrs_sim.inference.subsampled import estimate
from mvrs_sim.io import arrays
from mvrs_sim.models import Loss, get_loss
from mvrs_sim.models.problem import Problem, default_columns
from mvrs_sim.models.rows import ArrayRows, Batch, Rows
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.sampling.context import Context, Probabilities, checked_masses
from mvrs_sim.sampling.sampler import AnySampler


def fit(
    X: ArrayLike,
    y: ArrayLike,
    model: str | Loss = "logistic",
    *,
    sampler: str | AnySampler | None = None,
    n: int | None = None,
    k: int | None = None,
    n0: int | None = None,
    refine: int | str = "auto",
    seed: Seed = None,
    offset: ArrayLike | None = None,
    ridge: float | None = None,
    intercept: bool = True,
    probabilities: Probabilities | ArrayLike | None = None,
    draw: str | None = None,
    mixing: float | None = None,
    focus: Focus | None = None,
    threads: int = 1,
) -> Fit:
    """Fit a model to a large table from a subsample of its rows.

    The defaults give the full-data fit to within a small part of its standard errors.
    `refine=0` gives the paper's estimator.

    Parameters
    ----------
    X : (N, d) numbers, with no column of ones. Float32 and float64 arrays are not copied.
    y : (N,). 0/1 for "logistic", 0/1 or ±1 for "svm", any labels for "softmax".
    model : "logistic", "linear", "poisson", "gamma", "softmax", "svm", or a `Loss`.
    sampler : "unif", "opt", "mvrs_u", "mvrs_o", "omvrs_u", "omvrs_o", "l_opt", "mvrs_l",
        "leverage", "balanced", "iboss", "full", or your own. By default "balanced", or "mvrs_o"
        if you set `refine`, `k` or `focus`.
    n, k, n0 : the subsample's size, its number of strata and the pilot's size.
    refine : the number of further passes that correct the estimate with the full gradient.
        "auto" makes as many as needed, and repairs a pilot or subsample that does not suffice.
    seed : repeats the result, on any number of threads.
    offset : (N,), added to the linear predictor.
    ridge : λ in the penalty (λ/2)‖slopes‖² on the mean loss. 0.1 for "svm", otherwise 0.
    intercept : whether to fit one. It comes first in `params`.
    probabilities : "uniform", "optimal", "l_optimal", "leverage" or N numbers, in place of the
        sampler's own.
    draw : "replacement" or "poisson".
    mixing : the share of uniform probability mixed in.
    focus : names or positions in `params`, at which probabilities and strata aim.
    threads : for the passes over X.
    """
    loss = get_loss(model)
    arrays.check_aligned(X=X, y=y, offset=offset, probabilities=probabilities)
    matrix, columns = arrays.as_matrix(X)
    N = len(matrix)
    if N == 0:
        raise InputError("X has no rows")
    response, classes = arrays.as_response(y, loss, N)
    importance = None
    if not (probabilities is None or isinstance(probabilities, str) or callable(probabilities)):
        masses, probabilities = arrays.as_column(probabilities, "probabilities", N), "supplied"
        importance = checked_masses(masses, N, choose_mixing(mixing, refine, loss))
    shift = None if offset is None else arrays.as_column(offset, "offset", N)
    batch = Batch(matrix, response, shift, importance)
    rows = ArrayRows(batch, columns or default_columns(matrix), whole_number("threads", threads))
    try:
        result = fit_rows(
            rows,
            loss,
            intercept=intercept,
            classes=classes,
            sampler=sampler,
            n=n,
            k=k,
            n0=n0,
            refine=refine,
            seed=seed,
            ridge=ridge,
            probabilities=probabilities,
            draw=draw,
            mixing=mixing,
            focus=focus,
        )
    except MvrsError:
        arrays.check_finite(matrix, columns)  # a pass notices a NaN, but not where it is
        raise
    if not result.passes:
        arrays.check_finite(matrix, columns)
    return replace(result, _has_offset=offset is not None, _has_names=columns is not None)


def fit_rows(
    rows: Rows,
    model: str | Loss,
    *,
    intercept: bool = True,
    classes: Sequence[Any] | None = None,
    sampler: str | AnySampler | None = None,
    n: int | None = None,
    k: int | None = None,
    n0: int | None = None,
    refine: int | str = "auto",
    seed: Seed = None,
    ridge: float | None = None,
    probabilities: Probabilities | None = None,
    draw: str | None = None,
    mixing: float | None = None,
    focus: Focus | None = None,
) -> Fit:
    """As `fit`, for a table anywhere whose y is valid and coded by position in `classes`."""
    check_ridge(ridge)
    loss = get_loss(model)
    problem = Problem(rows, loss, ridge, bool(intercept), classes)
    if sampler is None or sampler == "default":
        asks_for_strata = refine != "auto" or k is not None or focus is not None
        sampler = "mvrs_o" if asks_for_strata else "balanced"
    chosen = choose_sampler(sampler, probabilities, draw)
    plan = make_plan(problem, chosen, n, k, n0, refine, mixing, focus)
    problem.check_loss()
    with one_blas_thread():
        try:
            found, repairs = _run(problem, plan, *random_streams(seed))
        except SingularError as error:
            advice = (
                "Drop one of them or set a ridge. An intercept needs no column of ones, and "
                "powers of a column such as a year need it centred first"
            )
            if problem.model.penalty:
                advice = "The ridge is too small for their scale: standardise them, or raise it"
            raise SingularError(f"{error}. {advice}") from None
        label = sampler if isinstance(sampler, str) else getattr(sampler, "__name__", repr(sampler))
        notes = (*plan.notes, *repairs, *caveats(found, problem.N))
        return Fit._of(found, problem, label, notes)


def _run(
    problem: Problem, plan: Plan, pilot_rng: np.random.Generator, rng: np.random.Generator
) -> tuple[MEstimate, list[str]]:
    sampler, refine = plan.sampler, plan.refine
    if sampler is full:
        return full_fit(problem), []
    context = Context(
        problem,
        plan.n0,
        pilot_rng,
        plan.mixing,
        keep_gradient=refine != 0,
        focus=plan.focus,
        repair=refine == "auto",
    )
    if refine == "auto":
        return automatic_estimate(context, sampler, plan.n, plan.k, rng)
    try:
        return estimate(context, sampler, plan.n, plan.k, refine, rng), []
    except FitError as error:
        advice = 'If the sample is at fault and not the table, raise n0 and n, or use refine="auto"'
        raise type(error)(f"{error}. {advice}") from None
