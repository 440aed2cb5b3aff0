"""scikit-learn estimators around `fit`. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from mvrs_sim.api.fit import fit
from mvrs_sim.errors import InputError
from mvrs_sim.io.arrays import as_matrix, as_weight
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
_WEIGHTS = ("sample_weight", "freq_weight")


class _SubsampleEstimator(BaseEstimator):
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

    def _fit(
        self, X: Any, y: np.ndarray, loss: Loss, weights: dict[str, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Set `result_`, and give the intercepts (m,) and slopes (m, d)."""
        # Pipelines often hold collinear dummies, so the default is a mild ridge.
        weight = as_weight(len(y), **weights)
        total = len(y) if weight is None else weight.sum()
        ridge = (loss.ridge or 1 / total) if self.ridge is None else self.ridge
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        options = self.options or {}
        if taken := {"model", "ridge", "intercept", "seed", "offset", *_WEIGHTS} & set(options):
            raise InputError(
                f"options cannot set {min(taken)!r}; see the estimator's own arguments"
            )
        names = getattr(self, "feature_names_in_", None)
        table = (
            X if names is None or sparse.issparse(X) else pd.DataFrame(X, columns=names, copy=False)
        )
        self.result_ = fit(
            table,
            y,
            loss,
            ridge=ridge,
            intercept=self.fit_intercept,
            seed=seed,
            **weights,
            **options,
        )
        theta = np.atleast_2d(
            np.nan_to_num(self.result_.params.T)
        )  # an aliased column adds nothing
        lead = int(self.fit_intercept)
        return theta[:, 0] * lead, theta[:, lead:]

    def _eta(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_ACCEPTED)
        eta = X @ self.coef_.T + self.intercept_
        return (eta.T + self.result_._shift(as_matrix(X)[0])).T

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
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_ACCEPTED)
        (self.intercept_,), (self.coef_,) = self._fit(X, y, loss, weights)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return get_loss(self.model).predict(self._eta(X))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.model in ("poisson", "gamma")
        return tags


class SubsampleClassifier(ClassifierMixin, _SubsampleEstimator):
    """Logistic regression (softmax for more than two classes) or a binary SVM, from a subsample.

    Parameters
    ----------
    model : "logistic", "softmax", "probit" or "svm".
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
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_ACCEPTED)
        check_classification_targets(y)
        if (weight := as_weight(len(y), **weights)) is not None:
            y = np.where(weight > 0, y, y[weight.argmax()])  # a class with no weight is no class
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) == 2:
            self.intercept_, self.coef_ = self._fit(X, codes, loss, weights)
        elif len(self.classes_) > 2 and not self._is_logit():
            raise InputError(f"Only binary classification is supported by {loss.name}.")
        else:
            intercepts, slopes = self._fit(X, codes, get_loss("softmax"), weights)
            self.intercept_, self.coef_ = np.append(0, intercepts), np.pad(slopes, ((1, 0), (0, 0)))
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        eta = self._eta(X)
        return eta[:, 0] if eta.shape[1] == 1 else eta

    def predict(self, X: Any) -> np.ndarray:
        eta = self.decision_function(X)
        return self.classes_[(eta > 0).astype(int) if eta.ndim == 1 else eta.argmax(axis=1)]

    def _is_logit(self) -> bool:
        return self.model in ("logistic", "softmax")

    @available_if(_is_logit)
    def predict_proba(self, X: Any) -> np.ndarray:
        eta = self._eta(X).T
        eta = np.clip(eta, -1e300, 1e300)  # a level that was set aside is at infinity
        return get_loss("softmax").predict(eta[1 - len(self.classes_) :]).T

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = self._is_logit()
        return tags
