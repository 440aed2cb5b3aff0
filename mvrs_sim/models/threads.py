"""Keeping BLAS on one thread, so that results do not depend on the number of cores.

With more threads BLAS adds numbers in another order, which changes the last bits. threadpoolctl
can limit OpenBLAS, MKL and BLIS, but not Apple's Accelerate, which NumPy uses on recent Macs.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock

from threadpoolctl import OpenBLASController, ThreadpoolController

_lock = Lock()
_limit = ExitStack()
_users = 0  # the blocks that are now inside `one_blas_thread`, in all threads


@cache
def _controller() -> ThreadpoolController:
    """threadpoolctl's handle on the BLAS libraries of NumPy and SciPy."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be seen)

    return ThreadpoolController()  # takes milliseconds, so it is made once


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread for the length of a block.

    The limit is process-wide, so it lasts until the last of any concurrent blocks ends.
    """
    global _users
    with _lock:
        if not _users:
            with _control_of_openblas():
                limiter = _controller().limit(limits=1, user_api="blas")
            _limit.callback(limiter.restore_original_limits)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                with _control_of_openblas():
                    _limit.close()


@contextmanager
def _control_of_openblas() -> Iterator[None]:
    """Let this thread change OpenBLAS's limit, and let any other do so afterwards.

    Recent versions of threadpoolctl ignore, in silence, all but the first thread that set a limit.
    """
    release = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    release(force=True)
    yield
    release(force=True)
