"""`fit`: a model on a large table, from arrays.

`fit` checks the arrays and wraps them as `Rows`. `fit_rows`, which `fit_formula` calls too, then
chooses the route to an estimate, follows it, and makes a `Fit` of the result.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mvrs_sim.api.notes import caveats
from mvrs_sim.api.options import (
    ChosenSampler,
    Focus,
    Seed,
    check_ridge,
    choose_mixing,
    choose_sampler,
    make_context,
    make_request,
    random_streams,
)
from mvrs_sim.api.result import Fit
from mvrs_sim.contract.context import Probabilities, checked_masses
from mvrs_sim.contract.traits import check_suits
from mvrs_sim.errors import FitError, InputError, MvrsError, SingularError, whole_number
from mvrs_sim.inference.clusters import Clusters, clusters_of_rows
from mvrs_sim.inference.routes import REFINED, SUBSAMPLED, Need, Route, choose_route
from mvrs_sim.inference.standard_errors import StandardErrors
from mvrs_sim.io import arrays
from mvrs_sim.models import Loss
from mvrs_sim.models.families import family_of
from mvrs_sim.models.general import Model, checked_response, get_model
from mvrs_sim.models.problem import Problem, default_columns
from mvrs_sim.models.rows import ArrayRows, Batch, Rows
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.sampling.sampler import AnySampler


def fit(
    X: ArrayLike,
    y: ArrayLike,
    model: str | Loss | Model = "logistic",
    *,
    sampler: str | AnySampler | None = None,
    n: int | None = None,
    k: int | None = None,
    n0: int | None = None,
    refine: int | str = "auto",
    seed: Seed = None,
    offset: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    freq_weight: ArrayLike | None = None,
    ridge: float | None = None,
    intercept: bool = True,
    probabilities: Probabilities | ArrayLike | None = None,
    draw: str | None = None,
    mixing: float | None = None,
    focus: Focus | None = None,
    threads: int = 1,
    cov_type: str = "HC0",
    cluster: ArrayLike | None = None,
) -> Fit:
    """Fit a model to a large table.

    The defaults give the exact fit of all rows. `refine=0` gives the paper's estimator.

    Parameters
    ----------
    X : (N, d) numbers or a SciPy sparse matrix, with no column of ones. Float32 and float64
        arrays are not copied.
    y : (N,). 0/1 for "logistic" and "probit", or proportions if there are weights; 0/1 or ±1 for
        "svm"; any labels for "softmax". For "cox" and "weibull", (N, 2): the time, and 1 for an
        event or 0 if it is censored.
    model : "logistic", "probit", "linear", "poisson", "gamma", "softmax", "svm", "cox",
        "weibull", a `Loss` such as `Quantile(0.9)` or `Tweedie(1.5)`, or a `Model`.
    sampler : "full", one of the paper's "unif", "opt", "mvrs_u", "mvrs_o", "omvrs_u" and
        "omvrs_o", "walk", any other built-in method that returns rows, a `Sampler`, or your own
        function. It is "mvrs_o" if you set `refine`, `k` or `focus`, "balanced" if you set another
        option of the sampling, and otherwise "full".
    n, k, n0 : the subsample's size, its number of strata and the pilot's size. k is 10, and the
        sizes grow with N and the number of coefficients, from 10,000 and 2,000.
    refine : the number of further passes that correct the estimate with the full gradient.
        "auto" goes on to the exact fit, and so needs the subsample only as a start.
    seed : an integer or a NumPy generator. It repeats the result, on any number of threads.
    offset : (N,), added to the linear predictor. Softmax takes none.
    sample_weight : (N,) survey or exposure weights. Their scale does not matter.
    freq_weight : (N,), how many observations each row stands for. A weight of 0 drops its row.
    ridge : λ in the penalty (λ/2)‖slopes‖² on the mean loss. 0.1 for "svm", otherwise 0.
    intercept : whether to fit one. It comes first in `params`.
    probabilities : "uniform", "optimal", "l_optimal", "leverage", "balanced" or N numbers, in
        place of the sampler's own.
    draw : "replacement"; "poisson", for each row on its own and about n in all; or "walk".
    mixing : the share of uniform probability mixed in. 0.3 with refine="auto", 0.1 for "svm",
        otherwise 0.
    focus : names or positions in `params`, at which probabilities and strata aim.
    threads : for the passes over X.
    cov_type : "HC0" for standard errors that are robust to a wrong model, "HC1" for those with a
        correction for the degrees of freedom, or "nonrobust" for those of R's `glm`.
    cluster : (N,) labels. Rows with the same label need not be independent.

    Returns
    -------
    Fit : the coefficients, their robust standard errors, and notes on what was done.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100_000, 2))
    >>> y = rng.logistic(size=100_000) < 1 + X @ [0.5, 2.0]
    >>> fit(X, y, "logistic").params.round(1).tolist()
    [1.0, 0.5, 2.0]
    """
    family = family_of(model)
    loss = family.loss
    weights = {"sample_weight": sample_weight, "freq_weight": freq_weight}
    arrays.check_aligned(X=X, y=y, offset=offset, probabilities=probabilities, **weights)
    matrix, columns = arrays.as_matrix(X)
    N = len(matrix)
    if N == 0:
        raise InputError("X has no rows")
    weight = arrays.as_weight(N, **weights)
    kept = None  # the rows with a positive weight, if some have none
    if weight is not None and not weight.all():
        kept = np.flatnonzero(weight)

    classes = None
    if family.takes_several_responses:
        response = checked_response(loss, y, N)
        arrays.check_finite(matrix if kept is None else matrix[kept], columns, kept)
    else:
        response, classes = arrays.as_response(y, loss, N, weight)
    importance = None
    if not (probabilities is None or isinstance(probabilities, str) or callable(probabilities)):
        masses = arrays.as_column(probabilities, "probabilities", N)
        importance = checked_masses(masses, N, choose_mixing(mixing, refine, loss))
        probabilities = "supplied"
    offsets = None if offset is None else arrays.as_column(offset, "offset", N)
    batch = Batch(matrix, response, offsets, importance, weight)
    if kept is not None:
        batch = batch[kept]
    rows = ArrayRows(batch, columns or default_columns(matrix), whole_number("threads", threads))
    arrays.check_aligned(X=X, y=y, cluster=cluster)
    clusters = clusters_of_rows(rows, arrays.as_clusters(cluster, N, kept))

    options: dict[str, Any] = {"n": n, "k": k, "n0": n0}
    options |= {"refine": refine, "mixing": mixing, "focus": focus}
    chosen = choose_sampler(sampler, probabilities=probabilities, draw=draw, **options)
    # X is searched for NaN only if the fit fails or makes no pass, as any pass would notice one.
    try:
        result = fit_rows(
            rows,
            loss,
            chosen,
            intercept=intercept,
            classes=classes,
            frequency=freq_weight is not None,
            seed=seed,
            ridge=ridge,
            cov_type=cov_type,
            clusters=clusters,
            **options,
        )
    except MvrsError:
        arrays.check_finite(batch.X, columns, kept)
        raise
    if not result.passes:
        arrays.check_finite(batch.X, columns, kept)
    return replace(
        result,
        n_dropped=N - len(batch),
        _has_offset=offset is not None,
        _has_names=columns is not None,
        _kept=kept,
    )


def fit_rows(
    rows: Rows,
    model: str | Loss | Model,
    chosen: ChosenSampler,
    *,
    intercept: bool = True,
    classes: Sequence[Any] | None = None,
    frequency: bool = False,
    start: Batch | None = None,
    n: int | None = None,
    k: int | None = None,
    n0: int | None = None,
    refine: int | str = "auto",
    seed: Seed = None,
    ridge: float | None = None,
    mixing: float | None = None,
    focus: Focus | None = None,
    cov_type: str = "HC0",
    clusters: Clusters | None = None,
) -> Fit:
    """As `fit`, for a table anywhere whose y is valid and coded by position in `classes`.

    `frequency` says that the rows' weights are counts. `start` is a uniform sample of the rows, if
    one is at hand, which saves the exact fit a read.
    """
    check_ridge(ridge)
    loss = get_model(model)
    problem = Problem(rows, loss, ridge, bool(intercept), classes, frequency, start)
    request = make_request(problem, chosen.sampler, n, k, refine)
    check_suits(chosen.label, chosen.sampler, loss, ridge)
    pilot_rng, rng = random_streams(seed)
    context = make_context(problem, request, n0, mixing, focus, pilot_rng)
    errors = StandardErrors(cov_type, clusters)
    errors.check(problem)
    needs = [Need.ALL_ROWS] if errors.need_all_rows else []
    route, reasons = choose_route(context, request, needs)
    problem.check_loss()
    with one_blas_thread():
        try:
            estimate, unidentified, notes = route.fit(context, request, rng)
        except FitError as error:
            raise _with_advice(error, problem, route) from None
        pilot = context.pilot_if_drawn
        notes = (*reasons, *(pilot.notes if pilot else ()), *notes, *caveats(estimate, problem.N))
        return Fit._of(estimate, unidentified, context.problem, chosen.label, notes, errors)


def _with_advice(error: FitError, problem: Problem, route: Route) -> FitError:
    """The same error, with what the user can do about it."""
    advice = []
    if route in (SUBSAMPLED, REFINED):
        advice += [
            'If the sample is at fault and not the table, raise n0 and n, or use refine="auto"'
        ]
    if isinstance(error, SingularError) and problem.model.penalty:
        advice += ["The ridge is too small for their scale: standardise them, or raise it"]
    elif isinstance(error, SingularError) and problem.family.has_linear_predictor:
        advice += [
            "Drop one of them or set a ridge. An intercept needs no column of ones, and powers of "
            "a column such as a year need it centred first"
        ]
    return type(error)(". ".join([str(error), *advice]))
