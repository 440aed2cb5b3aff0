"""scikit-learn estimators around `fit`. They need the `sklearn` extra.

scikit-learn checks the input and `fit` does the fitting, by default of all rows. The coefficients
are then copied to `coef_` and `intercept_`, from which the estimators predict.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mvrs_sim.api.fit import fit
from mvrs_sim.errors import InputError
from mvrs_sim.io.arrays import as_weight, check_aligned
from mvrs_sim.models import Loss, get_loss

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "the estimators need scikit-learn: pip install 'mvrs_sim[sklearn]'"
    ) from error

__all__ = ["SubsampleClassifier", "SubsampleRegressor"]

_ACCEPTED: dict[str, Any] = {"dtype": (np.float64, np.float32), "accept_sparse": "csr"}
# The arguments of `fit` that an estimator sets itself, or cannot predict with.
_NOT_OPTIONS = {"model", "ridge", "intercept", "seed", "offset", "sample_weight", "freq_weight"}
# Replaces an infinite score, which scikit-learn's metrics refuse. It is large enough that the
# probabilities are still exactly 0 and 1.
_LIMIT_SCORE = 1000.0


class _SubsampleEstimator(BaseEstimator):
    """What the regressor and the classifier share."""

    def __init__(
        self,
        model: str | Loss,
        ridge: float | None,
        fit_intercept: bool,
        options: dict[str, Any] | None,
        random_state: Any,
    ):
        self.model = model
        self.ridge = ridge
        self.fit_intercept = fit_intercept
        self.options = options
        self.random_state = random_state

    def _validate(self, X: Any, y: Any, weights: dict[str, Any], **checks: Any) -> tuple[Any, Any]:
        """scikit-learn's checks, and those of the labels that it would drop."""
        check_aligned(**{**(self.options or {}), "X": X, "y": y, **weights})
        self._column_labels = _column_labels(X)
        return validate_data(self, X, y, ensure_min_samples=2, **_ACCEPTED, **checks)

    def _fit(
        self, X: Any, y: np.ndarray, loss: Loss, weights: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set `result_`, and give an intercept and a row of slopes for each linear predictor."""
        options = {
            name: value.to_numpy() if isinstance(value, pd.Series) else value  # already aligned
            for name, value in (self.options or {}).items()
        }
        if taken := _NOT_OPTIONS & set(options):
            raise InputError(
                f"options cannot set {min(taken)!r}; see the estimator's own arguments"
            )
        weight = as_weight(len(y), **weights)
        options |= {name: weight for name, given in weights.items() if given is not None}
        ridge = self.ridge
        if ridge is None:
            # Pipelines often hold collinear dummies, so the default is a mild ridge.
            total_weight = len(y) if weight is None else weight.sum()
            ridge = loss.ridge or 1 / total_weight
        if hasattr(self, "feature_names_in_") and not sparse.issparse(X):
            X = pd.DataFrame(X, columns=self.feature_names_in_, copy=False)
        self.result_ = fit(
            X,
            y,
            loss,
            ridge=ridge,
            intercept=self.fit_intercept,
            seed=check_random_state(self.random_state).randint(2**31 - 1),
            **options,
        )
        theta = np.atleast_2d(self.result_.params.T)
        theta = np.nan_to_num(theta)  # an aliased column adds nothing
        if self.fit_intercept:
            return theta[:, 0], theta[:, 1:]
        return np.zeros(len(theta)), theta

    def _eta(self, X: Any) -> np.ndarray:
        """The linear predictors of new rows. They are infinite in a level that was set aside."""
        check_is_fitted(self)
        columns = _column_labels(X)
        X = validate_data(self, X, reset=False, **_ACCEPTED)
        fitted = getattr(self, "_column_labels", None)  # which earlier releases did not pickle
        if columns and fitted and columns != fitted:  # scikit-learn compares only text labels
            raise InputError(f"X has the columns {columns}, but the fit has {fitted}")
        eta = X @ self.coef_.T + self.intercept_
        return (eta.T + self.result_._shift(X)).T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SubsampleRegressor(RegressorMixin, _SubsampleEstimator):
    """Linear, Poisson, gamma, Tweedie or quantile regression, as a scikit-learn estimator.

    After fitting, `result_` is the `Fit`, which has the standard errors and notes.

    Parameters
    ----------
    model : a name, as in `fit`, or a `Loss`.
    ridge : λ, as in `fit`. By default it is 1/N, or 1/Σ weights.
    fit_intercept : whether to fit one.
    options : further arguments of `fit`, such as {"sampler": "mvrs_o", "n": 2000}.
    random_state : repeats the result.

    Examples
    --------
    >>> X = np.arange(1000.0).reshape(-1, 1)
    >>> SubsampleRegressor().fit(X, 2 * X[:, 0]).coef_.round(3).tolist()
    [2.0]
    """

    def __init__(
        self,
        model: str | Loss = "linear",
        *,
        ridge: float | None = None,
        fit_intercept: bool = True,
        options: dict[str, Any] | None = None,
        random_state: Any = None,
    ):
        super().__init__(model, ridge, fit_intercept, options, random_state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, freq_weight: Any = None) -> Self:
        """Fit to an array, a frame or a sparse matrix. The weights are those of `mvrs_sim.fit`."""
        weights = {"sample_weight": sample_weight, "freq_weight": freq_weight}
        loss = get_loss(self.model)
        if loss.response != "numeric":
            raise InputError(f"{loss.name} predicts classes; use SubsampleClassifier")
        X, y = self._validate(X, y, weights, y_numeric=True)
        intercepts, slopes = self._fit(X, y, loss, weights)
        self.intercept_ = intercepts[0]
        self.coef_ = slopes[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The mean of y in each row, or its quantile."""
        return get_loss(self.model).predict(self._eta(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², as for any of scikit-learn's regressors."""
        check_aligned(X=X, y=y, sample_weight=sample_weight)
        return super().score(X, y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.model in ("poisson", "gamma")
        return tags


class SubsampleClassifier(ClassifierMixin, _SubsampleEstimator):
    """Logistic, softmax or probit regression, or a binary SVM, as a scikit-learn estimator.

    After fitting, `result_` is the `Fit`, which has the standard errors and notes.

    Parameters
    ----------
    model : "logistic", which is softmax for more than two classes; "softmax", "probit" or "svm".
    ridge : λ, as in `fit`. By default it is 0.1 for "svm", and otherwise 1/N, or 1/Σ weights.
    fit_intercept, options, random_state : as for `SubsampleRegressor`.

    Examples
    --------
    >>> model = SubsampleClassifier().fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
    >>> model.predict([[3]]).tolist()
    ['yes']
    """

    def __init__(
        self,
        model: str | Loss = "logistic",
        *,
        ridge: float | None = None,
        fit_intercept: bool = True,
        options: dict[str, Any] | None = None,
        random_state: Any = None,
    ):
        super().__init__(model, ridge, fit_intercept, options, random_state)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, freq_weight: Any = None) -> Self:
        """Fit to an array, a frame or a sparse matrix. The weights are those of `mvrs_sim.fit`."""
        weights = {"sample_weight": sample_weight, "freq_weight": freq_weight}
        loss = get_loss(self.model)
        if loss.response == "numeric":
            raise InputError(f"{loss.name} predicts numbers; use SubsampleRegressor")
        X, y = self._validate(X, y, weights)
        check_classification_targets(y)
        weight = as_weight(len(y), **weights)
        if weight is not None:
            y = np.where(weight > 0, y, y[weight.argmax()])  # a class with no weight is no class
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) == 2:
            self.intercept_, self.coef_ = self._fit(X, codes, loss, weights)
        elif len(self.classes_) > 2 and not self._is_logit():
            raise InputError(f"Only binary classification is supported by {loss.name}.")
        else:
            intercepts, slopes = self._fit(X, codes, get_loss("softmax"), weights)
            # The first class is the reference, and scikit-learn expects a row for it too.
            self.intercept_ = np.append(0, intercepts)
            self.coef_ = np.vstack([np.zeros(slopes.shape[1]), slopes])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The linear predictor of the second class, or with more classes one for each.

        It is ±1000 in a level that has only one class, whose coefficient is infinite.
        """
        eta = self._finite_eta(X)
        return eta[:, 0] if eta.shape[1] == 1 else eta

    def predict(self, X: Any) -> np.ndarray:
        """The most likely class of each row."""
        eta = self.decision_function(X)
        codes = (eta > 0).astype(int) if eta.ndim == 1 else eta.argmax(axis=1)
        return self.classes_[codes]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows whose class is predicted, as for any of scikit-learn's classifiers."""
        check_aligned(X=X, y=y, sample_weight=sample_weight)
        return super().score(X, y, sample_weight)

    def _is_logit(self) -> bool:
        return self.model in ("logistic", "softmax")

    @available_if(_is_logit)
    def predict_proba(self, X: Any) -> np.ndarray:
        """For each row, the probability of each of `classes_`."""
        eta = self._finite_eta(X).T
        against_first_class = eta if len(self.classes_) == 2 else eta[1:]
        return get_loss("softmax").predict(against_first_class).T

    def _finite_eta(self, X: Any) -> np.ndarray:
        eta = self._eta(X)
        return np.where(np.isinf(eta), np.copysign(_LIMIT_SCORE, eta), eta)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._is_logit()
        return tags


def _column_labels(X: Any) -> list[Any] | None:
    return list(X.columns) if isinstance(X, pd.DataFrame) else None
