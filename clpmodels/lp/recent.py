"""A cache that is bounded by memory."""

from threading import Lock
from typing import Any, Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class Recent(Generic[Key, Value]):
    """Keeps the values that were last used, up to `budget` bytes and at least one."""

    def __init__(self, budget: int) -> None:
        self._budget, self._used, self._lock = budget, 0, Lock()
        self._entries: dict[Key, tuple[Value, int]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self._budget,)

    def __contains__(self, key: Key) -> bool:
        return key in self._entries

    def get(self, key: Key) -> Value | None:
        with self._lock:
            if key not in self._entries:
                return None
            self._entries[key] = entry = self._entries.pop(key)
            return entry[0]

    def put(self, key: Key, value: Value, size: int) -> None:
        with self._lock:
            self._used += size - self._entries.pop(key, (value, 0))[1]
            self._entries[key] = value, size
            while self._used > self._budget and len(self._entries) > 1:
                self._used -= self._entries.pop(next(iter(self._entries)))[1]
