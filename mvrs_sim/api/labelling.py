"""`choose_labels` and `fit_labels`: spend a budget of labels on a table that has predictions.

Both read the table with the predictions in the place of the unknown response, and then run the
steps of methods/recalibrated.py. Nothing is stored between them: the chosen rows, with their
positions and weights, are the whole plan. label_sheet.py checks them when they come back.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.context import capture_context

from mvrs_sim.api.condensed_record import WEIGHT
from mvrs_sim.api.fit_formula import FormulaFit
from mvrs_sim.api.label_sheet import ROW, LabelSheet
from mvrs_sim.api.options import Seed, random_streams
from mvrs_sim.api.result import Fit
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.data.surrogate import check_surrogate
from mvrs_sim.errors import InputError, sample_size, unknown_name
from mvrs_sim.formula.apply import apply_formula, load_whole
from mvrs_sim.formula.parse import check_columns
from mvrs_sim.formula.response import ResponseNotNumeric
from mvrs_sim.formula.rows import FormulaRows
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import READ_OPTIONS, ReadOptions
from mvrs_sim.io.source import Source
from mvrs_sim.io.whole_rows import whole_rows
from mvrs_sim.methods.recalibrated import (
    MODELS,
    draw_distinct,
    label_probabilities,
    recalibrated_fit,
)
from mvrs_sim.models import Loss, get_loss
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.threads import one_blas_thread

_OTHER_COLUMNS = re.compile(r"(?<![\w.`)\]])\.(?![\w.`])")  # a formula's dot


def choose_labels(
    formula: str,
    data: Any,
    model: str | Loss = "logistic",
    *,
    surrogate: str,
    n: int,
    seed: Seed = None,
    **read_options: Any,
) -> pd.DataFrame:
    """Choose the n rows of a table that are to be labelled. `fit_labels` takes them back.

    Rows are drawn at random, more often where a label would tell most about the coefficients.

    Parameters
    ----------
    formula : the model that will be fitted, such as "spam ~ length + C(source)", or "spam ~ 1" for
        a share or a mean. The table need not have the response, which is ignored if it does.
    data : a pandas, Polars or Arrow table, or the path of a file, as in `fit_formula`. Rows that
        lack a covariate or a prediction are left out.
    model : "logistic" or "linear".
    surrogate : the column that predicts the response. For the logistic model it is a probability,
        or a class as 0 or 1. It must not have been fitted to the labels that will be bought.
    n : the number of labels.
    seed : repeats the choice.
    read_options : for a text file, as in `fit_formula`.

    Returns
    -------
    DataFrame : n distinct rows in random order, with all of the table's columns; `mvrs_row`, the
        row's position in the table from 0; and `mvrs_weight`, how many rows it stands for.

    Examples
    --------
    >>> table = pd.DataFrame({"p": np.linspace(0, 1, 5000)})
    >>> chosen = choose_labels("spam ~ 1", table, surrogate="p", n=200, seed=0)
    >>> chosen.shape, list(chosen.columns)
    ((200, 3), ['p', 'mvrs_row', 'mvrs_weight'])
    """
    return rows_to_label(formula, data, model, surrogate, n, seed, read_options, capture_context(1))


def rows_to_label(
    formula: str,
    data: Any,
    model: str | Loss,
    surrogate: str,
    n: int,
    seed: Seed,
    read_options: Mapping[str, Any],
    context: Mapping[str, Any] | None = None,
    keep_text: bool = False,
) -> pd.DataFrame:
    """As `choose_labels`. With `keep_text`, a text file's other columns stay as written."""
    rng = random_streams(seed)[1]
    with _opened(formula, data, model, surrogate, read_options, context) as (problem, rows, _):
        for name in (ROW, WEIGHT):
            if name in rows.source.names:
                raise InputError(f"the table has a column {name!r} already. Rename it")
        size = sample_size("n", n, problem.n_coefficients, problem.N, "this table")
        _check_enough(size, problem)
        probabilities = label_probabilities(problem, problem.rows.whole().y)
        sample = draw_distinct(probabilities, size, rng)
        positions = rows.index.original(sample.indices)
        chosen = whole_rows(rows.source, rows.encoder.formula.uses, positions, keep_text)
    chosen = chosen.assign(**{ROW: positions, WEIGHT: sample.weights})
    # In random order, so that if the labelling stops early, the rest are missing at random.
    return chosen.iloc[rng.permutation(size)]


def fit_labels(
    formula: str,
    data: Any,
    labelled: Any,
    model: str | Loss = "logistic",
    *,
    surrogate: str,
    **read_options: Any,
) -> FormulaFit:
    """Fit a model to a whole table, from its predictions and the labels of some chosen rows.

    The predictions are recalibrated on the labels, so poor ones cost little and cause no bias.

    Parameters
    ----------
    formula, data, model, surrogate, read_options : as in `choose_labels`. The formula may differ
        from the one that chose the rows, but the table's rows must be the same, in the same order.
    labelled : the rows from `choose_labels` in any order, with the response filled in, as a table
        or the path of a file. Leave the response empty where no label arrived. For the logistic
        model the labels may be any two values, and the later one is the positive.

    Returns
    -------
    FormulaFit : its standard errors are about the true coefficients, and `cov_params("full")` is
        about the fit with every label known. `indices` and `weights` give the labelled rows.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"p": rng.beta(0.1, 0.3, 50_000)})
    >>> chosen = choose_labels("spam ~ 1", table, surrogate="p", n=1000, seed=0)
    >>> chosen["spam"] = rng.random(1000) < chosen["p"]
    >>> fit = fit_labels("spam ~ 1", table, chosen, surrogate="p")
    >>> share = fit.predict_interval(table[:1]).iloc[0]
    >>> bool(0.2 < share["lower"] < share["upper"] < 0.3)
    True
    """
    context = capture_context(1)
    with _opened(formula, data, model, surrogate, read_options, context) as (problem, rows, notes):
        sheet = LabelSheet.read(labelled, rows)
        labels, classes = sheet.labels(_sides(formula)[0], problem.loss, context)
        sample, labels, missing_notes = _arrived(sheet, labels, problem)
        predictions = problem.rows.whole().y
        fitted = recalibrated_fit(problem, predictions, sample, labels, "population")
        all_notes = (*notes, *sheet.notes, *missing_notes, *fitted.notes)
        fit = Fit._of(fitted.estimate, fitted.unidentified, problem, "recalibrated", all_notes)

    values = {field.name: getattr(fit, field.name) for field in fields(fit)}
    values |= {"classes": classes, "n_dropped": rows.index.n_dropped}
    return FormulaFit(**values, _encoder=rows.encoder, _index=rows.index, _offset_was_array=False)


