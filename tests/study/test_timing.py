import numpy as np

from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.data.simulated import normal
from mvrs_sim.models import get_loss
from mvrs_sim.study.timing import time_cells


def test_every_timed_fit_starts_from_nothing_after_one_warm_up():
    pilots = []

    def watched(context, n, k, rng):
        pilots.append(tuple(context.pilot.theta))
        return SAMPLERS["opt"](context, n, k, rng)

    def broken(context, n, k, rng):
        raise RuntimeError

    cells = [(watched, 300, 1, 0), (watched, 400, 1, 0), (broken, 300, 1, 0), (None, 0, 1, 0)]
    data = normal(5000, np.random.default_rng(0))
    seconds = time_cells(
        data, get_loss("logistic"), cells, n0=300, ridge=None, mixing=None, repeats=3, seed=0
    )
    assert len(pilots) == len(set(pilots)) == 2 * (1 + 3)
    assert seconds.shape == (4, 3)
    assert (seconds[[0, 1, 3]] > 0).all()
    assert np.isnan(seconds[2]).all()
