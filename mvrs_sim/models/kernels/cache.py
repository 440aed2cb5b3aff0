"""numba's cache of machine code on disk, made so that a fault in it can only cost time.

numba trusts its files. One that a power cut has emptied makes it raise, and one with a few wrong
bytes can crash the process or give wrong numbers. Here each entry has a checksum, and an entry that
cannot be read or verified counts as missing. The kernel is then compiled again and replaces it.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class VerifiedCache(FunctionCache):
    """The cache of one kernel. Making it raises RuntimeError if numba has no writable folder."""

    def __init__(self, function: Callable[..., Any]):
        super().__init__(function)
        source_stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _VerifiedFiles(self.cache_path, self._impl.filename_base, source_stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # The disk may be full, or the folder gone.
            super().save_overload(sig, data)


class _VerifiedFiles(IndexDataCacheFile):
    """A kernel's files: an index of keys, such as its argument types, and the code for each key."""

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump((key, data))
        super().save(key, (entry, sha256(entry).digest()))

    def load(self, key: Any) -> Any:
        """The code that was saved under this key, or None."""
        try:
            entry, checksum = super().load(key)
            if sha256(entry).digest() != checksum:
                return None
            saved_key, data = pickle.loads(entry)
        except Exception:  # There is no entry, or it is damaged, and then any error is possible.
            return None
        # Two processes that compile at once may give one file to two different keys.
        return data if saved_key == key else None

    def _load_index(self) -> dict[Any, str]:
        """A damaged index counts as empty, so that the next save writes a new one."""
        try:
            return super()._load_index()
        except Exception:
            return {}
