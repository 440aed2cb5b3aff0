"""Telling a method's failure from an interruption by the system.

A method's failure is a result: it is stored, and never computed again. A lack of memory, a full
disk or a signal must instead stop the study, and leave that replication for the next run. Both
arrive as exceptions inside the method, so this module tells them apart.
"""

import errno
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from time import monotonic
from typing import Any

REPEAT_SECONDS = 2  # A batch system repeats its signal, which must not break off the clean-up.
_SYSTEM_ERRORS = MemoryError, TimeoutError, subprocess.TimeoutExpired, BrokenExecutor
_SYSTEM_ERRNOS = {
    *("ENOSPC", "EDQUOT", "EFBIG", "EROFS", "EIO", "ESTALE"),  # the disk is full or failing
    *("ENOMEM", "EMFILE", "ENFILE", "EAGAIN", "EINTR"),  # other resources, or a signal
}
# A program that ends by one of these was stopped from outside. By any other, it crashed.
_KILLING_SIGNALS = {
    *("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP"),
    *("SIGXCPU", "SIGXFSZ", "SIGUSR1", "SIGUSR2"),
}


def is_system_failure(error: BaseException | None) -> bool:
    """Whether a lack of time, memory or disk, or a kill, is behind this error."""
    if error is None:
        return False
    if isinstance(error, _SYSTEM_ERRORS):
        return True
    if isinstance(error, OSError) and errno.errorcode.get(error.errno or 0) in _SYSTEM_ERRNOS:
        return True
    if isinstance(error, subprocess.CalledProcessError) and _was_killed(error.returncode):
        return True
    if isinstance(error, BaseExceptionGroup) and any(map(is_system_failure, error.exceptions)):
        return True
    return is_system_failure(error.__cause__ or error.__context__)


def _was_killed(status: int) -> bool:
    """Whether a program with this exit status was stopped from outside."""
    killing = [number for number in signal.Signals if number.name in _KILLING_SIGNALS]
    # Python gives the fatal signal as a negative status, and a shell adds 128 to it.
    return -status in killing or status - 128 in killing


class _Signals(threading.local):
    """Makes a signal stop the study, whichever code is running when it comes.

    A signal's handler may raise an ordinary exception, as submitit's does at a time limit. Raised
    inside a method, that would pass for the method's own error. So within `watched` it is put
    aside, and a KeyboardInterrupt stops the work. It is raised again when `watched` ends.
    """

    raised: BaseException | None = None  # the first exception that a handler raised
    holding = False  # While this is true, a signal interrupts nothing until `watched` ends.
    _ignore_until = 0.0

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Wrap the signal handlers for the length of a block."""
        handlers = _handlers_to_wrap()
        try:
            for number, handler in handlers.items():
                signal.signal(number, partial(self._handle, handler))
            yield
        finally:
            self.holding = True
            for number, handler in handlers.items():
                signal.signal(number, handler)
            raised = self.raised
            vars(self).clear()  # back to the class's defaults
            if raised is not None:
                raise raised from None

    def check(self) -> None:
        """Stop if a signal has come, even though the code that it interrupted has caught it."""
        if self.raised is not None:
            raise KeyboardInterrupt

    def _handle(self, handler: Callable[..., object], *arguments: object) -> None:
        """Call a signal's own handler, and turn what it raises into a KeyboardInterrupt."""
        try:
            handler(*arguments)
        except BaseException as error:
            self.raised = self.raised or error
            if not self.holding and monotonic() > self._ignore_until:
                self._ignore_until = monotonic() + REPEAT_SECONDS
                raise KeyboardInterrupt from None


def _handlers_to_wrap() -> dict[int, Any]:
    """The Python handlers of the signals that could come from outside the study, by number."""
    if threading.current_thread() is not threading.main_thread():  # Others get no signals.
        return {}
    from_outside = set(signal.valid_signals()) - _unset_alarms()
    handlers = {number: signal.getsignal(number) for number in from_outside}
    return {number: handler for number, handler in handlers.items() if callable(handler)}


def _unset_alarms() -> set[int]:
    """The signals of the timers that are not running.

    If one of these comes later, a method has set the timer to limit its own time, and must get
    what the handler raises. A timer that is already running is a limit on the whole study.
    """
    if sys.platform == "win32":  # It has no such timers.
        return set()
    timers = {
        signal.SIGALRM: signal.ITIMER_REAL,
        signal.SIGVTALRM: signal.ITIMER_VIRTUAL,
        signal.SIGPROF: signal.ITIMER_PROF,
    }
    return {number for number, timer in timers.items() if not any(signal.getitimer(timer))}


signals = _Signals()
