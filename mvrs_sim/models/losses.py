"""The built-in losses, and finding one by its name.

Each is a function of the linear predictor η and the response y, and where it can be, half the
deviance. `Loss` in loss.py says what each method and attribute is for.
"""

from dataclasses import dataclass
from numbers import Real
from types import ModuleType

import numpy as np

from mvrs_sim.catalogue import check_model_name
from mvrs_sim.errors import InputError
from mvrs_sim.models.likelihood import (
    BinomialLikelihood,
    GammaLikelihood,
    Likelihood,
    NormalLikelihood,
    PoissonLikelihood,
    TweedieLikelihood,
)
from mvrs_sim.models.loss import JointLoss, Loss

_TINY = np.finfo(float).tiny


def _exp(x: np.ndarray) -> np.ndarray:
    from mvrs_sim.models.kernels.exponential import exp  # late, as it loads numba

    return exp(x)


def _times_exp(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """y·exp x, which is 0 where y is, even if exp x overflows."""
    return y * _exp(x * (y != 0))


def _special() -> ModuleType:
    from scipy import special  # late, as commands load this file to check their settings

    return special


class Linear(Loss):
    """l = ½(η − y)²."""

    _likelihood = NormalLikelihood()
    _curvature_bound = 0

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 0.5 * (eta - y) ** 2

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return eta - y

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)


class _Binary(Loss):
    """A loss for a y of zeros and ones."""

    response = "binary"
    domain = "0 or 1"

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return (y != 0) & (y != 1)


