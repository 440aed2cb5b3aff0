"""A study keeps within what its batch job was given."""

import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mvrs_sim import InputError, fit_formula, machine
from mvrs_sim.models.kernels.compiling import compiled
from mvrs_sim.models.threads import one_blas_thread

GIB = 1 << 30


@pytest.fixture
def given(tmp_path, monkeypatch):
    """A made-up machine of 64 GiB and 64 cores, with these files and Slurm variables."""
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(
        machine.psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GIB)
    )
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def set_up(settings):
        for name, value in settings.items():
            if name.startswith("SLURM_"):
                monkeypatch.setenv(name, str(value))
            else:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(f"{value}\n")

    return set_up


MACHINES = {
    "bare": ({}, 64, 64),
    "container": ({"own": "0::/", "memory.max": 2 * GIB}, 2, 64),
    "version 2": ({"own": "0::/job/step/task", "job/memory.max": GIB, "job/cpu.max": "2500 1000",
                   "job/step/memory.max": 3 * GIB, "job/step/task/memory.max": "max",
                   "job/step/cpu.max": "max 100000", "other/memory.max": 1}, 1, 3),
    "version 1": ({"own": "5:cpu,cpuacct:/job/a\n4:memory:/job/a\n1:name=systemd:/",
                   "memory/job/memory.limit_in_bytes": 4 * GIB,
                   "cpu,cpuacct/job/cpu.cfs_quota_us": 20, "cpu,cpuacct/job/cpu.cfs_period_us": 10,
                   "cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100}, 4, 2),
    "Slurm by node": ({"SLURM_MEM_PER_NODE": 8192, "SLURM_CPUS_ON_NODE": 6}, 8, 6),
    "Slurm by CPU": ({"SLURM_MEM_PER_CPU": 2048, "SLURM_CPUS_PER_TASK": 4}, 8, 4),
    "Slurm's whole node": ({"SLURM_MEM_PER_NODE": 0, "SLURM_CPUS_PER_TASK": "odd"}, 64, 64),
}  # fmt: skip


@pytest.mark.parametrize("name", MACHINES)
def test_the_tightest_limit_binds(name, given):
    settings, gib, cores = MACHINES[name]
    given(settings)
    assert (machine.available(), machine.cores()) == (gib * GIB, cores)


@pytest.mark.skipif(not hasattr(machine.psutil.Process, "rlimit"), reason="needs Linux")
def test_a_limit_on_each_process_is_not_shared_among_workers(given, monkeypatch):
    in_use = SimpleNamespace(vms=GIB)
    process = SimpleNamespace(rlimit=lambda _: (3 * GIB, 3 * GIB), memory_info=lambda: in_use)
    monkeypatch.setattr(machine.psutil, "Process", lambda: process)
    assert (machine.available(), machine.available_to_all_processes()) == (2 * GIB, 64 * GIB)


def test_a_fit_keeps_within_the_limit_too(given, frame, tmp_path):
    frame.to_parquet(path := tmp_path / "table.parquet")
    given({"own": "0::/", "memory.max": 1000})
    with pytest.raises(InputError, match="holds the design in memory"):
        fit_formula("y ~ x", path, sampler="iboss", n=100, n0=100, refine=0)


def test_blas_gets_its_threads_back_whichever_fit_ends_last():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with one_blas_thread():  # This loads SciPy's BLAS too.
        if not threads():
            pytest.skip("needs a BLAS that threadpoolctl can limit")
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other_thread:
        first.__enter__()
        other_thread.submit(second.__enter__).result()
        first.__exit__(None, None, None)
        during = threads()
        other_thread.submit(second.__exit__, None, None, None).result()
        assert (during, threads()) == ({1}, {2})


def test_kernels_are_compiled_even_if_numba_is_switched_off(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "import numba, numpy as np\n"
        "from mvrs_sim.models.kernels import compiling, simd\n"
        "x = np.arange(8.0)\n"
        "compiling.compiled(lambda x: simd.store(x, 0, simd.broadcast(x, 3)))(x)\n"
        "print(x.sum(), numba.config.DISABLE_JIT)\n"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, tmp_path / "kernel.py"], env=environment)
    assert printed.split() == [b"24.0", b"1"]


@pytest.mark.parametrize("lost", ["at import", "at first use"])
def test_a_cache_of_kernels_that_cannot_be_written_only_costs_time(tmp_path, monkeypatch, lost):
    (source := tmp_path / "kernel.py").write_text("def plus_one(x):\n    return x + 1\n")
    folder = tmp_path / "__pycache__"  # A file in its place stops even root.
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(source))
    if lost == "at import":
        folder.touch()
    kernel = compiled(runpy.run_path(str(source))["plus_one"])
    if lost == "at first use":
        folder.rmdir()
        folder.touch()
    assert kernel(1) == 2
    assert not list(tmp_path.rglob("*.nbi"))
