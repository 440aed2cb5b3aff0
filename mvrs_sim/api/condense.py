"""`condense`: a few weighted rows of a table, on which a model has the whole table's likelihood.

All rows are fitted first, and sampling/coreset.py chooses rows and weights at that fit. This module
checks them by fitting them again, fetches their other columns, and words the warnings.
"""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic.utils.context import capture_context

from mvrs_sim.api.condensed_record import RECORD, WEIGHT, record_of
from mvrs_sim.api.fit import fit_rows
from mvrs_sim.api.fit_formula import SAMPLING_OPTIONS, FormulaFit, fitted
from mvrs_sim.api.options import Seed, choose_sampler, random_streams
from mvrs_sim.errors import FitError, InputError, unknown_name, whole_number
from mvrs_sim.formula.apply import apply_formula
from mvrs_sim.formula.expressions import one_column
from mvrs_sim.formula.learnt_values import with_learnt_values
from mvrs_sim.formula.parse import Formula
from mvrs_sim.formula.rows import Encoder, FormulaRows
from mvrs_sim.io.frames import FrameSource
from mvrs_sim.io.read_options import READ_OPTIONS
from mvrs_sim.io.source import table_changed
from mvrs_sim.io.whole_rows import whole_rows
from mvrs_sim.models import Loss
from mvrs_sim.models.families import family_of
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import ArrayRows, Batch
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.sampling.coreset import find_coreset
from mvrs_sim.sampling.expansion import Expansion, Target
from mvrs_sim.sampling.thinning import Coreset

DEFAULT_ROWS = 2000
OPTIONS = ("offset", "sample_weight", "freq_weight", "ridge", "threads", *READ_OPTIONS)
MAX_COEFFICIENTS = 1000  # as every candidate's gradient is held
TOLERANCE = 0.002  # for the coefficients, in standard errors of the full fit
MAX_SE_ERROR = 0.05  # above which there is a warning


@dataclass(frozen=True)
class Condensed:
    """The fit of all rows, the table that `condense` returns, and what it warns of."""

    fit: FormulaFit
    table: pd.DataFrame
    warnings: list[str]


@dataclass(frozen=True)
class _Chosen:
    """Some of the complete rows. `se_error` is the largest relative error of a standard error."""

    indices: np.ndarray
    weights: np.ndarray
    batch: Batch
    se_error: float


