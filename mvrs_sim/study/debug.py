"""Running one replication of one cell (a method at one setting) alone, to see why it fails.

It gets the same data and random numbers as in the whole study, but nothing is caught or stored.
"""

from typing import Any

from mvrs_sim import machine
from mvrs_sim.errors import InputError
from mvrs_sim.methods.interface import Estimate
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.study import memory
from mvrs_sim.study.case_data import fixed_data
from mvrs_sim.study.config.compose import configure
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.grid import plan
from mvrs_sim.study.replication import Trial, trials


def replay(replication: int, **keys: Any) -> Estimate:
    """Run one replication of one cell in this process, and let whatever it raises pass.

    Parameters
    ----------
    replication : int
        Its number, from 0.
    **keys
        The keys of `run_study`, which must name one cell.

    Returns
    -------
    estimate
        It has `theta`, `cov_full` and `cov_population`. A method's own
        `Estimate` is returned as it is.

    Examples
    --------
    >>> replay(17, sampler="mvrs_o", N=5000, n=500).theta.shape
    (15,)
    """
    trial = prepare_replay(configure(**keys, replay=replication))
    with one_blas_thread():
        return trial.run().result


def prepare_replay(study: Study) -> Trial:
    """Set up replication `study.replay` of the study's one cell."""
    assert study.replay is not None
    (cells,) = plan([study])
    if len(cells) > 1:
        labels = [cell.labels for cell in cells]
        varying = [key for key in labels[0] if len({label[key] for label in labels}) > 1]
        names = " and ".join(varying) or "each setting"
        raise InputError(f"replay needs one cell: give one value of {names}")
    memory.check_workers(cells[0].scenario, 1, machine.available())
    with one_blas_thread():
        (trial,) = trials(cells, study.replay)
    fixed_data.clear()
    return trial
