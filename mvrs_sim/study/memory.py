"""What memory and cores a study may use, and refusing one that cannot fit before it starts."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

import joblib
import psutil

from mvrs_sim.errors import InputError
from mvrs_sim.study.grid import Cell, Scenario

# Beside X, a worker holds y, scores, probabilities and strata for each row.
WORKING_BYTES = 100
# A result is held as it arrives, in the table of replications, and on its way to Parquet.
BYTES_PER_COEFFICIENT = 3 * 3 * 8
CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def available() -> int:
    """The bytes that this machine, or the container or batch job on it, has to give."""
    limits = [psutil.virtual_memory().available]
    for group in _cgroups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    # Slurm may enforce its limit without a cgroup. It counts in MiB, and 0 is all there is.
    per_cpu = _slurm("MEM_PER_CPU") * (_slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1)
    if granted := _slurm("MEM_PER_NODE") or per_cpu:
        limits.append(granted << 20)
    return min(limits)


def cores() -> int:
    """joblib heeds affinity and a container's quota, but neither a job's own cgroup nor Slurm."""
    counts = [joblib.cpu_count()]
    for group in _cgroups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match [number for name in files for number in _numbers(group / name)]:
            case [quota, period] if quota > 0:
                counts.append(math.ceil(quota / period))
    if granted := _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE"):
        counts.append(granted)
    return min(counts)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, as a limit on any of them binds."""
    yield from (CGROUPS, CGROUPS / controller)
    with suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            # Version 2 has one tree, which names no controller. Version 1 has one for each.
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(name.lstrip("/"))
                yield from (CGROUPS / controllers / group for group in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Nothing if there is no such file, or if it says "max"."""
    with suppress(OSError, ValueError):
        return [int(word) for word in file.read_text().split()]
    return []


def _slurm(name: str) -> int:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def worker_bytes(scenario: Scenario) -> int:
    table = scenario.table
    return (table.rows or scenario.N) * (table.row_bytes + WORKING_BYTES)


def check_workers(scenario: Scenario, workers: int, limit: int) -> None:
    if (need := workers * worker_bytes(scenario)) > limit:
        on, remedy = (f" on {workers} workers", "n_jobs") if workers > 1 else ("", "N")
        raise InputError(
            f"case {scenario.case.name} with N = {scenario.N:,} needs about {_size(need)} of "
            f"memory{on}, and {_size(limit)} is available: lower {remedy}"
        )


def check_results(cells: Sequence[Cell], R: int) -> None:
    need = R * BYTES_PER_COEFFICIENT * sum(cell.scenario.table.coefficients for cell in cells)
    if need > (limit := available()):
        raise InputError(
            f"the results of R = {R:,} replications need about {_size(need)} of memory, "
            f"and {_size(limit)} is available: lower R"
        )


def _size(count: float) -> str:
    for unit in ("MB", "GB", "TB"):
        if (value := count / 1e6) < 1000:
            return f"{value:.1f} {unit}"
        count /= 1000
    return f"{count / 1e6:,.1f} PB"
