"""What `fit` returns."""

import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import chdtrc, ndtr, ndtri

from mvrs_sim.contract.covariance import BLOCK_ROWS, of_combinations
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.inference.screening import Unidentified
from mvrs_sim.inference.standard_errors import StandardErrors
from mvrs_sim.io import arrays
from mvrs_sim.models import Loss
from mvrs_sim.models.coded import CodedMatrix, Matrix, as_coded
from mvrs_sim.models.families import family_of
from mvrs_sim.models.family import Family
from mvrs_sim.models.linalg import cholesky
from mvrs_sim.models.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

MAX_RESTRICTIONS = 5000
STATISTICS = {"deviance": "Deviance", "llf": "Log-likelihood", "aic": "AIC"}
STATISTICS |= {"dispersion": "Dispersion"}
_RENAMED_FIELDS = {"_gaps": "_unidentified"}


class WaldTest(NamedTuple):
    """The `statistic` is χ² on `df` degrees of freedom if the hypothesis holds."""

    statistic: float
    df: int
    pvalue: float


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """A fitted model. It holds no reference to the table.

    `notes` says what was repaired and which intervals to doubt. `passes` counts how often all
    rows were scored or summed. For softmax, `params` and `bse` are (terms, K − 1), against the
    first class, while covariances and intervals list one class after another, as `names` does.

    A coefficient that the table does not determine is NaN, and a note says why.

    `deviance`, `llf` (the log-likelihood), `aic` and `dispersion` are those of R's `glm`. Each is
    NaN if the model has none, or if the fit rests on a subsample. `df_resid` is the number of
    fitted observations less that of estimated coefficients.

    Examples
    --------
    >>> import mvrs_sim
    >>> x = np.arange(100.0)
    >>> result = mvrs_sim.fit(np.column_stack([x, 2 * x]), 1 + 3 * x, "linear")
    >>> result.params.round(6).tolist()
    [1.0, 3.0, nan]
    >>> result.predict([[10, 20]]).round(6).tolist()
    [31.0]
    """

    terms: Sequence[str]
    names: Sequence[str]
    classes: Sequence[Any] | None
    sampler: str
    n_rows: int
    n_dropped: int
    passes: int
    notes: tuple[str, ...]
    ridge: float
    _loss: Loss
    _intercept: bool
    _theta: np.ndarray  # 0 where `params` is NaN
    _covariances: dict[str, Any]
    _sample: tuple[np.ndarray, np.ndarray] | None  # indices and weights; None for all rows
    _has_offset: bool = False
    _has_names: bool = False
    # Pickles of earlier releases lack these, and so read the defaults.
    _unidentified: Unidentified | None = None
    _kept: np.ndarray | None = None  # the rows with a positive weight, if some had none
    deviance: float = np.nan
    llf: float = np.nan
    aic: float = np.nan
    dispersion: float = np.nan
    df_resid: float = np.nan
    cov_type: str = "HC0"
    n_clusters: int | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, in which an earlier release may have used another name for a field."""
        for name, value in state.items():
            vars(self)[_RENAMED_FIELDS.get(name, name)] = value

    @classmethod
    def _of(
        cls,
        found: Estimate,
        unidentified: Unidentified | None,
        problem: Problem,
        sampler: str,
        notes: tuple[str, ...],
        errors: StandardErrors = StandardErrors(),  # noqa: B008
    ) -> "Fit":
        assert found.covariance is not None
        inference = errors.of(found.covariance, unidentified, problem)
        covariances = {"population": inference.covariance, "full": found.cov_full}
        subsample = found.subsample
        return cls(
            terms=problem.terms,
            names=problem.names,
            classes=problem.classes,
            sampler="full" if subsample is None else sampler,
            n_rows=problem.N,
            n_dropped=0,
            passes=problem.rows.passes,
            notes=(*notes, *inference.notes),
            ridge=problem.effective_ridge,
            _loss=problem.loss,
            _intercept=problem.intercept,
            _theta=found.theta,
            _covariances=covariances,
            _sample=None if subsample is None else (subsample.indices, subsample.weights),
            _unidentified=unidentified,
            **inference.statistics._asdict(),
            df_resid=inference.df_resid,
            cov_type=errors.cov_type,
            n_clusters=inference.n_clusters,
        )

    @property
    def model(self) -> str:
        return self._loss.name

    @property
    def _family(self) -> Family:
        return family_of(self._loss)

    @property
    def params(self) -> Any:
        """The coefficients, intercept first."""
        return self._by_term(self._estimates)

    @property
    def bse(self) -> Any:
        """Standard errors about the true θ. By default they are robust to a wrong model."""
        return self._by_term(self._se("population"))

    @property
    def tvalues(self) -> Any:
        """`params` ÷ `bse`."""
        return self._by_term(self._z_and_p("population")[0])

    @property
    def pvalues(self) -> Any:
        """Two-sided, for each true coefficient being 0."""
        return self._by_term(self._z_and_p("population")[1])

    @property
    def indices(self) -> np.ndarray:
        """The rows that were fitted. One drawn twice is listed twice."""
        rows = np.arange(self.n_rows) if self._sample is None else self._sample[0].copy()
        return rows if self._kept is None else self._kept[rows]

    @property
    def weights(self) -> np.ndarray:
        """How many rows of the table each of `indices` stands for."""
        return np.ones(self.n_rows) if self._sample is None else self._sample[1].copy()

    def cov_params(self, target: str = "population") -> Any:
        """The covariance of the coefficients.

        Parameters
        ----------
        target : "population" for errors about the true θ, or "full" for errors about the fit of
            all rows, which come from subsampling alone.

        Returns
        -------
        A P × P matrix, in the order of `names`.
        """
        covariance = np.array(self._covariance(target))
        covariance[self._undetermined] = covariance[:, self._undetermined] = np.nan
        return self._label(covariance, self.names, self.names)

    def conf_int(self, alpha: float = 0.05, target: str = "population") -> Any:
        """Normal confidence intervals.

        Parameters
        ----------
        alpha : 1 less their level.
        target : as in `cov_params`.

        Returns
        -------
        The lower and upper limit, in one row for each coefficient.
        """
        return self._label(self._limits(alpha, target), self.names, ["lower", "upper"])

    def to_frame(self, alpha: float = 0.05, target: str = "population") -> "pd.DataFrame":
        """The coefficient table.

        Parameters
        ----------
        alpha, target : as in `conf_int`.

        Returns
        -------
        DataFrame : coef, se, z, pvalue, lower and upper, in one row for each of `names`.
        """
        import pandas as pd

        columns = ["coef", "se", "z", "pvalue", "lower", "upper"]
        return pd.DataFrame(self._table(alpha, target), list(self.names), columns)

    def wald_test(self, hypothesis: Any, value: ArrayLike = 0.0) -> WaldTest:
        """Test that some coefficients, or some combinations of them, all equal `value`.

        Parameters
        ----------
        hypothesis : the name of a formula's term, such as "region" or "age:region", or of a
            coefficient; a list of such names; or a matrix with a row for each combination and a
            column for each of `names`. A term's coefficients that are NaN are left out.
        value : one number, or one for each coefficient or row.

        Returns
        -------
        WaldTest : the χ² `statistic`, its degrees of freedom `df`, and the `pvalue`.

        Examples
        --------
        >>> import mvrs_sim
        >>> result = mvrs_sim.fit([[0], [0], [1], [1]], [1, 3, 4, 6], "linear")
        >>> test = result.wald_test("x1")
        >>> round(test.statistic, 6), test.df, round(test.pvalue, 4)
        (9.0, 1, 0.0027)
        """
        R = self._restrictions(hypothesis)
        df = R.shape[0]
        if df > (most := min(MAX_RESTRICTIONS, (self.n_clusters or np.inf) - 1)):
            with_clusters = f" with {self.n_clusters:,} clusters" if self.n_clusters else ""
            raise InputError(f"at most {most:,} restrictions can be tested{with_clusters}: {df:,}")
        values = np.full(df, value) if np.ndim(value) == 0 else value
        gap = R @ self._theta - arrays.as_column(values, "value", df)
        variance = np.asarray(of_combinations(self._covariance("population"), R))
        if np.isnan(variance).any():
            return WaldTest(np.nan, df, np.nan)
        if (factor := cholesky(variance)) is None:
            raise InputError(
                "the restrictions' covariance is singular: one follows from the others, or rests"
                " on rows that are fitted exactly"
            )
        statistic = float(gap @ factor.solve(gap))
        return WaldTest(statistic, df, float(chdtrc(df, statistic)))

    def predict(self, X: ArrayLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The mean of y; for softmax, (rows, K) probabilities; for svm, the class.

        A row in a level that was set aside gets its limit. One that the fit does not determine,
        such as a row in an empty cell, gets NaN and a warning.

        Parameters
        ----------
        X : new rows, with the columns that were fitted.
        offset : one for each row, if the fit had an offset.

        Returns
        -------
        One prediction for each row.
        """
        eta = self._linear_predictors(X, offset)[1]
        if self._loss.response == "classes":
            if np.any(offset):
                raise InputError(f"{self.model} takes no offset")
            return self._loss.predict(eta).T
        predicted = self._loss.predict(eta[0])
        if self._family.predicts_class and self.classes is not None:
            predicted = np.asarray(self.classes)[predicted.astype(int)]
        if (unknown := np.isnan(eta[0])).any():
            predicted = predicted.astype(object if predicted.dtype.kind in "OU" else float)
            predicted[unknown] = np.nan
        return predicted

    def predict_interval(
        self, X: ArrayLike, offset: ArrayLike | None = None, alpha: float = 0.05
    ) -> "pd.DataFrame":
        """`predict`, with a confidence interval for that mean. It is not one for a new y.

        The interval is found for the linear predictor, and then taken to the scale of y.

        Parameters
        ----------
        X, offset : as in `predict`.
        alpha : 1 less the intervals' level.

        Returns
        -------
        DataFrame : mean, se, lower and upper, in one row for each new row.
        """
        import pandas as pd

        if self._loss.response == "classes" or self._family.predicts_class:
            raise InputError(f"{self.model} predicts no single mean, and so has no such interval")
        matrix, (eta,) = self._linear_predictors(X, offset)
        covariance, se = self._covariance("population"), np.empty(len(eta))
        for start in range(0, len(eta), BLOCK_ROWS):
            block = as_coded(matrix[start : start + BLOCK_ROWS])
            Z = sparse.hstack([np.ones((len(block), int(self._intercept))), block.tocsr()], "csr")
            variances = of_combinations(covariance, sparse.csr_array(Z)).diagonal()
            se[start : start + BLOCK_ROWS] = np.sqrt(np.maximum(variances, 0))
        if self._unidentified is not None:
            se[self._unidentified.shift(matrix, self._intercept) != 0] = np.nan
        mean, (low, high), h = self._loss.predict, _normal_limits(alpha), 1e-3
        spread = np.abs(mean(eta + h * se) - mean(eta - h * se)) / (2 * h)  # the delta method
        ends = np.sort([mean(eta + low * se), mean(eta + high * se)], axis=0)
        columns = {"mean": mean(eta), "se": spread, "lower": ends[0], "upper": ends[1]}
        return pd.DataFrame(columns, X.index if isinstance(X, pd.DataFrame) else None)

    def summary(self, alpha: float = 0.05, target: str = "population") -> str:
        """The coefficient table, with what was done to get it.

        Parameters
        ----------
        alpha, target : as in `conf_int`.

        Returns
        -------
        Text, which ends with the notes.
        """
        table = self._table(alpha, target)
        header = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [
            [name, f"{b:.5g}", f"{s:.3g}", f"{t:.2f}", f"{p:.3f}"]
            + [f"{limit:.5g}" for limit in limits]
            for name, (b, s, t, p, *limits) in zip(self.names, table, strict=True)
        ]
        top, *body = _aligned([header, *rows])
        rule = "-" * len(top)
        truth = "the penalised, so biased, coefficients" if self.ridge else "the true coefficients"
        kind = (
            "if the model is true" if self.cov_type == "nonrobust" else f"robust, {self.cov_type}"
        )
        kind += f", {self.n_clusters:,} clusters" if self.n_clusters else ""
        about = f"{truth} ({kind})" if target == "population" else "the full fit"
        notes = [f"Standard errors are about {about}.", *self.notes]
        wrapped = [
            textwrap.fill(note, 100, subsequent_indent="  ", break_on_hyphens=False)
            for note in notes
        ]
        return _Text("\n".join([*self._heading(), rule, top, rule, *body, rule, *wrapped]))

    def __repr__(self) -> str:
        return f"<Fit: {self.model}, {len(self.names)} coefficients, {self.n_rows:,} rows>"

    def _heading(self) -> list[str]:
        fitted = self.n_rows if self._sample is None else len(self._sample[0])
        lines = [
            f"Model: {self.model}   Sampler: {self.sampler}   Passes: {self.passes}"
            + f"   Ridge: {self.ridge:.3g}" * bool(self.ridge),
            f"Rows: {self.n_rows:,}   Fitted: {fitted:,}   Dropped: {self.n_dropped:,}",
        ]
        known = {
            label: x for name, label in STATISTICS.items() if np.isfinite(x := getattr(self, name))
        }
        if known:
            lines.append("   ".join(f"{label}: {x:,.8g}" for label, x in known.items()))
        if self.classes is not None and self._loss.response == "binary":
            lines.append(f"Positive label: {self.classes[1]} (against {self.classes[0]})")
        elif self.classes is not None:
            lines.append(f"Reference class: {self.classes[0]}")
        return lines

    def _table(self, alpha: float, target: str) -> np.ndarray:
        columns = self._estimates, self._se(target), *self._z_and_p(target)
        return np.column_stack([*columns, self._limits(alpha, target)])

    def _restrictions(self, hypothesis: Any) -> sparse.csr_array:
        P, given, undetermined = len(self.names), np.atleast_1d(hypothesis), self._undetermined
        if given.size and all(isinstance(name, str) for name in given.flat):
            chosen = list(dict.fromkeys(j for name in given.flat for j in self._named(str(name))))
            estimated = [j for j in chosen if not undetermined[j]] or chosen
            if left_out := len(chosen) - len(estimated):
                message = f"the test leaves out {left_out:,} coefficient(s) with no standard error"
                warnings.warn(message, stacklevel=3)
            R = sparse.eye_array(P, format="csr")[estimated]
        else:
            if hasattr(hypothesis, "keys") and list(hypothesis.keys()) != list(self.names):
                raise InputError("the contrasts' labels must be the fit's names, in their order")
            matrix = arrays.as_matrix(np.atleast_2d(given))[0]
            if matrix.shape[1] != P or not matrix.size or not np.isfinite(matrix).all():
                raise InputError(f"a contrast needs a finite number for each of {P} coefficients")
            R = sparse.csr_array(matrix, dtype=float)
        if unknown := [self.names[j] for j in R.indices if undetermined[j]]:
            raise InputError(f"{unknown[0]!r} has no standard error, and so cannot be tested")
        return R

    def _named(self, name: str) -> Sequence[int]:
        """The coefficients that a name stands for. With softmax, a term is in every class."""
        if name in self.terms:
            return range(self.terms.index(name), len(self.names), len(self.terms))
        if name in self.names:
            return [self.names.index(name)]
        raise unknown_name("coefficient", name, self.terms)

    def _linear_predictors(self, X: ArrayLike, offset: ArrayLike | None) -> tuple[Any, np.ndarray]:
        """X once it is checked, and η as (predictors, rows)."""
        if not self._family.has_linear_predictor:
            raise InputError(f"model {self.model} has no linear predictor: predict from `params`")
        arrays.check_aligned(X=X, offset=offset)
        matrix, columns = arrays.as_matrix(X)
        fitted = list(self.terms[self._intercept :])
        if matrix.shape[1] != len(fitted):
            raise InputError(f"X has {matrix.shape[1]} columns, but the fit has {len(fitted)}")
        if self._has_names and columns not in (None, fitted):
            raise InputError(f"X has the columns {columns}, but the fit has {fitted}")
        if offset is None and self._has_offset:
            raise InputError("the fit had an offset, so give one here too; zeros predict a rate")
        arrays.check_finite(matrix, columns)
        theta = self._theta.reshape(-1, len(self.terms))
        slopes = matrix.tocsr() if isinstance(matrix, CodedMatrix) else matrix
        eta = theta[:, self._intercept :] @ slopes.T + theta[:, :1] * self._intercept
        if self._unidentified is not None and not self.ridge:
            eta += self._shift(self._unidentified, matrix)
        if offset is not None:
            eta += arrays.as_column(offset, "offset", len(matrix))
        return matrix, eta

    def _shift(self, unidentified: Unidentified, X: Matrix) -> np.ndarray:
        shift = unidentified.shift(X, self._intercept)
        if (unknown := np.isnan(shift)).any():
            warnings.warn(
                f"{unknown.sum():,} of these rows cannot be estimated and are predicted as NaN: no "
                "fitted row has their combination of values",
                stacklevel=4,
            )
        return shift

    @property
    def _undetermined(self) -> np.ndarray:
        """Mark the coefficients that have no standard error."""
        if self._unidentified is None:
            return np.zeros(len(self.names), bool)
        return np.resize(
            self._unidentified.involved if self.ridge else self._unidentified.dropped,
            len(self.names),
        )

    @property
    def _estimates(self) -> np.ndarray:
        return self._theta if self.ridge else np.where(self._undetermined, np.nan, self._theta)

    def _covariance(self, target: str) -> Any:
        if target not in self._covariances:
            raise unknown_name("target", target, self._covariances)
        return self._covariances[target]

    def _se(self, target: str) -> np.ndarray:
        variances = np.maximum(self._covariance(target).diagonal(), 0)
        return np.where(self._undetermined, np.nan, np.sqrt(variances))

    def _z_and_p(self, target: str) -> tuple[np.ndarray, np.ndarray]:
        se = self._se(target)
        z = self._theta / np.where(se > 0, se, np.nan)
        return z, 2 * ndtr(-np.abs(z))

    def _limits(self, alpha: float, target: str) -> np.ndarray:
        return self._theta[:, None] + np.outer(self._se(target), _normal_limits(alpha))

    def _by_term(self, flat: np.ndarray) -> Any:
        if self._loss.response != "classes":
            return self._label(flat.copy(), self.terms)
        assert self.classes is not None
        return self._label(flat.reshape(-1, len(self.terms)).T.copy(), self.terms, self.classes[1:])

    def _label(
        self, values: np.ndarray, index: Sequence[Any], columns: Sequence[Any] | None = None
    ) -> Any:
        """Every array goes through here, so that a fit from a formula can give pandas objects."""
        return values


class _Text(str):
    """Shows as itself at a prompt or in a notebook, with no need to print it."""

    def __repr__(self) -> str:
        return str(self)


def _normal_limits(alpha: float) -> np.ndarray:
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, not {alpha!r}")
    return ndtri([alpha / 2, 1 - alpha / 2])


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
