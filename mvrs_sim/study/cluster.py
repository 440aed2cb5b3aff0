"""Running tasks on a Dask cluster.

Whatever goes wrong there becomes a one-line error that names the worker or the scheduler. Dask is
optional, so it is imported only when it is used.
"""

import logging
import os
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from queue import Empty, SimpleQueue
from time import monotonic
from typing import Any
from uuid import uuid4

from mvrs_sim.errors import InputError, MvrsError
from mvrs_sim.study.config.user_code import describe

CONNECT_SECONDS = 10
POLL_SECONDS = 2.0
QUEUE_SECONDS = 3600.0  # Workers from a batch system may be long in coming.
log = logging.getLogger("mvrs_sim")


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Connect to the scheduler, wait until it has a worker, and give the client."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("scheduler needs Dask: install mvrs_sim with its `dask` extra") from error
    with ExitStack() as stack:
        try:
            client = stack.enter_context(Client(address, timeout=CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from error
        if not client.nthreads():
            # Wait by running a task, as an adaptive cluster starts workers only when it has work.
            list(run_tasks(client, [os.getpid]))
        yield client


def memory_limits(client: Any) -> list[int]:
    """The bytes that each of the cluster's workers may use, for those that have a limit."""
    # Some versions of Dask list only five workers, unless they are asked for all.
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return [worker["memory_limit"] for worker in workers if worker["memory_limit"]]


def run_tasks(client: Any, tasks: Iterable[Callable[[], Any]]) -> Generator[Any, None, None]:
    """Run the tasks, and yield each result as soon as it is ready. An error names its worker.

    joblib's Dask backend is not used, as it computes locally while a cluster has only one thread.
    """
    import cloudpickle
    from distributed import KilledWorker

    # A local function is pickled with its code, and its task is already bytes. So the scheduler
    # can pass both on without having mvrs_sim installed.
    def run(task: bytes) -> tuple[str, Any]:
        """Give ("", the task's result), or else (the worker's name, the error)."""
        import socket

        from distributed import get_worker

        try:
            return "", pickle.loads(task)()
        except Exception as error:
            return f"worker {get_worker().name} on {socket.gethostname()}", error

    address = client.scheduler.address
    ended = SimpleQueue[Any]()
    waiting = {
        client.submit(run, cloudpickle.dumps(task), key=f"block-{uuid4().hex}") for task in tasks
    }
    try:
        for future in waiting:
            future.add_done_callback(ended.put)
        while waiting:
            future = _next_finished(ended, client, address)
            waiting.remove(future)
            failed_on, result = future.result()
            if isinstance(result, MvrsError):
                raise type(result)(f"{failed_on}: {result}")
            if failed_on:
                raise MvrsError(f"{failed_on}: {describe(result)}") from result
            yield result
    except (CancelledError, KilledWorker, OSError) as error:
        raise MvrsError(
            f"the Dask cluster at {address} gave up ({describe(error)}). "
            "The same command goes on from what is stored"
        ) from error
    finally:
        if client.status == "running":
            client.cancel(list(waiting))


def _next_finished(ended: SimpleQueue, client: Any, address: str) -> Any:
    """Wait for the next future to end. Without any worker, warn, and give up after an hour."""
    idle_since = None
    while True:
        try:
            return ended.get(timeout=POLL_SECONDS)
        except Empty:
            if client.status != "running":
                raise ConnectionError("the scheduler has gone") from None
        if client.nthreads():
            idle_since = None
        elif idle_since is None:
            idle_since = monotonic()
            log.warning("%s has no workers: waiting up to an hour for one", address)
        elif monotonic() - idle_since > QUEUE_SECONDS:
            raise TimeoutError("no worker came")