class Logistic(_Binary, JointLoss):
    """l = log(1 + exp η) − yη."""

    limits = (0.0, 1.0)
    _likelihood = BinomialLikelihood()
    _curvature_bound = 1

    def _jointly(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        odds = _exp(-np.abs(eta))  # p(1 − p) would round to 0 in one tail
        value = np.maximum(eta, 0) - y * eta + np.log1p(odds)
        return value, Logistic.gradient(self, eta, y), odds / (1 + odds) ** 2

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.predict(eta) - y

    @np.errstate(over="ignore")
    def _gradient_in_pass(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        from mvrs_sim.models.kernels.logistic import residuals  # late, as it loads numba

        if not self._has_formulas_of(Logistic):
            return self.gradient(eta, y)
        return residuals(_exp(-eta), y)

    @np.errstate(over="ignore")
    def predict(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 + _exp(-eta))  # several times faster than scipy's expit

    def link(self, mean: float) -> float:
        return float(np.log(mean / (1 - mean))) if 0 < mean < 1 else 0.0


class Probit(_Binary, JointLoss):
    """l = −y log Φ(η) − (1 − y) log Φ(−η)."""

    limits = (0.0, 1.0)
    _likelihood = BinomialLikelihood()
    _curvature_bound = 40  # l‴/l″ grows as |η| does, and l″ underflows before |η| is 40

    def _jointly(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        if ((y == 0) | (y == 1)).all():
            return _probit_outcome(eta, 2 * y - 1)
        # A proportion is a mixture of the two outcomes.
        both = zip(_probit_outcome(eta, 1.0), _probit_outcome(eta, -1.0), strict=True)
        return tuple(y * one + (1 - y) * zero for one, zero in both)

    def predict(self, eta: np.ndarray) -> np.ndarray:
        return _special().ndtr(eta)

    def link(self, mean: float) -> float:
        return float(_special().ndtri(mean)) if 0 < mean < 1 else 0.0


def _probit_outcome(eta: np.ndarray, sign: np.ndarray | float) -> tuple[np.ndarray, ...]:
    """−log Φ(t) for t = sign·η, and its derivatives in η, also where Φ(t) underflows."""
    t = sign * eta
    # erfcx is most of the cost. With bell = exp(−t²/2), the smaller tail Φ(−|t|) is scaled·bell.
    scaled = _special().erfcx(np.abs(t) / np.sqrt(2)) / 2
    bell = _exp(-t * t / 2)
    value = np.where(t < 0, t * t / 2 - np.log(scaled), -np.log1p(-scaled * bell))
    ratio = np.where(t < 0, 1 / scaled, bell / (1 - scaled * bell)) / np.sqrt(2 * np.pi)  # φ/Φ
    curvature = np.clip(ratio * (ratio + t), 0, 1)  # rounding can take it out of its true range
    return value, -sign * ratio, curvature


class SVM(_Binary):
    """The squared hinge l = ½ max(0, 1 − sη)², where s = 2y − 1. It predicts the class."""

    ridge = 0.1  # separable data have no unique fit without a penalty
    mixing = 0.1  # or rows outside the pilot's margin could never be drawn
    _predicts_class = True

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
    """A loss under which the mean of y is exp η."""

    def predict(self, eta: np.ndarray) -> np.ndarray:
        return _exp(eta)

    def link(self, mean: float) -> float:
        return float(np.log(mean)) if mean > 0 else 0.0


class Poisson(_LogLink, JointLoss):
    """Half the deviance, l = μ − y − y log(μ/y), where μ = exp η."""

    domain = "at least 0"
    limits = (0.0, None)
    _likelihood = PoissonLikelihood()
    _curvature_bound = 1

    def _jointly(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = _exp(eta)
        residual = mean - y
        log_y = np.log(np.maximum(y, _TINY))  # finite, so that a y of 0 cancels it
        return residual - y * (eta - log_y), residual, mean

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _exp(eta) - y

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return super().invalid(y) | (y < 0)


class Gamma(_LogLink):
    """Half the deviance, l = y/μ − 1 − log(y/μ), where μ = exp η."""

    domain = "above 0"
    _likelihood = GammaLikelihood()
    _curvature_bound = 1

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

    _curvature_bound = 1

    def __init__(self, power: float = 1.5):
        if not (isinstance(power, Real) and 1 <= power <= 2):
            raise InputError(
                f"Tweedie's power must be from 1 to 2, where its loss is convex, not {power!r}"
            )
        self.power: float = float(power)
        self._nearest: Loss = Gamma() if power == 2 else Poisson()  # it takes the same values of y
        self.domain = self._nearest.domain
        self.limits = self._nearest.limits

    def __repr__(self) -> str:
        return f"Tweedie({self.power:g})"

    @property
    def name(self) -> str:
        return repr(self).lower()

    @property
    def _likelihood(self) -> Likelihood:  # type: ignore[override]
        return TweedieLikelihood(self.power)

    @property
    def _exponents(self) -> tuple[float, float]:
        """The a and b with which l = y·μ⁻ᵃ/a + μᵇ/b, less its least value."""
        return self.power - 1, 2 - self.power

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        if self.power in (1, 2):
            return self._nearest.value(eta, y)
        a, b = self._exponents
        return _times_exp(y, -a * eta) / a + _exp(b * eta) / b - y**b / (a * b)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        a, b = self._exponents
        return _exp(b * eta) - _times_exp(y, -a * eta)

    def hessian(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        a, b = self._exponents
        return b * _exp(b * eta) + _times_exp(a * y, -a * eta)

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
        """0, so this loss is minimised in its own way: see quantile/family.py."""
        return np.zeros_like(eta)


class Softmax(Loss):
    """l = log Σ exp η_c − η_y, where the first class is the reference and has η = 0."""

    response = "classes"
    domain = "a class number 0, 1, ..."
    _likelihood = Likelihood()
    _curvature_bound = 2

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
        """η for all K classes, less each row's greatest, so that exp cannot overflow."""
        every_class = np.vstack([np.zeros(eta.shape[1]), eta])
        return every_class - every_class.max(axis=0)


LOSSES = {
    loss.name: loss
    for loss in (Logistic(), Linear(), Poisson(), Gamma(), Softmax(), SVM(), Probit())
}
_WITH_A_PARAMETER = {"quantile": Quantile, "tweedie": Tweedie}


def get_loss(model: str | Loss) -> Loss:
    """Look up a built-in loss by name, or accept a user's own."""
    if isinstance(model, Loss):
        return model
    if not isinstance(model, str):
        raise InputError(f"model must be a name or an instance of mvrs_sim.Loss, not {model!r}")
    name, arguments = check_model_name(model)
    return LOSSES[name] if name in LOSSES else _WITH_A_PARAMETER[name](*arguments)
