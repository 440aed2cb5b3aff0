"""How this package calls numba."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

CONFIG: Any = numba.config  # its settings are made at import, so mypy cannot see them


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the result if any folder for it is writable."""
    # numba sees an edit only in the function's own file, but names its cache by this.
    function.__qualname__ += f"_{_folder_hash()}"
    try:
        kernel: Any = _jit(function, cache=True, nogil=True)
    except RuntimeError:
        return _jit(function, nogil=True)
    # A disk that is full or goes away should only cost time.
    for name in ("load_overload", "save_overload"):
        setattr(kernel._cache, name, partial(_or_none, getattr(kernel._cache, name)))
    return kernel


def _or_none(access: Callable[..., Any], *arguments: Any) -> Any:
    with suppress(OSError):
        return access(*arguments)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel, to be merged into its caller. It may fuse a·b + c.

    Keep it in this folder or in its caller's file, which are what the cache follows.
    """
    return _jit(function, forceinline=True, fastmath={"contract"})


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """One layout and type: kernels compile once, and a seed gives the same bits for every X."""
    array = np.ascontiguousarray(array, dtype).view()
    array.flags.writeable = False
    return array


def _jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """The kernels' vector operations have no Python form, so NUMBA_DISABLE_JIT cannot apply."""
    with _jit_enabled():
        kernel: Any = numba.njit(**options)(function)
    if CONFIG.DISABLE_JIT:
        kernel.compile = _jit_enabled()(kernel.compile)
    return kernel


@contextmanager
def _jit_enabled() -> Iterator[None]:
    with global_compiler_lock:
        disabled, CONFIG.DISABLE_JIT = CONFIG.DISABLE_JIT, 0
        try:
            yield
        finally:
            CONFIG.DISABLE_JIT = disabled


@cache
def _folder_hash() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]
