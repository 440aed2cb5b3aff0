"""Telling a machine's trouble from a method's failure, so that only the latter is stored."""

import errno
import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from time import monotonic
from typing import Any

REPEAT_SECONDS = 2  # A batch system sends its signal more than once.
_SYSTEM_ERRORS = MemoryError, TimeoutError, subprocess.TimeoutExpired, BrokenExecutor
_SYSTEM_ERRNOS = "ENOSPC EDQUOT EFBIG EROFS EIO ESTALE ENOMEM EMFILE ENFILE EAGAIN EINTR"
_KILLING_SIGNALS = (
    "SIGKILL SIGTERM SIGINT SIGHUP SIGXCPU SIGXFSZ SIGUSR1 SIGUSR2"  # and not a crash
)


def is_system_failure(error: BaseException | None) -> bool:
    """Whether a lack of time, memory or disk, or a kill, is behind this error."""
    if error is None:
        return False
    code = errno.errorcode.get(error.errno or 0) if isinstance(error, OSError) else None
    return (
        isinstance(error, _SYSTEM_ERRORS)
        or code in _SYSTEM_ERRNOS.split()
        or (isinstance(error, subprocess.CalledProcessError) and _was_killed(error.returncode))
        or (isinstance(error, BaseExceptionGroup) and any(map(is_system_failure, error.exceptions)))
        or is_system_failure(error.__cause__ or error.__context__)
    )


def _was_killed(status: int) -> bool:
    """Python gives a program's fatal signal as a negative status, and a shell adds 128 to it."""
    kills = [x for x in signal.Signals if x.name in _KILLING_SIGNALS.split()]
    return -status in kills or status - 128 in kills


class _Signals(threading.local):
    """A signal's handler raises wherever the program is, where it could pass for a method's error.

    So what it raises is kept for the end of `watched`, and a KeyboardInterrupt stops the work.
    """

    raised: BaseException | None = None
    holding = False
    _ignore_until = 0.0

    @contextmanager
    def watched(self) -> Iterator[None]:
        is_main = threading.current_thread() is threading.main_thread()  # Others get no signals.
        handlers: dict[int, Any] = {x: signal.getsignal(x) for x in signal.valid_signals()}
        handlers = {x: handler for x, handler in handlers.items() if is_main and callable(handler)}
        try:
            for number, handler in handlers.items():
                signal.signal(number, partial(self._handle, handler))
            yield
        finally:
            self.holding = True
            for number, handler in handlers.items():
                signal.signal(number, handler)
            raised = self.raised
            vars(self).clear()
            if raised is not None:
                raise raised from None

    def check(self) -> None:
        """Stop if a signal has come, even though the code that it broke into has caught it."""
        if self.raised is not None:
            raise KeyboardInterrupt

    def _handle(self, handler: Callable[..., object], *arguments: object) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            self.raised = self.raised or error
            if not self.holding and monotonic() > self._ignore_until:
                self._ignore_until = monotonic() + REPEAT_SECONDS
                raise KeyboardInterrupt from None


signals = _Signals()
