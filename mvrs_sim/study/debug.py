"""Running one replication of one cell alone, to see why it fails."""

from collections.abc import Callable
from typing import Any

from mvrs_sim.errors import InputError
from mvrs_sim.models.threads import one_blas_thread
from mvrs_sim.study import memory
from mvrs_sim.study.config.compose import configure
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.grid import plan
from mvrs_sim.study.replication import Fitted, ReplicationData, fixed_data, replication


def replay(replication: int, **keys: Any) -> Fitted:
    """Run one replication of one cell in this process, and let whatever it raises pass.

    The result has `theta`, `cov_full` and `cov_population`.
    """
    _, run = prepare_replay(configure(**keys, replay=replication))
    return run()


def prepare_replay(study: Study) -> tuple[ReplicationData, Callable[[], Fitted]]:
    """The data of replication `study.replay`, and a function that runs it."""
    assert study.replay is not None
    (cells,) = plan([study])
    if len(cells) > 1:
        labels = [cell.labels for cell in cells]
        several = [key for key in labels[0] if len({x[key] for x in labels}) > 1]
        raise InputError(f"replay needs one cell: give one value of {' and '.join(several)}")
    memory.check_workers(cells[0].scenario, 1, memory.available())
    with one_blas_thread():
        ((_, setting, run),) = replication(cells, study.replay)
    fixed_data.clear()
    return setting, one_blas_thread()(run)
