"""Computing a study's replications: in this process, in joblib's workers, or on a Dask cluster.

A scenario is one data set, and a cell is one method at one setting on it. The work comes in blocks
of a few replications. A worker is sent only a block's settings, and builds the data itself.
"""

import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import joblib
import psutil
from joblib.externals.loky import get_reusable_executor
from joblib.externals.loky.process_executor import TerminatedWorkerError

from mvrs_sim import machine
from mvrs_sim.errors import MvrsError
from mvrs_sim.study import cluster, memory
from mvrs_sim.study.case_data import fixed_data
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.grid import Cell, Scenario, last_read
from mvrs_sim.study.replication import compute
from mvrs_sim.study.storage.outcomes import Outcomes
from mvrs_sim.study.storage.versions import code_version


@dataclass(frozen=True)
class Block:
    """One task: some replications of some cells of one scenario."""

    cells: tuple[Cell, ...]
    replications: tuple[int, ...]
    stored: Mapping[str, Outcomes] = field(default_factory=dict)  # estimates that lack only metrics

    @property
    def scenario(self) -> Scenario:
        return self.cells[0].scenario


BlockResult = tuple[str, dict[str, Outcomes]]  # the scenario's key, and outcomes by their keys


@dataclass(frozen=True)
class Pool:
    """The workers of a study, which are local processes unless there is a Dask client."""

    workers: int
    dask_client: Any = None

    def run(self, blocks: list[Block]) -> Generator[BlockResult, None, None]:
        """Give each block's scenario key and outcomes as soon as it ends, in any order."""
        processes = min(self.workers, len(blocks))
        if self.dask_client is not None:
            last_read.clear()  # Workers read the data file themselves, so free our copy.
            tasks = (partial(_compute, block) for block in blocks)
            yield from cluster.run_tasks(self.dask_client, tasks)
        elif processes > 1:
            yield from _in_processes(blocks, processes)
        else:
            yield from map(_compute, blocks)


@contextmanager
def open_pool(study: Study, scenarios: Iterable[Scenario]) -> Iterator[Pool]:
    """Choose the workers for these scenarios, and refuse if they have too little memory."""
    largest = max(scenarios, key=memory.worker_bytes, default=None)
    if largest is None:
        yield Pool(1)
        return
    if study.scheduler is not None:
        with cluster.connected(study.scheduler) as client:
            limits = cluster.memory_limits(client)
            if limits:
                memory.check_workers(largest, 1, min(limits), "a Dask worker")
            yield Pool(max(1, sum(client.nthreads().values())), client)
        return
    memory.check_workers(largest, 1, machine.available())
    limit = machine.available_to_all_processes()
    # Under Hydra's joblib launcher, the jobs of the sweep already fill the cores.
    backend, _ = joblib.parallel.get_active_backend()
    cores = 1 if backend.nesting_level else machine.cores()
    workers = study.n_jobs or min(cores, limit // memory.worker_bytes(largest))
    memory.check_workers(largest, workers, limit)
    try:
        with warnings.catch_warnings():
            # joblib suspects a leak when a worker moves on to a larger case, and replaces it.
            warnings.filterwarnings("ignore", module=TerminatedWorkerError.__module__)
            yield Pool(workers)
    finally:
        fixed_data.clear()
        last_read.clear()
        if workers > 1:  # Idle workers would keep their data, and their copy of the code.
            get_reusable_executor(reuse=True).shutdown(kill_workers=True)


def _in_processes(blocks: list[Block], workers: int) -> Iterator[BlockResult]:
    """Compute the blocks in joblib's worker processes."""
    last_read.clear()  # Workers read the data file themselves, so free our copy.
    parallel = joblib.Parallel(
        workers,
        backend="loky",
        batch_size=1,
        return_as="generator_unordered",
        initializer=_serve,
        initargs=(os.getpid(),),
    )
    try:
        finished = parallel(joblib.delayed(_compute)(block) for block in blocks)
        try:
            # `yield from` would itself close the generator, before the warning is silenced.
            for result in finished:  # noqa: UP028
                yield result
        finally:
            # Closing stops the workers, and warns that their tasks were cancelled.
            with warnings.catch_warnings(action="ignore"):
                finished.close()
    except TerminatedWorkerError as error:
        raise MvrsError(
            "a worker was killed, perhaps for want of memory. "
            "The same command goes on from what is stored, and a lower n_jobs needs less"
        ) from error


def _serve(parent: int) -> None:
    """Set up a new worker of the study whose process number is `parent`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl-C, the study ends its workers itself.
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()


def _exit_after(parent: int) -> None:
    """End this process once its parent has ended, as a study that is killed cannot do so."""
    # os.getppid() would not tell, as on Windows it never changes.
    with suppress(psutil.NoSuchProcess):
        study = psutil.Process(parent)
        while study.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)


def _compute(block: Block) -> BlockResult:
    """Compute one block, unless this worker has other versions of the code than the study."""
    if block.scenario.code != code_version():
        raise MvrsError("mvrs_sim, NumPy, SciPy or Numba is not the one that the study began with")
    return block.scenario.key, compute(block.cells, block.replications, block.stored)
