"""Only what a method did is its failure. The machine's trouble stores nothing."""

import errno
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

from mvrs_sim import InputError, run_study
from mvrs_sim.errors import MvrsError
from mvrs_sim.models.losses import Linear
from mvrs_sim.study import load_results, runner


class TimeLimit(Exception):
    pass


@pytest.fixture
def study(tiny, tmp_path):
    """Run 8 replications in blocks of 2, with `trouble` called in the sixth."""

    def run(trouble, **keys):
        calls = iter(range(100))

        def method(context, n, k, rng):
            if next(calls) == 5:
                trouble()
            return context.fit(rng.integers(context.N, size=n))

        return run_study(**tiny | {"R": 8}, sampler={"mine": method}, out=tmp_path, **keys)

    return run


@pytest.fixture
def alarm():
    """Send a signal whose handler raises an ordinary exception, as submitit's does."""

    def handler(*_):
        raise TimeLimit

    before = signal.signal(signal.SIGTERM, handler)
    yield lambda: signal.raise_signal(signal.SIGTERM)
    assert signal.signal(signal.SIGTERM, before) is handler


def raising(error, cause=None):
    def trouble():
        raise error from cause

    return trouble


def assert_two_clean_blocks(out):
    results = load_results(out)
    assert (results.summary["R"][0], results.summary["failed"][0]) == (4, 0)
    assert not results.complete


@pytest.mark.parametrize(
    ("trouble", "stop"),
    [
        (raising(KeyboardInterrupt()), KeyboardInterrupt),
        (raising(MemoryError()), MemoryError),
        (raising(OSError(errno.ENOSPC, "full")), MvrsError),
        (raising(RuntimeError("no solver"), MemoryError()), MvrsError),
        (raising(subprocess.CalledProcessError(-signal.SIGTERM, "Rscript")), MvrsError),
        (raising(subprocess.CalledProcessError(128 + 15, "sh -c Rscript")), MvrsError),
        (raising(ExceptionGroup("threads", [KeyError(), MemoryError()])), MvrsError),
        (raising(TimeoutError()), MvrsError),
    ],
)
def test_the_machines_trouble_keeps_only_what_had_finished(study, tmp_path, trouble, stop):
    with pytest.raises(stop):
        study(trouble)
    assert_two_clean_blocks(tmp_path)


@pytest.mark.parametrize(
    "trouble",
    [
        sys.exit,
        raising(FileNotFoundError(errno.ENOENT, "typo")),
        raising(TimeLimit()),
        raising(subprocess.CalledProcessError(-signal.SIGSEGV, "solver")),
    ],
)
def test_what_a_method_did_is_its_failure(study, trouble):
    assert study(trouble).summary[["R", "failed"]].values.tolist() == [[8, 1]]


@pytest.mark.parametrize("caught", [(), BaseException])
def test_a_signal_stops_the_study_even_if_the_method_catches_it(study, alarm, tmp_path, caught):
    def trouble():
        with suppress(caught):
            alarm()

    with pytest.raises(TimeLimit):
        study(trouble)
    assert_two_clean_blocks(tmp_path)


@pytest.fixture
def timer_signal(request):
    """Give a timer's signal a handler before the study begins, as a method's module might."""
    if not hasattr(signal, request.param):
        pytest.skip("needs POSIX timers")

    def handler(*_):
        raise TimeLimit

    number = getattr(signal, request.param)
    before = signal.signal(number, handler)
    yield number
    signal.signal(number, before)


@pytest.mark.parametrize(
    ("timer_signal", "timer"),
    [("SIGALRM", "ITIMER_REAL"), ("SIGVTALRM", "ITIMER_VIRTUAL"), ("SIGPROF", "ITIMER_PROF")],
    indirect=["timer_signal"],
)
def test_a_method_may_limit_its_own_time(study, timer_signal, timer):
    def trouble():
        deadline = time.monotonic() + 60
        with suppress(TimeLimit):
            signal.setitimer(getattr(signal, timer), 0.001)
            while True:
                assert time.monotonic() < deadline

    assert study(trouble).summary[["R", "failed"]].values.tolist() == [[8, 0]]


@pytest.mark.parametrize("timer_signal", ["SIGALRM"], indirect=True)
def test_an_alarm_that_was_set_for_the_whole_study_stops_it(study, timer_signal, tmp_path):
    signal.alarm(3600)
    try:
        with pytest.raises(TimeLimit):
            study(lambda: signal.raise_signal(timer_signal))
    finally:
        signal.alarm(0)
    assert_two_clean_blocks(tmp_path)


def test_a_signal_does_not_break_off_the_last_tables(study, alarm, tmp_path, monkeypatch):
    finish = runner._finish
    monkeypatch.setattr(runner, "_finish", lambda *job: (alarm(), finish(*job)))
    with pytest.raises(TimeLimit):
        study(raising(KeyboardInterrupt()))
    assert_two_clean_blocks(tmp_path)


def test_an_exit_in_a_metric_is_an_error(tiny):
    with pytest.raises(InputError, match="metric mine failed: SystemExit"):
        run_study(**tiny, metric={"mine": lambda estimate, case: sys.exit()})


class QuitsWhenMade(Linear):
    def __init__(self):
        sys.exit()


class QuitsInTheFullFit(Linear):
    def value(self, eta, y):
        return sys.exit() if len(y) > 2000 else super().value(eta, y)


@pytest.mark.parametrize("model", [QuitsWhenMade, QuitsInTheFullFit])
def test_an_exit_in_a_model_is_an_error(tiny, model):
    with pytest.raises(MvrsError, match=r"ended by SystemExit: \(test_interruptions.py"):
        run_study(**tiny, case={"linear": {"model": model}}, sampler="unif")
