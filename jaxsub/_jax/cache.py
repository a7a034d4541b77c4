"""The library's caches. They are bounded, and `jax.clear_caches()` empties them.

JAX frees a compiled program only when its jitted function is freed. The library's functions live as
long as the process, so each program gets a separate function object, which `PROGRAMS` owns.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from jax.extend.backend import register_backend_cache

# The size of an entry is the number of equations in its jaxpr. The machine code of a CPU program
# needs up to one memory map for every four equations, and Linux allows a process 65,530 maps.
_CAPACITY = 150_000


class Cache:
    """A mapping that evicts the least recently used entries when their total size is too large."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
        self._total = 0
        self._lock = threading.RLock()
        register_backend_cache(self, "jaxsub")

    def __len__(self) -> int:
        return len(self._entries)

    def get(self, key: Hashable) -> Any:
        """Return the value for `key`, or `None`."""
        with self._lock:
            if (entry := self._entries.get(key)) is None:
                return None
            self._entries.move_to_end(key)
            return entry[0]

    def put(self, key: Hashable, value: Any, size: int = 1) -> None:
        """Add or replace an entry. The newest entry is kept, whatever its size."""
        with self._lock:
            self._total += size - self._entries.pop(key, (None, 0))[1]
            self._entries[key] = value, size
            while self._total > self.capacity and len(self._entries) > 1:
                self._total -= self._entries.popitem(last=False)[1][1]

    def add_if_absent(self, key: Hashable) -> bool:
        """Add `key` with the value `True` unless it is present. Return whether it was added."""
        with self._lock:
            if is_absent := self.get(key) is None:
                self.put(key, True)
            return is_absent

    def cache_clear(self) -> None:
        """Remove all entries. JAX calls the method by this name."""
        with self._lock:
            self._entries.clear()
            self._total = 0


PROGRAMS = Cache(_CAPACITY)
