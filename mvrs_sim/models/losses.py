"""The built-in losses."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from types import ModuleType

import numpy as np

from mvrs_sim.catalogue import check_model_name
from mvrs_sim.errors import InputError
from mvrs_sim.models.loss import Loss

_TINY = np.finfo(float).tiny


def _exp(x: np.ndarray) -> np.ndarray:
    from mvrs_sim.models.kernels.exponential import exp  # late, as it loads numba

    return exp(x)


def _special() -> ModuleType:
    from scipy import special  # late, as commands load this file to check their settings

    return special


class Linear(Loss):
    """l = ½(η − y)²."""

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 0.5 * (eta - y) ** 2

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return eta - y

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)


class _Binary(Loss):
    response = "binary"
    domain = "0 or 1"

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return (y != 0) & (y != 1)


class Logistic(_Binary):
    """l = log(1 + exp η) − yη."""

    limits = (0.0, 1.0)

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(eta, 0) - y * eta + np.log1p(_exp(-np.abs(eta)))

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.predict(eta) - y

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        odds = _exp(-np.abs(eta))  # p(1 − p) would round to 0 in one tail
        return odds / (1 + odds) ** 2

    @np.errstate(over="ignore")
    def predict(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + _exp(-eta))  # several times faster than scipy's expit

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean))) if 0 < mean < 1 else 0.0


class Probit(_Binary):
    """l = −y log Φ(η) − (1 − y) log Φ(−η)."""

    limits = (0.0, 1.0)

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _over_outcomes(lambda sign: -_special().log_ndtr(sign * eta), y)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _over_outcomes(lambda sign: -sign * _inverse_mills(sign * eta), y)

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        def curvature(sign: np.ndarray | float) -> np.ndarray:
            ratio = _inverse_mills(sign * eta)
            return np.clip(ratio * (ratio + sign * eta), 0, 1)  # its true range

        return _over_outcomes(curvature, y)

    def predict(self, eta: np.ndarray) -> np.ndarray:
        return _special().ndtr(eta)

    def link(self, mean: float) -> float:
        return float(_special().ndtri(mean)) if 0 < mean < 1 else 0.0


def _over_outcomes(
    of_sign: Callable[[np.ndarray | float], np.ndarray], y: np.ndarray
) -> np.ndarray:
    """y·f(1) + (1 − y)·f(−1). Unless y holds proportions, one call of f gives that."""
    if ((y == 0) | (y == 1)).all():
        return of_sign(2 * y - 1)
    return y * of_sign(1.0) + (1 - y) * of_sign(-1.0)


def _inverse_mills(t: np.ndarray) -> np.ndarray:
    """φ(t)/Φ(t), also where both underflow."""
    return np.sqrt(2 / np.pi) / _special().erfcx(-t / np.sqrt(2))


class SVM(_Binary):
    """The squared hinge l = ½ max(0, 1 − sη)², where s = 2y − 1. It predicts the class."""

    ridge = 0.1  # separable data have no unique fit without a penalty
    mixing = 0.1  # or rows outside the pilot's margin could never be drawn

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 0.5 * self.gradient(eta, y) ** 2

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        sign = 2 * y - 1
        return -sign * np.maximum(0, 1 - sign * eta)

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (self.gradient(eta, y) != 0).astype(float)

    def predict(self, eta: np.ndarray) -> np.ndarray:
        return (eta > 0).astype(float)


class _LogLink(Loss):
    def predict(self, eta: np.ndarray) -> np.ndarray:
        return _exp(eta)

    def link(self, mean: float) -> float:
        return float(np.log(mean)) if mean > 0 else 0.0


class Poisson(_LogLink):
    """Half the deviance, l = μ − y − y log(μ/y), where μ = exp η."""

    domain = "at least 0"
    limits = (0.0, None)

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _exp(eta) - y - y * (eta - np.log(np.maximum(y, _TINY)))

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _exp(eta) - y

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _exp(eta)

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return super().invalid(y) | (y < 0)


class Gamma(_LogLink):
    """Half the deviance, l = y/μ − 1 − log(y/μ), where μ = exp η."""

    domain = "above 0"

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y * _exp(-eta) - 1 - np.log(y) + eta

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 - y * _exp(-eta)

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y * _exp(-eta)

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return super().invalid(y) | (y <= 0)


class Tweedie(_LogLink):
    """Regression with a log link for amounts whose variance is proportional to μ^power.

    It suits amounts that are often exactly 0, such as the cost of an insurance policy's claims.
    The loss is half the deviance.

    Parameters
    ----------
    power : from 1, which gives Poisson regression, to 2, which gives gamma regression.

    Examples
    --------
    >>> import mvrs_sim
    >>> X, y = [[0], [0], [1], [1]], [0, 2, 1, 5]
    >>> mvrs_sim.fit(X, y, mvrs_sim.Tweedie(1.5)).predict([[0], [1]]).round(3)
    array([1., 3.])
    """

    def __init__(self, power: float = 1.5):
        if not (isinstance(power, Real) and 1 <= power <= 2):
            raise InputError(
                f"Tweedie's power must be from 1 to 2, where its loss is convex, not {power!r}"
            )
        self.power: float = float(power)
        self._nearest: Loss = Gamma() if power == 2 else Poisson()  # it takes the same values of y
        self.domain, self.limits = self._nearest.domain, self._nearest.limits

    def __repr__(self) -> str:
        return f"Tweedie({self.power:g})"

    @property
    def name(self) -> str:
        return repr(self).lower()

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.power in (1, 2):
            return self._nearest.value(eta, y)
        a, b = self.power - 1, 2 - self.power
        return y * _exp(-a * eta) / a + _exp(b * eta) / b - y**b / (a * b)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        a, b = self.power - 1, 2 - self.power
        return _exp(b * eta) - y * _exp(-a * eta)

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        a, b = self.power - 1, 2 - self.power
        return b * _exp(b * eta) + a * y * _exp(-a * eta)

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return self._nearest.invalid(y)


@dataclass(frozen=True, repr=False)
class Quantile(Loss):
    """Linear regression for a quantile of y, by the check loss l = r·(tau − 1{r < 0}), r = y − η.

    Parameters
    ----------
    tau : the quantile, strictly between 0 and 1.

    Examples
    --------
    >>> import mvrs_sim
    >>> x = np.arange(2002) % 2
    >>> y = (1 + x) * (np.arange(2002) // 2) / 100  # from 0 to 10, or to 20 where x is 1
    >>> mvrs_sim.fit(x[:, None], y, mvrs_sim.Quantile(0.9)).predict([[0], [1]]).round(1)
    array([ 9., 18.])
    """

    tau: float = 0.5

    def __post_init__(self) -> None:
        if not (isinstance(self.tau, Real) and 0 < self.tau < 1):
            raise InputError(f"the quantile tau must lie between 0 and 1, not {self.tau!r}")

    def __repr__(self) -> str:
        return f"Quantile({self.tau:g})"

    @property
    def name(self) -> str:
        return repr(self).lower()

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (eta - y) * self.gradient(eta, y)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (eta > y) - self.tau

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """0, so this loss is minimised in its own way: see solver.py."""
        return np.zeros_like(eta)


class Softmax(Loss):
    """l = log Σ exp η_c − η_y, where the first class is the reference and has η = 0."""

    response = "classes"
    domain = "a class number 0, 1, ..."

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        shifted = self._shifted(eta)
        return np.log(_exp(shifted).sum(axis=0)) - shifted[y.astype(int), np.arange(len(y))]

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.predict(eta)[1:] - (y == np.arange(1, len(eta) + 1)[:, None])

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        p = self.predict(eta)[1:]
        return p[:, None] * (np.eye(len(p))[:, :, None] - p)

    def predict(self, eta: np.ndarray) -> np.ndarray:
        """The probabilities of all K classes, (K, rows)."""
        odds = _exp(self._shifted(eta))
        return odds / odds.sum(axis=0)

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return super().invalid(y) | (y < 0) | (y != np.floor(y))

    @staticmethod
    def _shifted(eta: np.ndarray) -> np.ndarray:
        every_class = np.vstack([np.zeros(eta.shape[1]), eta])
        return every_class - every_class.max(axis=0)


LOSSES = {
    loss.name: loss
    for loss in (Logistic(), Linear(), Poisson(), Gamma(), Softmax(), SVM(), Probit())
}
_WITH_A_NUMBER = {"quantile": Quantile, "tweedie": Tweedie}


def get_loss(model: str | Loss) -> Loss:
    """Look up a built-in loss by name, or accept a user's own."""
    if isinstance(model, Loss):
        return model
    if not isinstance(model, str):
        raise InputError(f"model must be a name or an instance of mvrs_sim.Loss, not {model!r}")
    name, arguments = check_model_name(model)
    return LOSSES[name] if name in LOSSES else _WITH_A_NUMBER[name](*arguments)
