"""Members of a population make nearly the same calls, so most are answered only once."""

import hashlib
import json
import threading
from collections import OrderedDict
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

from copes.tools.protocol import Tool, ToolResult

_ENTRY_OVERHEAD = 256


class CachedTool:
    """`tool`, with its repeatable results kept, up to about `capacity` characters in all."""

    def __init__(self, tool: Tool, capacity: int = 2**26) -> None:
        self.name = tool.name
        self.description = tool.description
        self.parameters = tool.parameters
        self.hits = 0
        self._tool = tool
        self._room = capacity
        self._lock = threading.Lock()
        # None marks a call whose result was not repeatable: its like need not wait for each other.
        self._results: OrderedDict[bytes, ToolResult | None] = OrderedDict()
        self._running: dict[bytes, Future[ToolResult]] = {}

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        key = hashlib.sha256(json.dumps(dict(arguments), sort_keys=True).encode()).digest()
        own: Future[ToolResult] = Future()
        with self._lock:
            if key not in self._results:
                first = self._running.setdefault(key, own)
            elif (kept := self._results[key]) is None:
                first = own
            else:
                self._results.move_to_end(key)
                self.hits += 1
                return kept
        if first is not own and (result := first.result()).repeatable:
            with self._lock:
                self.hits += 1
            return result
        try:
            result = self._tool.call(arguments)
            self._keep(key, result if result.repeatable else None)
            own.set_result(result)
            return result
        except BaseException as error:
            own.set_exception(error)
            raise
        finally:
            with self._lock:
                if self._running.get(key) is own:
                    del self._running[key]

    def close(self) -> None:
        self._tool.close()

    def _keep(self, key: bytes, result: ToolResult | None) -> None:
        with self._lock:
            if key in self._results:
                self._room += _size(self._results.pop(key))
            self._results[key] = result
            self._room -= _size(result)
            while self._room < 0:
                self._room += _size(self._results.popitem(last=False)[1])


def _size(result: ToolResult | None) -> int:
    return _ENTRY_OVERHEAD + (len(result.output) if result else 0)
