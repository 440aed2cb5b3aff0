"""The built-in losses."""

import numpy as np

from mvrs_sim.errors import InputError, unknown_name
from mvrs_sim.models.loss import Loss

_TINY = np.finfo(float).tiny


def _exp(x: np.ndarray) -> np.ndarray:
    from mvrs_sim.models.kernels.exponential import exp  # late, as it loads numba

    return exp(x)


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


LOSSES = {loss.name: loss for loss in (Logistic(), Linear(), Poisson(), Gamma(), Softmax(), SVM())}


def get_loss(model: str | Loss) -> Loss:
    """Look up a built-in loss by name, or accept a user's own."""
    if isinstance(model, Loss):
        return model
    if not isinstance(model, str):
        raise InputError(f"model must be a name or an instance of mvrs_sim.Loss, not {model!r}")
    if model not in LOSSES:
        raise unknown_name("model", model, LOSSES)
    return LOSSES[model]
