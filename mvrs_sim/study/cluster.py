"""Running tasks on a Dask cluster, and saying what is wrong there and where."""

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
    """A client of the scheduler, once that has a worker."""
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
            # A task, and not a mere wait, as that is what makes an adaptive cluster grow.
            list(run_tasks(client, [os.getpid]))
        yield client


def run_tasks(client: Any, tasks: Iterable[Callable[[], Any]]) -> Generator[Any, None, None]:
    """Give each task's result as soon as it ends. An error names its worker.

    Not through joblib, which would compute everything here while the cluster has one thread.
    """
    import cloudpickle
    from distributed import KilledWorker

    # Local, and so sent as code with the task as bytes: the scheduler then needs no mvrs_sim.
    def run(task: bytes) -> tuple[str, Any]:
        import socket

        from distributed import get_worker

        try:
            return "", pickle.loads(task)()
        except Exception as error:
            return f"worker {get_worker().name} on {socket.gethostname()}", error

    address, ended = client.scheduler.address, SimpleQueue[Any]()
    waiting = {client.submit(run, cloudpickle.dumps(x), key=f"block-{uuid4().hex}") for x in tasks}
    try:
        for future in waiting:
            future.add_done_callback(ended.put)
        while waiting:
            waiting.remove(future := _next_finished(ended, client, address))
            worker, result = future.result()
            if isinstance(result, MvrsError):
                raise type(result)(f"{worker}: {result}")
            if worker:
                raise MvrsError(f"{worker}: {describe(result)}") from result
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
    """Wait as long as there is a worker. If there is none, say so, and in the end give up."""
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
