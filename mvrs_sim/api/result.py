"""`Fit`, which every fitting function returns: coefficients, their errors, and predictions.

wald.py has the workings of `wald_test`, and summary.py those of `summary`. Users pickle fits, so a
field that is added needs a default, and one that is renamed needs a line in moved.py.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtr, ndtri

from mvrs_sim.api import wald
from mvrs_sim.api.summary import Text, summary_text
from mvrs_sim.api.wald import Restrictions, WaldTest
from mvrs_sim.contract.covariance import BLOCK_ROWS
from mvrs_sim.contract.estimate import Estimate
from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.inference.contrasts import SandwichParts, WhitenedCovariance
from mvrs_sim.inference.screening import Unidentified
from mvrs_sim.inference.standard_errors import StandardErrors, cluster_factor
from mvrs_sim.io import arrays
from mvrs_sim.models import Loss
from mvrs_sim.models.coded import CodedMatrix, Matrix, sparse_design
from mvrs_sim.models.families import family_of
from mvrs_sim.models.family import Family
from mvrs_sim.models.problem import Problem
from mvrs_sim.moved import current_fields

if TYPE_CHECKING:
    import pandas as pd

_Text = Text  # the name under which earlier releases pickled a summary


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
    _parts: SandwichParts | None = None  # for the variance of a combination of coefficients
    _curves: Any = None  # what predicts survival, for a model that can

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, in which an earlier release may have used another name for a field."""
        vars(self).update(current_fields("Fit", state))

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
        """Put together the result of a route, with the standard errors that were asked for."""
        assert found.covariance is not None
        inference = errors.of(found.covariance, unidentified, problem)
        covariances = {"population": inference.covariance, "full": found.cov_full}
        subsample = found.subsample
        sampled_rows = None if found.sample is None else found.sample.weighted_loss
        curves = found.covariance.model.survival_curves(
            found.covariance.solution.beta, sampled_rows
        )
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
            _parts=inference.parts,
            _curves=curves,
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
        covariance[self._undetermined, :] = np.nan
        covariance[:, self._undetermined] = np.nan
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

    def to_frame(
        self, alpha: float = 0.05, target: str = "population", *, exponentiate: bool = False
    ) -> "pd.DataFrame":
        """The coefficient table.

        Parameters
        ----------
        alpha, target : as in `conf_int`.
        exponentiate : whether to give exp of coef, lower and upper, as hazard, odds or rate
            ratios. The other columns stay those of the coefficient itself.

        Returns
        -------
        DataFrame : coef, se, z, pvalue, lower and upper, in one row for each of `names`.
        """
        import pandas as pd

        columns = ["coef", "se", "z", "pvalue", "lower", "upper"]
        frame = pd.DataFrame(self._table(alpha, target), list(self.names), columns)
        if exponentiate:
            ratios = ["coef", "lower", "upper"]
            with np.errstate(over="ignore"):
                frame[ratios] = np.exp(frame[ratios])
        return frame

    def wald_test(self, hypothesis: Any, value: ArrayLike = 0.0) -> WaldTest:
        """Test that some coefficients, or some combinations of them, all equal `value`.

        Parameters
        ----------
        hypothesis : the name of a formula's term, such as "region" or "age:region", or of a
            coefficient; a list of such names; or a matrix with a row for each combination and a
            column for each of `names`. A dict, Series or DataFrame is matched to `names` by its
            labels, and need not have them all. A term's coefficients that are NaN are left out.
        value : one number, or one for each coefficient or row. Labels are matched here too.

        Returns
        -------
        WaldTest : the χ² `statistic`, its degrees of freedom `df`, and the `pvalue`. With G
            clusters, the p-value is from Hotelling's F on `df` and G − `df` degrees of freedom.

        Examples
        --------
        >>> import mvrs_sim
        >>> result = mvrs_sim.fit([[0], [0], [1], [1]], [1, 3, 4, 6], "linear")
        >>> test = result.wald_test("x1")
        >>> round(test.statistic, 6), test.df, round(test.pvalue, 4)
        (9.0, 1, 0.0027)
        """
        R, labels = self._restrictions(hypothesis)
        wald.check_size(len(labels), self.n_clusters)
        gap = R @ self._theta - wald.as_values(value, labels)
        test = wald.chi_squared_test(gap, *self._whitened().of_combinations(R))
        if self.n_clusters is None:
            return test
        factor = cluster_factor(self.n_clusters, self._family, self.cov_type)
        return wald.with_hotelling_pvalue(test, self.n_clusters, factor)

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
        is_unknown = np.isnan(eta[0])
        if is_unknown.any():
            predicted = predicted.astype(object if predicted.dtype.kind in "OU" else float)
            predicted[is_unknown] = np.nan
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
        se = self._se_of_eta(matrix)
        mean = self._loss.predict
        step = 1e-3  # of a standard error, for the slope that the delta method needs
        se_of_mean = np.abs(mean(eta + step * se) - mean(eta - step * se)) / (2 * step)
        lower, upper = np.sort([mean(eta + z * se) for z in _normal_limits(alpha)], axis=0)
        columns = {"mean": mean(eta), "se": se_of_mean, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, X.index if isinstance(X, pd.DataFrame) else None)

    def predict_survival(
        self, X: ArrayLike, times: ArrayLike, strata: ArrayLike | None = None
    ) -> np.ndarray:
        """The chance of no event up to each time, for "cox" and "weibull".

        Parameters
        ----------
        X : new rows, with the columns that were fitted.
        times : the times to predict at.
        strata : each row's stratum, if y had strata. One that was not fitted gives NaN.

        Returns
        -------
        A row for each new row, and a column for each time.
        """
        if not self._family.is_survival:
            raise InputError(f"predict_survival is for cox and weibull, not {self.model}")
        if self._curves is None:
            raise InputError("this fit was stored without its survival curves, so fit it again")
        arrays.check_aligned(X=X, strata=strata)
        matrix = self._checked_rows(X, list(self._curves.columns))
        survival = self._curves.predict(np.asarray(matrix, float), times, strata)
        if self._unidentified is not None:
            # A baseline hazard plays the part of an intercept.
            shift = _shift_with_warning(self._unidentified, matrix, intercept=True, stacklevel=3)
            survival[shift == -np.inf] = 1  # in a level with no events
            survival[np.isnan(shift)] = np.nan
        return survival

    def summary(self, alpha: float = 0.05, target: str = "population") -> str:
        """The coefficient table, with what was done to get it.

        Parameters
        ----------
        alpha, target : as in `conf_int`.

        Returns
        -------
        Text, which ends with the notes.
        """
        return summary_text(self, self._table(alpha, target), alpha, target)

    def __repr__(self) -> str:
        return f"<Fit: {self.model}, {len(self.names)} coefficients, {self.n_rows:,} rows>"

    def _table(self, alpha: float, target: str) -> np.ndarray:
        """The numbers of `to_frame`."""
        z, p = self._z_and_p(target)
        return np.column_stack(
            [self._estimates, self._se(target), z, p, self._limits(alpha, target)]
        )

    def _restrictions(self, hypothesis: Any) -> Restrictions:
        """The matrix R of a hypothesis Rθ = value, given as names or as contrasts."""
        undetermined = self._undetermined
        names = wald.as_names(hypothesis)
        if names is None:
            restrictions = wald.as_restrictions(hypothesis, self.names)
        else:
            chosen = list(dict.fromkeys(j for name in names for j in self._named(name)))
            tested = [j for j in chosen if not undetermined[j]] or chosen
            if left_out := len(chosen) - len(tested):
                message = f"the test leaves out {left_out:,} coefficient(s) with no standard error"
                warnings.warn(message, stacklevel=3)
            R = sparse.eye_array(len(self.names), format="csr")[tested]
            restrictions = Restrictions(R, [self.names[j] for j in tested])
        for j in restrictions.matrix.indices:
            if undetermined[j]:
                raise InputError(
                    f"{self.names[j]!r} has no standard error, and so cannot be tested"
                )
        return restrictions

    def _named(self, name: str) -> Sequence[int]:
        """The coefficients that a name stands for. With softmax, a term is in every class."""
        if name in self.terms:
            return range(self.terms.index(name), len(self.names), len(self.terms))
        if name in self.names:
            return [self.names.index(name)]
        raise unknown_name("coefficient", name, self.terms)

    def _checked_rows(self, X: ArrayLike, fitted: list[str]) -> Matrix:
        """New rows as a matrix, if they are finite and have the `fitted` columns in order."""
        matrix, columns = arrays.as_matrix(X)
        if matrix.shape[1] != len(fitted):
            raise InputError(f"X has {matrix.shape[1]} columns, but the fit has {len(fitted)}")
        # A fit of an array has only the names x1, x2, ..., which mean nothing to other columns.
        if columns and columns != fitted and (self._has_names or set(columns) == set(fitted)):
            raise InputError(f"X has the columns {columns}, but the fit has {fitted}")
        arrays.check_finite(matrix, columns)
        return matrix

    def _linear_predictors(self, X: ArrayLike, offset: ArrayLike | None) -> tuple[Any, np.ndarray]:
        """X once it is checked, and η as (predictors, rows)."""
        if self._family.is_survival:
            raise InputError(f"model {self.model} predicts no mean of y: use `predict_survival`")
        if not self._family.has_linear_predictor:
            raise InputError(f"model {self.model} has no linear predictor: predict from `params`")
        arrays.check_aligned(X=X, offset=offset)
        first_slope = int(self._intercept)
        matrix = self._checked_rows(X, list(self.terms[first_slope:]))
        if offset is None and self._has_offset:
            raise InputError("the fit had an offset, so give one here too; zeros predict a rate")
        theta = self._theta.reshape(-1, len(self.terms))
        rows = matrix.tocsr() if isinstance(matrix, CodedMatrix) else matrix
        eta = theta[:, first_slope:] @ rows.T
        if self._intercept:
            eta += theta[:, :1]
        eta += self._shift(matrix)
        if offset is not None:
            eta += arrays.as_column(offset, "offset", len(matrix))
        return matrix, eta

    def _shift(self, X: Any) -> np.ndarray | float:
        """What to add to the η of new rows: ∓∞ at a limit, NaN if it is not determined, or 0."""
        if self._unidentified is None or self.ridge:
            return 0.0
        matrix, _ = arrays.as_matrix(X)  # only now, as a sparse X is slow to convert
        return _shift_with_warning(self._unidentified, matrix, self._intercept, stacklevel=5)

    def _se_of_eta(self, X: Matrix) -> np.ndarray:
        """The standard error of each new row's linear predictor."""
        covariance = self._whitened()
        variances = np.empty(len(X))
        for start in range(0, len(X), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            variances[rows] = covariance.variances(sparse_design(X[rows], self._intercept))
        if self._parts is None:
            self._blank_if_rounded_away(variances, X)
        if self._unidentified is not None:
            variances[self._unidentified.shift(X, self._intercept) != 0] = np.nan
        return np.sqrt(np.maximum(variances, 0))

    def _blank_if_rounded_away(self, variances: np.ndarray, X: Matrix) -> None:
        """Set to NaN the variances whose digits cancelled, as in an earlier release's fit."""
        se = np.nan_to_num(self._se("population"))
        size_of_terms = (abs(sparse_design(X, self._intercept)) @ se) ** 2
        is_lost = variances < 1e-12 * size_of_terms
        if is_lost.any():
            variances[is_lost] = np.nan
            warnings.warn(
                f"{is_lost.sum():,} of these intervals are NaN, as this fit was stored with too few"
                " digits for them. Fit it again",
                stacklevel=4,
            )

    def _whitened(self) -> WhitenedCovariance:
        """The covariance about the true θ, in the form that suits combinations of coefficients."""
        if self._parts is None:
            return WhitenedCovariance.of_theta(self._covariance("population"))
        return self._parts.whitened

    @property
    def _undetermined(self) -> np.ndarray:
        """Mark the coefficients that have no standard error."""
        if self._unidentified is None:
            return np.zeros(len(self.names), bool)
        by_term = self._unidentified.involved if self.ridge else self._unidentified.dropped
        return np.resize(by_term, len(self.names))  # softmax repeats its terms for each class

    @property
    def _estimates(self) -> np.ndarray:
        """θ, with NaN where neither the table nor a ridge determines it."""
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
        """The two ends of each coefficient's confidence interval."""
        return self._theta[:, None] + np.outer(self._se(target), _normal_limits(alpha))

    def _by_term(self, flat: np.ndarray) -> Any:
        """Lay out one number for each coefficient as `params` is."""
        if self._loss.response != "classes":
            return self._label(flat.copy(), self.terms)
        assert self.classes is not None
        return self._label(flat.reshape(-1, len(self.terms)).T.copy(), self.terms, self.classes[1:])

    def _label(
        self, values: np.ndarray, index: Sequence[Any], columns: Sequence[Any] | None = None
    ) -> Any:
        """Attach labels to an array of results, which only a fit from a formula does."""
        return values


def _shift_with_warning(
    unidentified: Unidentified, X: Matrix, intercept: bool, stacklevel: int
) -> np.ndarray:
    """`Unidentified.shift`, with a warning if the fit does not determine some of the new rows."""
    shift = unidentified.shift(X, intercept)
    if n_unknown := np.isnan(shift).sum():
        warnings.warn(
            f"{n_unknown:,} of these rows cannot be estimated and are predicted as NaN: no "
            "fitted row has their combination of values",
            stacklevel=stacklevel,
        )
    return shift


def _normal_limits(alpha: float) -> np.ndarray:
    """The two normal quantiles between which lies the probability 1 − alpha."""
    if not (isinstance(alpha, Real) and 0 < alpha < 1):
        raise InputError(f"alpha must lie between 0 and 1, not {alpha!r}")
    return ndtri([alpha / 2, 1 - alpha / 2])
