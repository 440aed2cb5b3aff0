"""`fit_formula`: a model on a frame, a file or a Dask cluster, by the names of its columns.

The formula layer turns the table into `Rows`, which are held in memory or read again on each pass.
`fit_rows` fits them. The result, a `FormulaFit`, keeps the encoder, and so can predict new tables.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic.utils.context import capture_context

from mvrs_sim.api.condensed_record import condensed_table_notes
from mvrs_sim.api.fit import fit_rows
from mvrs_sim.api.options import ChosenSampler, choose_sampler, random_streams
from mvrs_sim.api.result import Fit
from mvrs_sim.errors import InputError, unknown_name, whole_number
from mvrs_sim.formula.apply import apply_formula, load_whole
from mvrs_sim.formula.levels import listed
from mvrs_sim.formula.parse import check_columns
from mvrs_sim.formula.row_index import RowIndex
from mvrs_sim.formula.rows import Encoder, FormulaRows
from mvrs_sim.formula.scan import complete_rows
from mvrs_sim.io.arrays import check_one_clustering
from mvrs_sim.io.files import open_source
from mvrs_sim.io.frames import FrameSource
from mvrs_sim.io.read_options import READ_OPTIONS, ReadOptions
from mvrs_sim.io.source import Key, Source, chunk_rows, split
from mvrs_sim.machine import available
from mvrs_sim.models import Loss
from mvrs_sim.models.coded import finite_rows
from mvrs_sim.models.families import family_of
from mvrs_sim.models.family import Family
from mvrs_sim.models.general import Model
from mvrs_sim.models.rows import Batch, Rows
from mvrs_sim.sampling.influence import PROBABILITY_RULES

# A frame's design is built once if it is no larger and memory allows, and otherwise on each pass.
MAX_HELD_BYTES = 1 << 31
# Likewise a file's, for the fits that may make many passes.
MAX_HELD_FILE_BYTES = 1 << 28
# A model with no linear predictor needs room to work. Fits of Cox's model have peaked at 5 to 8
# times the memory of X and y.
COPIES_FOR_A_MODEL = 8
SAMPLING_OPTIONS = ("sampler", "n", "k", "n0", "refine", "seed", "ridge", "draw", "mixing", "focus")
ERROR_OPTIONS = ("cov_type", "cluster")
# These are columns, expressions or arrays.
ROW_OPTIONS = ("offset", "probabilities", "sample_weight", "freq_weight")

# Gives a Series or a DataFrame, with a row for each of the batch's.
Predict = Callable[[Batch], Any]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FormulaFit(Fit):
    """A `Fit` whose results are pandas objects, named as formulaic names its columns."""

    _encoder: Encoder
    _index: RowIndex
    _offset_was_array: bool

    @property
    def indices(self) -> np.ndarray:
        """The rows that were fitted, as positions in the table before any were dropped."""
        return self._index.original(super().indices)

    def _subsample(self, rows: FormulaRows) -> pd.DataFrame:
        """The formula's columns at the fitted rows."""
        return rows.raw(super().indices).to_pandas()

    def predict(self, data: Any, offset: Any = None, **read_options: Any) -> Any:  # type: ignore[override]
        """As `Fit.predict`, for a frame or a file. A row with a missing or infinite value gets NaN.

        Parameters
        ----------
        data : a table or a path, with the columns on the right of the formula.
        offset : an array. Give it only if the fit was given its own as an array.
        read_options : for a text file, as in `fit_formula`.

        Returns
        -------
        Series : one value for each row; for softmax, a DataFrame with a column for each class.

        Examples
        --------
        >>> fit = fit_formula("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 2, 6, 7]}, "linear")
        >>> fit.predict({"x": [1.5, None]}).round(2).tolist()
        [4.0, nan]
        """

        def means(batch: Batch) -> Any:
            values = Fit.predict(self, batch.X, _offsets_of(batch))
            return self._label(values, None, self.classes if values.ndim == 2 else None)

        return self._on_rows(means, data, offset, read_options)

    def predict_interval(  # type: ignore[override]
        self, data: Any, offset: Any = None, alpha: float = 0.05, **read_options: Any
    ) -> pd.DataFrame:
        """As `Fit.predict_interval`, for a frame or a file.

        Parameters
        ----------
        data, offset, read_options : as in `predict`.
        alpha : 1 less the intervals' level.

        Returns
        -------
        DataFrame : mean, se, lower and upper, in one row for each new row.
        """

        def intervals(batch: Batch) -> pd.DataFrame:
            return Fit.predict_interval(self, batch.X, _offsets_of(batch), alpha)

        return self._on_rows(intervals, data, offset, read_options)

    def predict_survival(  # type: ignore[override]
        self, data: Any, times: Any, **read_options: Any
    ) -> pd.DataFrame:
        """As `Fit.predict_survival`, for a frame or a file.

        Parameters
        ----------
        data, read_options : as in `predict`. Each row's stratum is found from its columns.
        times : at which to give the probability of surviving longer.

        Returns
        -------
        DataFrame : a row for each new row, and a column for each time.
        """

        def curves(batch: Batch) -> pd.DataFrame:
            strata = batch.y if self._encoder.design.strata else None
            values = Fit.predict_survival(self, batch.X, times, strata)
            return pd.DataFrame(values, columns=np.atleast_1d(times))

        return self._on_rows(curves, data, None, read_options)

    def _named(self, name: str) -> Sequence[int]:
        """The positions of the coefficients of a term, or of the one coefficient with this name."""
        terms = self._columns_by_term()
        matches = [term for term in terms if _factors_in(term) == _factors_in(name)]
        is_coefficient = name in self.names or name in self.terms
        if not matches:
            if is_coefficient:
                return super()._named(name)
            raise unknown_name("term", name, terms)
        # Coefficients are found by name, as a model may put others before or after them.
        columns = terms[name if name in terms else matches[0]]
        position = {term: j for j, term in enumerate(self.terms)}
        if not position.keys() >= set(columns):
            if is_coefficient:
                return super()._named(name)
            raise InputError(
                f"model {self.model} does not name its parameters after the columns of {name}."
                f" Test them by their own names: {listed(self.names)}"
            )
        starts = range(0, len(self.names), len(self.terms))  # with softmax, one for each class
        return [start + position[column] for start in starts for column in columns]

    def _columns_by_term(self) -> dict[str, list[str]]:
        """The names of each term's columns of X, under the term's own name."""
        formula = self._encoder.formula
        columns = self._encoder.columns
        return {
            ":".join(formula.factors[i].name for i in term): [columns[j] for j in positions]
            for term, positions in self._encoder.design.by_term(formula.terms).items()
        }

    def _on_rows(self, predict: Predict, data: Any, offset: Any, read_options: dict) -> Any:
        """Read new rows as the fitted ones were read, and join the predictions of all chunks."""
        if self._offset_was_array != (offset is not None):
            raise InputError(
                "the fit had an array as its offset, so give one here too; zeros predict a rate"
                if offset is None
                else "the fit was given no array as its offset, so predict takes none"
            )
        _check_names(read_options, READ_OPTIONS)
        encoder = self._encoder.for_prediction()
        mentioned = " ".join(f"`{name}`" for name in encoder.formula.columns)
        with open_source(data, ReadOptions(**read_options), mentioned) as source:
            _as_column(source, "offset", offset)
            uses = encoder.uses or dict.fromkeys(source.names[:1], "argument")
            check_columns(list(uses), source.names)
            source.prepare(uses)
            parts = list(source.map(partial(_predict_chunk, predict, encoder), list(uses)))
        predicted = pd.concat(parts or [predict(encoder.allocate(0))], ignore_index=True)
        # A dictionary has become a frame too, with the labels of any Series in it.
        if isinstance(source, FrameSource) and isinstance(source.frame, pd.DataFrame):
            return predicted.set_axis(source.frame.index)
        return predicted

    def _label(self, values: np.ndarray, index: Any, columns: Sequence[Any] | None = None) -> Any:
        return pd.Series(values, index) if columns is None else pd.DataFrame(values, index, columns)


