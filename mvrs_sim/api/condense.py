"""`condense`: a few weighted rows of a table, on which a model has the whole table's fit."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic.utils.context import capture_context

from mvrs_sim.api.fit import fit_rows
from mvrs_sim.api.fit_formula import FormulaFit, fitted
from mvrs_sim.api.options import Seed, choose_sampler, random_streams
from mvrs_sim.contract.draw import Draw
from mvrs_sim.contract.subsample import Subsample
from mvrs_sim.errors import FitError, InputError, unknown_name, whole_number
from mvrs_sim.formula.expressions import one_column
from mvrs_sim.formula.rows import FormulaRows
from mvrs_sim.inference.screening import Unidentified
from mvrs_sim.io.column_types import as_plain_text
from mvrs_sim.io.csv.reader import DelimitedSource
from mvrs_sim.io.csv.values import ColumnReader
from mvrs_sim.io.files import open_source
from mvrs_sim.io.read_options import READ_OPTIONS, ReadOptions
from mvrs_sim.io.source import Key, Source, Use
from mvrs_sim.models import Loss, get_loss
from mvrs_sim.models.families import family_of
from mvrs_sim.models.problem import Problem
from mvrs_sim.models.regression import Regression
from mvrs_sim.models.rows import ArrayRows, Batch
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.sampling.raking import Totals

WEIGHT = "mvrs_weight"
DEFAULT_ROWS = 2000
OPTIONS = ("offset", "sample_weight", "freq_weight", "ridge", "threads", *READ_OPTIONS)
MAX_COEFFICIENTS = 1000  # as every candidate's gradient is held
TOLERANCE = 0.002  # in standard errors of the full fit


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

    Every level of the formula's categories is present, and the weighted totals of the model's
    columns are the table's. The rows are fitted once more as a check before they are returned.

    Parameters
    ----------
    formula, data, model : as in `fit_formula`. Incomplete rows are dropped. The model cannot be a
        quantile.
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
    return condensed(formula, data, model, n, seed, options, progress, capture_context(1))[1]


def condensed(
    formula: str,
    data: Any,
    model: str | Loss,
    n: int,
    seed: Seed,
    options: dict[str, Any],
    progress: bool,
    context: Mapping[str, Any] | None = None,
) -> tuple[FormulaFit, pd.DataFrame]:
    """The full fit, and the table that `condense` returns."""
    if unknown := [name for name in options if name not in OPTIONS]:
        raise unknown_name("option of condense", unknown[0], OPTIONS)
    if not family_of(get_loss(model)).is_smooth:
        raise InputError("a quantile cannot be condensed, as its gradient jumps at the fit")
    n, entropy = whole_number("n", n), int(random_streams(seed)[0].integers(2**63))
    with fitted(formula, data, model, options | {"sampler": "full"}, progress, context) as opened:
        fit, rows = opened
        if WEIGHT in rows.source.names:
            raise InputError(f"the table has a column {WEIGHT!r} already. Rename it")
        with one_blas_thread():
            chosen = _choose(fit, rows, n, entropy)
        positions = rows.index.original(chosen.subsample.indices)
        weights = chosen.subsample.weights * _own_weights(rows, chosen.subsample.indices)
    if isinstance(data, pd.DataFrame):
        return fit, data.iloc[positions].assign(**{WEIGHT: weights})
    reading = ReadOptions(**{name: options[name] for name in READ_OPTIONS if name in options})
    with open_source(data, reading, formula, progress) as source:
        table = _all_columns(source, rows.encoder.formula.uses, positions)
    if not source.in_memory and not _same_rows(rows.encoder.encode(table), chosen):
        raise InputError(
            "the table changed between two passes. If it is a Dask frame, persist() it"
        )
    table = pa.table(list(map(as_plain_text, table.columns)), table.column_names)
    return fit, table.to_pandas().set_axis(positions).assign(**{WEIGHT: weights})


@dataclass(frozen=True)
class _Terms:
    """What is matched: each row's gradient at the full fit, its columns, and a 1."""

    model: Regression
    beta: np.ndarray
    unidentified: Unidentified | None

    def __call__(self, batch: Batch) -> np.ndarray:
        loss = self.model.on(batch)
        gradients = loss.row_gradients(loss.residuals(self.beta))
        if self.unidentified is not None:
            gradients[~self.unidentified.kept(batch.X)] = 0  # their fit is at its limit
        columns = np.column_stack([loss.Z.dense(), np.ones(len(batch))])
        return np.hstack([gradients, columns * _weights_of(batch)[:, None]])