def condense(
    formula: str,
    data: Any,
    model: str | Loss = "logistic",
    n: int = DEFAULT_ROWS,
    *,
    seed: Seed = None,
    progress: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Choose n rows and weights on which any software's weighted fit gives the fit of all rows.

    The coefficients and the log-likelihood are those of all rows, and model-based standard errors
    and likelihood ratios nearly so. Every level of the formula's categories is present.

    Tests on any column or term outside the formula are invalid on these rows. So condense with the
    largest model that you will try, and with any grouping column in it as a category.

    Parameters
    ----------
    formula, data, model : as in `fit_formula`. Incomplete rows are dropped. The model cannot be a
        quantile or a survival model.
    n : the number of rows. If it is too small, the error names one that would do. A table with no
        more rows than n is returned whole.
    seed : repeats the result, on any number of threads.
    progress : whether to show a bar for each pass, if stderr is a terminal.
    options : offset, sample_weight, freq_weight, ridge, threads and those for a text file, as in
        `fit_formula`.

    Returns
    -------
    DataFrame : all of the table's columns, and `mvrs_weight`, which includes any weights that were
        given. The index is that of a pandas frame, and otherwise the rows' positions from 0.
        `attrs["mvrs_se_error"]` is the largest relative error of a model-based standard error, and
        there is a warning if it is above 0.05. `attrs["mvrs_formula"]` is the formula to fit to the
        rows. It is the one given, unless a transform such as `bs` or `scale` would learn other
        values from them. It then has the learnt values written in, and there is a warning.

    Examples
    --------
    >>> import mvrs_sim
    >>> x = np.random.default_rng(0).normal(size=10_000)
    >>> table = pd.DataFrame({"x": x, "y": np.exp(x)})
    >>> small = condense("y ~ x", table, "linear", n=50, seed=0)
    >>> len(small), round(small.mvrs_weight.sum())
    (50, 10000)
    >>> line = np.polyfit(small.x, small.y, 1, w=np.sqrt(small.mvrs_weight))
    >>> np.allclose(line, np.polyfit(table.x, table.y, 1))
    True
    """
    result = condensed(formula, data, model, n, seed, options, progress, capture_context(1))
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result.table


def condensed(
    formula: str,
    data: Any,
    model: str | Loss,
    n: int,
    seed: Seed,
    options: dict[str, Any],
    progress: bool,
    context: Mapping[str, Any] | None = None,
    keep_text: bool = False,
    cov_type: str = "HC0",
) -> Condensed:
    """The work of `condense`, with two more settings for the command.

    `keep_text` leaves a text file's other columns as text, and `cov_type` is for the full fit.
    """
    _check_request(model, options)
    n = whole_number("n", n)
    entropy = int(random_streams(seed)[0].integers(2**63))
    exactly = options | {"sampler": "full", "cov_type": cov_type}
    with fitted(formula, data, model, exactly, progress, context) as (fit, rows):
        if WEIGHT in rows.source.names:
            raise InputError(f"the table has a column {WEIGHT!r} already. Rename it")
        with one_blas_thread():
            chosen = _choose(fit, rows, n, entropy)
        table = _as_table(rows, chosen, keep_text)

    messages: list[str] = []
    parsed = rows.encoder.formula
    if any(expression.states for expression in parsed.expressions):
        refit = _Refit(table, fit._loss, options.get("offset"), context, chosen.batch)
        formula, parsed, messages = refit.formula_that_reproduces(formula, parsed)
    if chosen.se_error > MAX_SE_ERROR:
        messages.append(_too_few_for_errors(chosen, fit.n_rows))
    table.attrs |= {
        "mvrs_formula": formula,
        "mvrs_se_error": chosen.se_error,
        RECORD: record_of(parsed, fit.model, len(table)),
    }
    return Condensed(fit, table, messages)


def _check_request(model: str | Loss, options: Mapping[str, Any]) -> None:
    """Refuse an option or a model that cannot be condensed, before the table is read."""
    for name in options:
        if name in SAMPLING_OPTIONS and name not in OPTIONS:
            raise InputError(f"condense chooses its rows in its own way, so it takes no {name}")
        if name == "cluster":
            raise InputError(
                "condense takes no cluster, as only the model-based standard errors carry over to"
                " its rows. To allow for groups, put their column in the formula, as C(group)"
            )
        if name not in OPTIONS:
            raise unknown_name("option of condense", name, OPTIONS)
    family = family_of(model)
    if not family.has_linear_predictor:
        raise InputError(
            f"model {family.name} cannot be condensed: that needs a Loss of a linear predictor"
        )
    if not family.is_smooth:
        raise InputError("a quantile cannot be condensed, as its gradient jumps at the fit")


def _choose(fit: FormulaFit, rows: FormulaRows, n: int, entropy: int) -> _Chosen:
    """Choose n rows and their weights. If n is too small, the error names an n that was tried."""
    problem = Problem(rows, fit._loss, fit.ridge, fit._intercept, fit.classes)
    N = problem.N
    P = problem.n_coefficients
    if n >= N:
        return _Chosen(np.arange(N), np.ones(N), rows.take(np.arange(N)), se_error=0.0)
    if P > MAX_COEFFICIENTS:
        raise InputError(f"condense takes at most {MAX_COEFFICIENTS:,} coefficients, not {P:,}")
    target = _target(fit, problem)
    terms = _positions_by_term(rows.encoder, problem.regression)

    def find(size: int) -> Coreset | None:
        return find_coreset(rows, target, size, terms, np.random.default_rng([entropy, size]))

    coreset = find(n)
    if coreset is None:
        enough = 2 * n
        while enough < N and find(enough) is None:
            enough *= 2
        raise InputError(
            f"n = {n} rows are too few to hold every level and match {P} coefficients. "
            f"n = {min(enough, N)} would do"
        )
    _check_fit(fit, coreset, rows)
    ratios = target.standard_error_ratios(coreset.information.total(coreset.weights))
    has_error = np.isfinite(np.asarray(fit.bse).ravel("F"))
    se_error = np.nanmax(abs(ratios[:, has_error] - 1), initial=0.0)
    return _Chosen(coreset.indices, coreset.weights, coreset.batch, float(se_error))


def _target(fit: FormulaFit, problem: Problem) -> Target:
    """What the table's rows add up to at the full fit."""
    model = problem.regression
    beta = np.linalg.solve(model.uncentre, fit._theta)
    is_free = np.ones(len(beta), bool)
    fitted_rows = None
    if fit._unidentified is not None:
        fitted_rows = fit._unidentified.kept
        if not model.penalty:
            is_free = ~np.tile(fit._unidentified.dropped, model.n_predictors)
    expansion = Expansion.at(model, beta, fitted_rows, problem.example_rows)
    return Target.of(problem.rows, expansion, is_free)


def _positions_by_term(encoder: Encoder, model: Regression) -> list[np.ndarray]:
    """For each term but the intercept, the positions of its coefficients in all predictors."""
    starts = model.intercept + model.n_terms * np.arange(model.n_predictors)
    columns = encoder.design.by_term(encoder.formula.terms)
    return [np.add.outer(starts, own).ravel() for term, own in columns.items() if term and own]


def _check_fit(fit: FormulaFit, coreset: Coreset, rows: FormulaRows) -> None:
    """Fit the chosen rows, and refuse them if that is not the full fit."""
    weights = coreset.weights
    if coreset.batch.weight is not None:
        weights = weights * coreset.batch.weight
    again = fit_rows(
        ArrayRows(replace(coreset.batch, weight=weights), rows.columns),
        fit._loss,
        choose_sampler("full"),
        intercept=fit._intercept,
        classes=fit.classes,
        ridge=fit.ridge,
    )
    allowed = TOLERANCE * np.asarray(fit.bse).ravel("F") + 1e-9 * abs(fit._theta).max()
    missed = abs(again._theta - fit._theta) > allowed
    if missed.any():
        raise FitError(
            f"the chosen rows miss the full fit of {fit.names[missed.argmax()]!r}. Columns are "
            "nearly collinear: centre any date or year, or drop one of them"
        )


def _as_table(rows: FormulaRows, chosen: _Chosen, keep_text: bool) -> pd.DataFrame:
    """The chosen rows with all of the table's columns, and their weights."""
    formula = rows.encoder.formula
    table = whole_rows(rows.source, formula.uses, rows.index.original(chosen.indices), keep_text)
    if not rows.source.in_memory and not _is_same(_encoded(rows.encoder, table), chosen.batch):
        raise table_changed()
    weights = chosen.weights
    # The user's own weights are included, but not the trials: other software counts those itself.
    if formula.weight is not None:
        own = formula.weight.evaluate(rows.raw(chosen.indices))
        weights = weights * one_column(formula.weight.name, own)
    return table.assign(**{WEIGHT: weights})


def _encoded(encoder: Encoder, table: pd.DataFrame) -> Batch:
    """A frame's rows as the fit of the whole table saw them."""
    source = FrameSource(table)
    source.prepare(encoder.uses)
    chunks = source.map(lambda _, chunk: chunk, list(encoder.uses))
    return encoder.encode(encoder.as_fitted(pa.concat_tables(chunks)))


def _is_same(batch: Batch, expected: Batch) -> bool:
    """Whether the design, the response and any offsets agree, up to rounding."""
    pairs = [(batch.X, expected.X), (batch.y, expected.y)]
    if batch.offset is not None and expected.offset is not None:
        pairs.append((batch.offset, expected.offset))
    for values, reference in ((np.asarray(a), np.asarray(b)) for a, b in pairs):
        rounding = 1e-7 * abs(reference).max(axis=0)
        if values.shape != reference.shape or not (abs(values - reference) <= rounding).all():
            return False
    return True


@dataclass(frozen=True)
class _Refit:
    """Tries formulas on the condensed table, where they should give the `expected` rows."""

    table: pd.DataFrame
    loss: Loss
    offset: Any
    context: Mapping[str, Any] | None
    expected: Batch

    def formula_that_reproduces(self, text: str, parsed: Formula) -> tuple[str, Formula, list[str]]:
        """The formula to fit to the table, as text and parsed, and a warning if it is another."""
        if self._parsed_if_right(text) is not None:
            return text, parsed, []
        cause = (
            "The formula's transforms would learn other means or knots from the condensed table,"
            " and its fit would miss the full fit."
        )
        written = with_learnt_values(parsed)
        right = self._parsed_if_right(written)
        if right is not None:
            right = replace(right, offsets=right.offsets or parsed.offsets)  # given as an array
            return written, right, [f"{cause} Use this, which has the learnt values: {written}"]
        advice = "Compute their columns on the whole table, and condense with those."
        return text, replace(parsed, terms=[]), [f"{cause} {advice}"]

    def _parsed_if_right(self, text: str) -> Formula | None:
        """The parsed formula if it gives the expected design and response, and otherwise None."""
        offset = self.offset if isinstance(self.offset, str) else None
        try:
            with FrameSource(self.table) as source:
                rows, _ = apply_formula(
                    source, text, self.loss, offset, context=self.context, weight=WEIGHT
                )
                batch = rows.load().data
        except InputError:
            return None
        return rows.encoder.formula if _is_same(batch, self.expected) else None


def _too_few_for_errors(chosen: _Chosen, N: int) -> str:
    """The warning that standard errors are far off, with a larger n to try."""
    # The error falls at least as fast as 1/√n, and much faster once n is a few times too small.
    factor = min(math.ceil(2 * math.sqrt(chosen.se_error / MAX_SE_ERROR)), 8)
    better = min(factor * len(chosen.indices), N)
    return (
        f"Model-based standard errors on these {len(chosen.indices):,} rows are up to"
        f" {chosen.se_error:.0%} off those of the whole table. n = {better} would do better."
    )