def _predict_chunk(predict: Predict, encoder: Encoder, key: Key, chunk: pa.Table) -> Any:
    """Predict the chunk's rows that are complete and finite, and give the others NaN."""
    parts = []
    for rows in split(encoder.as_fitted(chunk), chunk_rows(encoder.design.row_width)):
        complete, values, _ = complete_rows(rows, encoder.formula)
        positions = np.flatnonzero(complete)
        batch = encoder.allocate(len(positions))
        if len(positions):
            encoder.fill(values, batch)
        finite = finite_rows(batch.X) & np.isfinite(_offsets_of(batch))
        predicted = predict(batch[finite]).set_axis(positions[finite])
        parts.append(predicted.reindex(range(len(rows))))
    return pd.concat(parts)


def _offsets_of(batch: Batch) -> np.ndarray:
    return np.zeros(len(batch)) if batch.offset is None else batch.offset


def _factors_in(term: str) -> list[str]:
    """The names in "a:b", in a form that ignores their order, spacing and quotation marks."""
    plain = re.sub(r"[\s`]", "", term).replace('"', "'")
    return sorted(plain.split(":"))


def fit_formula(
    formula: str,
    data: Any,
    model: str | Loss | Model = "logistic",
    *,
    offset: Any = None,
    sample_weight: Any = None,
    freq_weight: Any = None,
    cov_type: str = "HC0",
    cluster: Any = None,
    probabilities: Any = None,
    threads: int = 1,
    progress: bool = False,
    **options: Any,
) -> FormulaFit:
    """Fit a model to a table that need not fit in memory. Incomplete rows are dropped.

    The formula is evaluated as Python, so it must be your own. Nothing in the data is evaluated.

    Parameters
    ----------
    formula : such as "claims ~ age + C(region) + offset(log(exposure))", or for survival models
        "Surv(time, event) ~ age". Cox's also takes "Surv(start, stop, event) ~ age + strata(site)".
    data : a pandas, Polars, Arrow or Dask table, or the path of a CSV, Parquet or LIBSVM file.
    model : as in `fit`. Binary labels may be any two values; the later one is the positive.
        Survival models and a `Model` hold the design matrix in memory.
    offset : a column, an expression in columns or, for a table in memory, an array.
    sample_weight : survey or exposure weights, whose scale does not matter; given as for `offset`.
    freq_weight : how many rows each row stands for; given as for `offset`.
    cov_type : "HC0", "HC1" or "nonrobust", as in `fit`.
    cluster : a column or, for a table in memory, an array. Rows with the same value in it need not
        be independent.
    probabilities : as in `fit`, or positive numbers given as for `offset`.
    threads : for the passes over the table.
    progress : whether to show a bar for each pass, if stderr is a terminal.
    options : sampler, n, k, n0, refine, seed, ridge, draw, mixing and focus, as in `fit`; and for
        a text file delimiter, decimal, encoding, header, skip, na and member, each of which is
        otherwise found from the file.

    Returns
    -------
    FormulaFit : the coefficients and their standard errors as pandas objects, with `predict`.

    Examples
    --------
    >>> table = {"dose": ["low", "high"], "cured": [20, 30], "ill": [20, 10]}
    >>> fit_formula("cured + ill ~ 0 + dose", table).predict(table).round(2).tolist()
    [0.5, 0.75]
    """
    options |= {"sample_weight": sample_weight, "freq_weight": freq_weight}
    options |= {"cov_type": cov_type, "cluster": cluster}
    options |= {"offset": offset, "probabilities": probabilities, "threads": threads}
    with fitted(formula, data, model, options, progress, capture_context(1)) as (result, _):
        return result


