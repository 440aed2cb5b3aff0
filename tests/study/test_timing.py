import numpy as np

from mvrs_sim.api.samplers import SAMPLERS
from mvrs_sim.study import configure
from mvrs_sim.study.grid import plan
from mvrs_sim.study.timing import time_cells


def test_every_timed_fit_starts_from_nothing_after_one_warm_up(tiny):
    pilots = []

    def watched(context, n, k, rng):
        pilots.append(tuple(context.pilot.theta))
        return SAMPLERS["opt"](context, n, k, rng)

    def broken(context, n, k, rng):
        raise RuntimeError

    samplers = ["default", "one_step", {"watched": watched, "broken": broken}]
    (cells,) = plan([configure(**tiny | {"n": [300, 400]}, sampler=samplers)])
    seconds = time_cells(cells, repeats=3)
    assert len(pilots) == len(set(pilots)) == 2 * (1 + 3)
    assert seconds.shape == (7, 3)
    assert (seconds[:5] > 0).all()
    assert np.isnan(seconds[5:]).all()
