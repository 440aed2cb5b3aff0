"""A user's sampler may wrap a built-in one and change its subsample in any way."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mvrs_sim
from mvrs_sim.api.samplers import SAMPLERS

SIZES = {"n": 500, "n0": 300, "k": 5, "seed": 1}


def arrays_of(subsample):
    return {name: x for name, x in vars(subsample).items() if isinstance(x, np.ndarray)}


def shuffled_copy(subsample, order):
    return replace(subsample, **{name: x[order] for name, x in arrays_of(subsample).items()})


def shuffled_in_place(subsample, order):
    for values in arrays_of(subsample).values():
        values[:] = values[order]
    return subsample


@pytest.mark.parametrize("shuffle", [shuffled_copy, shuffled_in_place])
@pytest.mark.parametrize(
    ("name", "refine"), [("mvrs_o", 0), ("mvrs_o", 1), ("walk", 0), ("opt_raked", 0)]
)
def test_the_order_of_the_rows_changes_nothing(table, shuffle, name, refine):
    def wrapper(context, n, k, rng):
        drawn = SAMPLERS[name](context, n, k, rng)
        return shuffle(drawn, rng.permutation(len(drawn.indices)))

    expected = mvrs_sim.fit(*table(), sampler=name, refine=refine, **SIZES)
    found = mvrs_sim.fit(*table(), sampler=wrapper, refine=refine, **SIZES)
    assert_allclose(found.params, expected.params, rtol=1e-9)
    assert_allclose(found.cov_params("full"), expected.cov_params("full"), rtol=1e-6)


@pytest.mark.parametrize("name", ["mvrs_o", "walk"])
@pytest.mark.parametrize("changed", ["indices", "weights"])
def test_changed_rows_or_weights_are_the_ones_that_are_fitted(table, name, changed):
    def wrapper(context, n, k, rng):
        drawn = SAMPLERS[name](context, n, k, rng)
        getattr(drawn, changed)[::2] //= 2
        return replace(drawn, weights=drawn.weights + 1)

    X, y = table()
    found = mvrs_sim.fit(X, y, sampler=wrapper, refine=0, **SIZES)
    expected = mvrs_sim.fit(X[found.indices], y[found.indices], sample_weight=found.weights)
    assert_allclose(found.params, expected.params, rtol=1e-5)


def test_a_calibration_counts_for_as_long_as_its_weights_do(table):
    def variance(change):
        def wrapper(context, n, k, rng):
            return change(SAMPLERS["opt_raked"](context, n, k, rng))

        fit = mvrs_sim.fit(*table(), sampler=wrapper, refine=0, **SIZES)
        return fit.cov_params("full").trace()

    raked = variance(lambda drawn: drawn)
    assert variance(lambda drawn: replace(drawn, calibrated_on=None)) == raked
    assert variance(lambda drawn: replace(drawn, weights=np.ceil(drawn.weights))) > 10 * raked
