"""How this package calls numba."""

from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the result if any folder for it is writable."""
    # numba sees an edit only in the function's own file, but names its cache by this.
    function.__qualname__ += f"_{_helpers_version()}"
    try:
        return numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:
        return numba.njit(nogil=True)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel, to be merged into its caller. It may fuse a·b + c.

    Keep it in this folder or in its caller's file, which are what the cache follows.
    """
    return numba.njit(forceinline=True, fastmath={"contract"})(function)


@cache
def _helpers_version() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]
