"""The memory and cores that this process may use.

A container or a batch job may be given far less than its machine has. On Linux such limits are
set by control groups (cgroups), and Slurm also states them in environment variables.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def available() -> int:
    """The bytes of memory that this process may still take."""
    limits = [available_to_all_processes()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # a limit such as that of `ulimit -v`, which only Linux has
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return min(limits)


def available_to_all_processes() -> int:
    """The bytes of memory that are free, or the limit of our container or job if that is less."""
    limits = [psutil.virtual_memory().available]
    for group in _cgroups("memory"):
        limits += _read_integers(group / "memory.max")  # cgroups version 2
        limits += _read_integers(group / "memory.limit_in_bytes")  # version 1
    # Slurm may enforce its limit without a cgroup. It counts in MiB, and 0 means no limit.
    cpus = _slurm_setting("CPUS_ON_NODE") or _slurm_setting("CPUS_PER_TASK") or 1
    granted = _slurm_setting("MEM_PER_NODE") or _slurm_setting("MEM_PER_CPU") * cpus
    if granted:
        limits.append(granted * 2**20)
    return min(limits)


def cores() -> int:
    """The number of cores that this process may keep busy."""
    import joblib  # late, as a fit does not need it

    # joblib heeds affinity and a container's quota, but neither a job's own cgroup nor Slurm.
    counts = [joblib.cpu_count()]
    for group in _cgroups("cpu"):
        # Version 2 has a quota of time and its period in one file, and version 1 in two.
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        match [number for name in files for number in _read_integers(group / name)]:
            case [quota, period] if quota > 0:
                counts.append(math.ceil(quota / period))
    granted = _slurm_setting("CPUS_PER_TASK") or _slurm_setting("CPUS_ON_NODE")
    if granted:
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


def _read_integers(file: Path) -> list[int]:
    """The integers in a file. There are none if it is missing, or if it says "max" (no limit)."""
    with suppress(OSError, ValueError):
        return [int(word) for word in file.read_text().split()]
    return []


def _slurm_setting(name: str) -> int:
    """The number in the environment variable SLURM_<name>, or 0 if it holds none."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0