def _arrived(
    sheet: LabelSheet, labels: np.ndarray, problem: Problem
) -> tuple[Subsample, np.ndarray, list[str]]:
    """The rows that have a label, weighted up to stand for those without; their labels; notes."""
    arrived = ~np.isnan(labels)
    _check_enough(int(arrived.sum()), problem)
    notes = []
    if not arrived.all():
        notes.append(
            f"{(~arrived).sum():,} of {len(arrived):,} chosen rows have no label. The others were "
            "weighted up, which assumes that whether a label arrived is unrelated to its value."
        )
    # The draw makes the weights add up to N, to within a few rows.
    total = sheet.weights.sum()
    if abs(total - problem.N) > 3 * sheet.weights.max() + np.linalg.norm(sheet.weights) / 10:
        notes.append(
            f"The chosen rows stand for {total:,.0f} rows, but the table has {problem.N:,}. Their "
            "weights were rescaled, which assumes that any rows removed from them, or added to "
            "the table, are like the rest."
        )
    weights = sheet.weights[arrived]
    if notes:
        weights = weights * problem.N / weights.sum()
    return Subsample(sheet.indices[arrived], weights), labels[arrived], notes


def _check_enough(n_labels: int, problem: Problem) -> None:
    """The recalibration has a coefficient for the surrogate too, and needs a label to spare."""
    if n_labels < problem.n_coefficients + 2:
        raise InputError(
            f"{n_labels} labels are too few for {problem.n_coefficients} coefficient(s) and the "
            "surrogate"
        )


@contextmanager
def _opened(
    formula: str,
    data: Any,
    model: str | Loss,
    surrogate: str,
    read_options: Mapping[str, Any],
    context: Mapping[str, Any] | None,
) -> Iterator[tuple[Problem, FormulaRows, list[str]]]:
    """Give the model on the table with the surrogate as its y, the open table, and notes."""
    loss = get_loss(model)
    if loss.name not in MODELS:
        raise InputError(f"labels are for the {' or '.join(MODELS)} model, not {loss.name}")
    if not isinstance(surrogate, str):
        raise InputError(f"surrogate must name a column, and not be a {type(surrogate).__name__}")
    for name in read_options:
        if name not in READ_OPTIONS:
            raise unknown_name("option", name, READ_OPTIONS)
    reading = ReadOptions(**read_options)
    with open_source(data, reading, f"{formula} `{surrogate}`") as source, one_blas_thread():
        if source.remote:
            raise InputError("labels need a table in memory or a file, and not a Dask frame")
        imputed = _with_surrogate_as_response(formula, surrogate, source)
        try:
            rows, notes = apply_formula(source, imputed, "linear", context=context)
        except ResponseNotNumeric:
            raise InputError(
                f"the surrogate {surrogate} must hold numbers, such as probabilities or 0 and 1"
            ) from None
        response = _sides(formula)[0].strip("`")
        if any(response in factor.columns for factor in rows.encoder.formula.factors):
            raise InputError(f"{response} is on both sides of the ~. Leave it out on the right")
        table = load_whole(rows, "choosing or fitting labels")
        check_surrogate(table.whole().y, loss.limits, partial(_place, rows))
        yield Problem(table, loss, intercept=rows.encoder.formula.intercept), rows, notes


def _place(rows: FormulaRows, index: int) -> str:
    """Where the user will find this one of the complete rows."""
    return rows.source.place(int(rows.index.original(np.array([index]))[0]))


def _with_surrogate_as_response(formula: str, surrogate: str, source: Source) -> str:
    """The formula with the surrogate on the left, and with a dot that leaves out the response."""
    left, right = _sides(formula)
    check_columns([surrogate], source.names)
    response = left.strip("`")
    if response == surrogate:
        raise InputError(f"{surrogate} is the surrogate. The labels need a column of their own")
    if _OTHER_COLUMNS.search(right):
        if "(" in left:
            raise InputError(f"with a response such as {left}, name the covariates in place of '.'")
        if response in source.names:
            right += f" - `{response}`"
    return f"I(`{surrogate}`) ~ {right}"


def _sides(formula: str) -> tuple[str, str]:
    """The text of a formula's response, and the text of its terms."""
    if not isinstance(formula, str):
        raise InputError(f"the formula comes first and is text, not {type(formula).__name__}")
    left, tilde, right = formula.partition("~")
    if not (tilde and left.strip()):
        raise InputError("the formula must have the form `response ~ terms`")
    return left.strip(), right.strip() or "1"
