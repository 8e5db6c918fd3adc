"""A bounded cache of results, in which concurrent equal calls are made only once."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Generic, TypeVar

import cachetools

_Result = TypeVar("_Result")

_ENTRY_OVERHEAD = 256

_suspensions: list[None] = []


@contextmanager
def without_memos() -> Iterator[None]:
    """Bypass every memo meanwhile, in any thread, to see whether the calls still work."""
    _suspensions.append(None)
    try:
        yield
    finally:
        _suspensions.pop()


class Memo(Generic[_Result]):
    """Keeps the latest results, up to about `capacity` in all. Any thread may use it.

    `size` gives a result's size, or None for one that may not be reused.
    """

    def __init__(self, capacity: int, size: Callable[[_Result], int | None]) -> None:
        def cost(result: _Result | None) -> int:
            return min(capacity, _ENTRY_OVERHEAD + (0 if result is None else size(result) or 0))

        self.hits = 0
        self._size = size
        self._lock = threading.Condition()
        # None marks a call that failed or may not be reused. Equal calls then run side by side.
        self._cache = cachetools.LRUCache[bytes, _Result | None](capacity, cost)
        self._once = cachetools.cached(self._cache, lambda key, *_: key, condition=self._lock)(
            self._compute
        )

    def get(self, key: bytes, compute: Callable[[], _Result]) -> _Result:
        if _suspensions:
            return compute()
        own: Future[_Result] = Future()
        shared = self._once(key, compute, own)
        if shared is not None and not own.done():
            with self._lock:
                self.hits += 1
            return shared
        if not own.done() and (fresh := self._compute(key, compute, own)) is not None:
            with self._lock:
                self._cache[key] = fresh
        return own.result()

    def _compute(
        self, key: bytes, compute: Callable[[], _Result], own: Future[_Result]
    ) -> _Result | None:
        """Put the call's outcome into `own`, and return what other calls may reuse."""
        try:
            own.set_result(result := compute())
        except Exception as error:
            own.set_exception(error)
            return None
        return None if self._size(result) is None else result
