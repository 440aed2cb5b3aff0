"""The software and the machine behind a set of results.

These facts go into the *manifest*, which is manifest.json in a results folder.
"""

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

_PACKAGES = ("numpy", "scipy", "numba", "pandas", "pyarrow", "formulaic", "joblib", "hydra-core")


def environment() -> dict[str, Any]:
    """What a manifest says of the software and the machine."""
    return {
        "versions": {name: installed_version(name) for name in ("python", "mvrs_sim", *_PACKAGES)},
        "git_commit": git_commit(),
        "code_version": code_version(),
        "platform": platform.platform(),
        "cpu": cpu(),
        "cores": cores(),
        "blas": sorted(_blas_libraries()),
    }


def installed_version(name: str) -> str | None:
    """The version of Python, of this package or of a library, or None if that is not installed."""
    if name == "python":
        return platform.python_version()
    if name == "mvrs_sim":
        return __version__
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def _blas_libraries() -> list[str]:
    """Each BLAS that is loaded, with its version and the processor that it was tuned for."""
    return [
        f"{x['internal_api']} {x['version']} {x.get('architecture') or ''}".strip()
        for x in threadpool_info()
        if x["user_api"] == "blas"
    ]


@cache
def cpu() -> str:
    """The processor's model, as exactly as the system tells it."""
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
