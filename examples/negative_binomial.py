"""A new model with a likelihood: negative binomial regression for overdispersed counts."""

import numpy as np
from scipy.special import gammaln

from mvrs_sim import Loss


class NegativeBinomial(Loss):
    """Counts with the mean μ = exp η and the variance μ + μ²/size, for a given `size`."""

    domain = "at least 0"
    limits = (0.0, None)  # a count of 0 is fitted best only as η goes to −∞

    def __init__(self, size=1.0):
        self.size = size

    def value(self, eta, y):
        return -self.log_likelihood(eta, y)

    def gradient(self, eta, y):
        mean = self.predict(eta)
        return self.size * (mean - y) / (self.size + mean)

    def hessian(self, eta, y):
        mean = self.predict(eta)
        return self.size * mean * (self.size + y) / (self.size + mean) ** 2

    def log_likelihood(self, eta, y):
        log_odds = eta - np.log(self.size)
        log_ways = gammaln(y + self.size) - gammaln(self.size) - gammaln(y + 1)
        return log_ways + y * log_odds - (y + self.size) * np.logaddexp(0, log_odds)

    def predict(self, eta):
        return np.exp(eta)

    def link(self, mean):
        return np.log(mean)

    def invalid(self, y):
        return ~np.isfinite(y) | (y < 0)
