"""The decorators that compile this package's loops with numba.

A kernel is a function marked `compiled`, which Python code can call. A function marked `inlined`
is a part of a kernel, and only kernels call it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from mvrs_sim.models.kernels.cache import VerifiedCache

CONFIG: Any = numba.config  # its settings are made at import, so mypy cannot see them


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use, and keep its machine code on disk if that is possible."""
    # numba notices an edit to the function's own file, but not one to a helper that it inlines.
    # Its cache files are named after the function, so a hash of the helpers goes into that name.
    function.__qualname__ += f"_{_folder_hash()}"
    kernel: Any = _jit(function, nogil=True)
    with suppress(RuntimeError):  # With no writable folder, each process compiles for itself.
        kernel._cache = VerifiedCache(function)
    return kernel


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it. It may compute a·b + c with one rounding.

    Keep the helper in this folder or in its caller's file. An edit anywhere else would not cause
    the cached kernel to be compiled again.
    """
    return _jit(function, forceinline=True, fastmath={"contract"})


def read_only(array: np.ndarray, dtype: type) -> np.ndarray:
    """The array as a read-only, C-contiguous one of this dtype, copied only if it must be.

    numba compiles a kernel again for each kind of array. With only one kind it compiles once, and
    results do not depend on how the user's array was laid out in memory.
    """
    array = np.ascontiguousarray(array, dtype).view()
    array.flags.writeable = False
    return array


def _jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`numba.njit`, even under NUMBA_DISABLE_JIT, as the operations of simd.py need compiling."""
    with _jit_enabled():
        kernel: Any = numba.njit(**options)(function)
    if CONFIG.DISABLE_JIT:
        kernel.compile = _jit_enabled()(kernel.compile)
    return kernel


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Switch numba's compiler on for the length of a block."""
    with global_compiler_lock:
        was_disabled = CONFIG.DISABLE_JIT
        CONFIG.DISABLE_JIT = 0
        try:
            yield
        finally:
            CONFIG.DISABLE_JIT = was_disabled


@cache
def _folder_hash() -> str:
    """A short hash of all the source files in this folder."""
    files = sorted(Path(__file__).parent.glob("*.py"))
    return sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]
