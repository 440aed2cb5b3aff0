"""Where blocks are computed: in this process, in joblib's workers, or on a Dask cluster."""

import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import uuid4

import joblib
from joblib.externals.loky import get_reusable_executor
from joblib.externals.loky.process_executor import TerminatedWorkerError

from mvrs_sim import machine
from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.study import memory
from mvrs_sim.study.case_data import fixed_data
from mvrs_sim.study.config.settings import Study
from mvrs_sim.study.config.user_code import describe
from mvrs_sim.study.grid import Cell, Scenario, last_read
from mvrs_sim.study.replication import compute
from mvrs_sim.study.storage.store import Outcomes
from mvrs_sim.study.storage.versions import code_version

CONNECT_SECONDS = 10
QUEUE_SECONDS = 3600  # Workers from a batch system may be long in coming.


@dataclass(frozen=True)
class Block:
    """One task: some replications of some cells of one scenario."""

    cells: tuple[Cell, ...]
    replications: tuple[int, ...]

    @property
    def scenario(self) -> Scenario:
        return self.cells[0].scenario


Finished = tuple[str, dict[str, Outcomes]]


@dataclass(frozen=True)
class Pool:
    workers: int
    dask_client: Any = None

    def run(self, blocks: list[Block]) -> Generator[Finished, None, None]:
        """Give each block's scenario key and outcomes as soon as it ends, in any order."""
        if self.dask_client is not None:
            yield from _on_dask(blocks, self.dask_client)
        elif min(self.workers, len(blocks)) > 1:
            yield from _in_processes(blocks, min(self.workers, len(blocks)))
        else:
            yield from map(_compute, blocks)


@contextmanager
def open_pool(study: Study, scenarios: Iterable[Scenario]) -> Iterator[Pool]:
    """Choose the workers, and refuse if they have too little memory."""
    largest = max(scenarios, key=memory.worker_bytes)
    if study.scheduler is not None:
        with _dask_pool(study.scheduler, largest) as pool:
            yield pool
        return
    limit = machine.available()
    memory.check_workers(largest, 1, limit)
    # Under Hydra's joblib launcher, the jobs of the sweep already fill the cores.
    cores = 1 if joblib.parallel.get_active_backend()[0].nesting_level else machine.cores()
    workers = study.n_jobs or min(cores, limit // memory.worker_bytes(largest))
    memory.check_workers(largest, workers, limit)
    try:
        with warnings.catch_warnings():
            # joblib suspects a leak when a worker moves on to a larger case, and replaces it.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            yield Pool(workers)
    finally:
        fixed_data.clear()
        last_read.clear()
        if workers > 1:  # Idle workers would keep their data, and their copy of the code.
            get_reusable_executor(reuse=True).shutdown(kill_workers=True)


@contextmanager
def _dask_pool(address: str, largest: Scenario) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise InputError("scheduler needs Dask: install mvrs_sim with its `dask` extra") from error
    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        try:
            if not client.nthreads():
                logging.getLogger("mvrs_sim").info(
                    "%s has no workers yet: waiting for one", address
                )
                # A task, and not a mere wait, as that is what makes an adaptive cluster grow.
                client.submit(os.getpid, pure=False).result(timeout=QUEUE_SECONDS)
            workers = client.scheduler_info()["workers"].values()
            if limits := [worker["memory_limit"] for worker in workers if worker["memory_limit"]]:
                memory.check_workers(largest, 1, min(limits))
            yield Pool(max(1, sum(client.nthreads().values())), client)
        except (CancelledError, KilledWorker, TimeoutError) as error:
            raise MvrsError(
                f"the Dask cluster gave up ({describe(error)}). "
                "The same command goes on from what is stored"
            ) from error


def _on_dask(blocks: list[Block], client: Any) -> Iterator[Finished]:
    """Not through joblib, which would compute everything here while the cluster has one thread."""
    from distributed import as_completed

    last_read.clear()  # Workers read for themselves.
    # Bound beforehand, as Dask takes an argument apart if it is a dataclass.
    waiting = {
        client.submit(partial(_compute, block), key=f"block-{uuid4().hex}") for block in blocks
    }
    try:
        for future in as_completed(waiting):
            waiting.remove(future)
            yield future.result()
    finally:
        client.cancel(list(waiting))


def _in_processes(blocks: list[Block], workers: int) -> Iterator[Finished]:
    last_read.clear()  # Workers read for themselves.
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
            for result in finished:  # noqa: UP028  `yield from` would close it outside the filter.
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
    """Leave Ctrl-C to the parent, which ends its workers, and do not outlive it if it is killed."""

    def watch() -> None:
        while os.getppid() == first_parent:
            time.sleep(0.2)
        os._exit(1)

    first_parent = parent if os.name == "posix" else os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _compute(block: Block) -> Finished:
    if block.scenario.code != code_version():
        raise MvrsError(
            "a worker's mvrs_sim, NumPy, SciPy or Numba is not the one that the study began with"
        )
    return block.scenario.key, compute(block.cells, block.replications)