@contextmanager
def fitted(
    formula: str,
    data: Any,
    model: str | Loss | Model,
    options: dict[str, Any],
    progress: bool,
    context: Mapping[str, Any] | None = None,
) -> Iterator[tuple[FormulaFit, FormulaRows]]:
    """Give the fit, and its table while that is still open."""
    if not isinstance(formula, str):
        raise InputError(f"the formula comes first and is text, not {type(formula).__name__}")
    _check_names(
        options, [*SAMPLING_OPTIONS, *READ_OPTIONS, *ROW_OPTIONS, *ERROR_OPTIONS, "threads"]
    )
    reading = ReadOptions(**{name: options.pop(name) for name in READ_OPTIONS if name in options})
    family = family_of(model)
    threads = whole_number("threads", options.pop("threads", 1))
    offset = options.pop("offset", None)
    supplied = _supplied_probabilities(options.get("probabilities"))
    if supplied is not None:
        options["probabilities"] = "supplied"
    chosen = choose_sampler(**options)  # before the table is read, so that a mistake fails early
    for name in ("sampler", "probabilities", "draw"):
        options.pop(name, None)
    weight_name, weights = _one_weight(options)
    cluster = options.pop("cluster", None)
    mentioned = f"{formula} `{cluster}`" if isinstance(cluster, str) else formula

    with open_source(data, reading, mentioned, progress) as source:
        source.threads = threads
        offset_column = _as_column(source, "offset", offset)
        importance = _as_column(source, "probabilities", supplied)
        weight = _as_column(source, weight_name, weights)
        check_one_clustering(cluster, source.names)
        cluster = _as_column(source, "cluster", cluster)
        # The exact fit of a file starts from a sample, which the first pass can draw.
        wants_sample = chosen.is_exact and family.has_linear_predictor and not source.in_memory
        rows, notes = apply_formula(
            source,
            formula,
            family.loss,
            offset_column,
            importance,
            context,
            weight=weight,
            cluster=cluster,
            seed=_sample_seed(options) if wants_sample else None,
        )
        encoder = rows.encoder
        is_frequency = weight_name == "freq_weight" and encoder.formula.is_weighted
        result = fit_rows(
            _held_or_streamed(rows, family, chosen),
            family.loss,
            chosen,
            intercept=encoder.formula.intercept,
            classes=encoder.classes,
            frequency=is_frequency,
            start=rows.sample(),
            clusters=None if cluster is None else partial(rows.by_cluster, cluster),
            **options,
        )
        notes += condensed_table_notes(
            rows, result.model, frequency=is_frequency, is_clustered=cluster is not None
        )
        values = {field.name: getattr(result, field.name) for field in fields(result)}
        values |= {"n_dropped": rows.index.n_dropped, "notes": (*notes, *result.notes)}
        values["_offset_was_array"] = not (offset is None or isinstance(offset, str))
        yield FormulaFit(**values, _encoder=encoder, _index=rows.index), rows


