import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.contract.context import Context
from mvrs_sim.models.problem import Problem
from mvrs_sim.sampling.algorithm import algorithm_1, fit_subsample
from mvrs_sim.sampling.plain import plain_mvrs


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("probabilities", ["uniform", "optimal"])
@pytest.mark.parametrize("seed", range(3))
def test_the_fast_code_gives_the_plain_codes_estimate(probabilities, k, seed):
    """From one random stream both draw the same rows, unless rounding S to 16 bits makes a tie.

    So the table has only eight kinds of row, whose values of S are far apart.
    """
    rng = np.random.default_rng(seed)
    X = rng.choice([-1.0, 2.0], (2000, 2), p=[0.6, 0.4]) * [1, 0.3]
    y = (rng.logistic(size=2000) < 0.4 + X.sum(axis=1) / 2).astype(float)
    problem, rng = Problem.from_arrays(X, y, "logistic"), np.random.default_rng(7)
    context = Context(problem, 300, rng)
    draw, _ = algorithm_1(context, 200, k, rng, probabilities, "count")
    fast = fit_subsample(context, draw.subsample)
    plain = plain_mvrs(X, y, 300, 200, k, np.random.default_rng(7), probabilities == "optimal")
    assert_allclose(fast.theta, plain, atol=1e-5)


def test_samplers_share_one_pass_and_draw_what_they_would_alone(table):
    X, y = table(N=3000)
    samplers = [SAMPLERS[name] for name in ("opt", "mvrs_u", "omvrs_o", "mvrs_l")]

    def draws(plan):
        context = Context(
            Problem.from_arrays(X, y, "logistic"), 300, np.random.default_rng(0), plan=plan
        )
        drawn = [sampler(context, 200, 5, np.random.default_rng(1)) for sampler in samplers]
        return context.problem.rows.passes, [[x.indices, x.weights] for x in drawn]

    (shared_passes, shared), (separate_passes, separate) = draws(samplers), draws([])
    assert (shared_passes, separate_passes) == (1, 4)
    assert_array_equal(shared, separate)
