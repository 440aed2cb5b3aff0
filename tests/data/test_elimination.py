import numpy as np
from scipy.special import lambertw

import mvrs_sim
from mvrs_sim.data.elimination import Elimination, readings


def test_the_equation_is_solved_as_in_closed_form_and_the_fit_finds_the_truth():
    data = readings(1000, np.random.default_rng(0))
    dose, time = data.X.T
    volume, V, K = np.exp(data.theta)
    start = dose / volume
    exact = np.log(K * lambertw(start / K * np.exp((start - V * time) / K)).real)
    assert np.sqrt(2 * Elimination().value(data.theta, data.X, exact)).max() < 1e-3
    fit = mvrs_sim.fit(data.X, data.y, Elimination())  # which checks the gradient
    assert (np.abs(fit.params - data.theta) < 4 * fit.bse).all()