def _supplied_probabilities(probabilities: Any) -> Any:
    """The option `probabilities` if it gives each row's value, or None if it names a rule."""
    is_named = isinstance(probabilities, str) and probabilities in ("uniform", *PROBABILITY_RULES)
    return None if is_named or callable(probabilities) else probabilities


def _one_weight(options: dict[str, Any]) -> tuple[str, Any]:
    """Remove the weights from the options, and give their option's name and value.

    With no weights the name is "freq_weight", because numbers of trials are frequencies.
    """
    sample = options.pop("sample_weight", None)
    frequency = options.pop("freq_weight", None)
    if sample is not None and frequency is not None:
        raise InputError("give sample_weight or freq_weight, not both")
    return ("freq_weight", frequency) if sample is None else ("sample_weight", sample)


def _sample_seed(options: Mapping[str, Any]) -> int:
    """The seed of the sample that starts the solver. By default it is the same every time."""
    return int(random_streams(options.get("seed") or 0)[0].integers(1 << 62))


def _held_or_streamed(rows: FormulaRows, family: Family, chosen: ChosenSampler) -> Rows:
    """Load the design if that is needed, or is quicker and fits. Otherwise each pass builds it."""
    if not family.has_linear_predictor:
        return load_whole(rows, f"model {family.name}", COPIES_FOR_A_MODEL)
    if rows.source.remote:
        return rows
    if rows.source.in_memory:
        limit = MAX_HELD_BYTES
    else:
        limit = MAX_HELD_FILE_BYTES if chosen.is_exact else 0
    is_small = rows.nbytes <= MAX_HELD_FILE_BYTES
    if rows.nbytes <= limit and (is_small or rows.nbytes <= available() / 2):
        return rows.load()
    return load_whole(rows, "this sampler") if chosen.needs_whole_table else rows


def _as_column(source: Source, name: str, value: Any) -> str | None:
    """An option as a column or an expression. An array is first added to the table as a column."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(source, FrameSource):
        raise InputError(f"for a file or a Dask frame, give {name} as a column or an expression")
    return source.attach(name, value)


def _check_names(options: Mapping[str, Any], valid: Sequence[str]) -> None:
    if "intercept" in options:
        raise InputError("the formula decides on the intercept: `y ~ 0 + x` has none")
    for name in options:
        if name not in valid:
            raise unknown_name("option", name, valid)
