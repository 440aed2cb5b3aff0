"""The software and the machine behind a set of results."""

import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_info

from mvrs_sim import __version__
from mvrs_sim.catalogue import PACKAGE
from mvrs_sim.machine import cores
from mvrs_sim.study.storage.versions import code_version

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "joblib", "hydra-core")


def environment() -> dict[str, Any]:
    blas = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return {
        "versions": {"python": platform.python_version(), "mvrs_sim": __version__}
        | {name: metadata.version(name) for name in _PACKAGES},
        "git_commit": git_commit(),
        "code_version": code_version(),
        "platform": platform.platform(),
        "cpu": cpu(),
        "cores": cores(),
        "blas": sorted(
            f"{x['internal_api']} {x['version']} {x.get('architecture') or ''}".strip()
            for x in blas
        ),
    }


@cache
def cpu() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


@cache
def git_commit() -> str | None:
    """The commit that this package came from, with "-dirty" if tracked files have changed."""
    if (PACKAGE.parent / ".git").exists() and (PACKAGE.parent / "conf").is_dir():
        command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        with suppress(OSError, subprocess.CalledProcessError):
            return subprocess.check_output(
                command, cwd=PACKAGE.parent, text=True, stderr=subprocess.DEVNULL
            ).strip()
    source = json.loads(metadata.distribution("mvrs_sim").read_text("direct_url.json") or "{}")
    return source.get("vcs_info", {}).get("commit_id")