def _choose(fit: FormulaFit, rows: FormulaRows, n: int, entropy: int) -> Draw:
    problem = Problem(rows, fit._loss, 0.0, fit._intercept, fit.classes)
    if n >= (N := problem.N):
        return Draw(Subsample(np.arange(N), np.ones(N)), rows.take(np.arange(N)))
    if (P := problem.n_coefficients) > MAX_COEFFICIENTS:
        raise InputError(f"condense takes at most {MAX_COEFFICIENTS:,} coefficients, not {P:,}")
    beta = np.linalg.solve(problem.model.uncentre, fit._theta)
    totals = Totals(rows, _Terms(problem.regression, beta, fit._unidentified))

    def sample(size: int) -> Draw | None:
        return totals.sample(size, np.random.default_rng([entropy, size]))

    if (chosen := sample(n)) is not None:
        _check_fit(fit, chosen, rows)
        return chosen
    enough = 2 * n
    while enough < N and sample(enough) is None:
        enough *= 2
    raise InputError(
        f"n = {n} rows are too few to hold every level and match {P} coefficients. "
        f"n = {min(enough, N)} would do"
    )


def _check_fit(fit: FormulaFit, chosen: Draw, rows: FormulaRows) -> None:
    assert chosen.batch is not None
    batch = replace(chosen.batch, weight=chosen.subsample.weights * _weights_of(chosen.batch))
    again = fit_rows(
        ArrayRows(batch, rows.columns),
        fit._loss,
        choose_sampler("full"),
        intercept=fit._intercept,
        classes=fit.classes,
        ridge=fit.ridge,
    )
    allowed = TOLERANCE * np.asarray(fit.bse).ravel("F") + 1e-9 * abs(fit._theta).max()
    if (missed := abs(again._theta - fit._theta) > allowed).any():
        raise FitError(
            f"the chosen rows miss the full fit of {fit.names[missed.argmax()]!r}. Columns are "
            "nearly collinear: centre any date or year, or drop one of them"
        )


def _weights_of(batch: Batch) -> np.ndarray:
    return np.ones(len(batch)) if batch.weight is None else batch.weight


def _own_weights(rows: FormulaRows, indices: np.ndarray) -> np.ndarray | float:
    """Without the numbers of trials, which other software takes from the response."""
    weight = rows.encoder.formula.weight
    return 1.0 if weight is None else one_column(weight.name, weight.evaluate(rows.raw(indices)))


def _same_rows(batch: Batch, chosen: Draw) -> bool:
    assert chosen.batch is not None
    return np.allclose(batch.y, chosen.batch.y) and np.allclose(batch.X, chosen.batch.X)


def _all_columns(source: Source, uses: Mapping[str, Use], positions: np.ndarray) -> pa.Table:
    """The rows at these ascending positions. No cell outside the formula's `uses` can fail."""
    other: Use = "text" if isinstance(source, DelimitedSource) else "argument"
    source.prepare({name: uses.get(name, other) for name in source.names})
    keys, lengths = zip(*source.map(_length, source.names), strict=True)
    starts = np.cumsum([0, *lengths])
    groups = np.split(positions, np.searchsorted(positions, starts[1:-1]))
    wanted = {keys[i]: group - starts[i] for i, group in enumerate(groups) if len(group)}
    parts = source.map(partial(_take, wanted), source.names, wanted)
    table = pa.concat_tables(parts, promote_options="permissive")
    if not isinstance(source, DelimitedSource):
        return table
    columns = [
        table[name] if name in uses else _typed(table[name], source.readers[name])
        for name in source.names
    ]
    return pa.table(columns, source.names)


def _length(key: Key, chunk: pa.Table) -> tuple[Key, int]:
    return key, len(chunk)


def _take(wanted: Mapping[Key, np.ndarray], key: Key, chunk: pa.Table) -> pa.Table:
    return chunk.take(wanted[key])


def _typed(text: pa.ChunkedArray, read_by: ColumnReader) -> pa.Array:
    """Numbers or times, unless a cell is neither or is a code such as 007."""
    reader, cells = ColumnReader(read_by.name, "compared", read_by.notation), text.combine_chunks()
    with suppress(InputError):
        return reader.finish(reader.convert(cells, pa.array(range(len(cells)))))
    return cells
