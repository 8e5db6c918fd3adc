"""Members of a population make nearly the same calls, so most are answered only once."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from copes.tools.protocol import Tool, ToolResult
from copes.utils.memo import Memo


class CachedTool:
    """`tool`, with its repeatable results kept, up to about `capacity` characters in all."""

    def __init__(self, tool: Tool, capacity: int = 2**26) -> None:
        self.name = tool.name
        self.description = tool.description
        self.parameters = tool.parameters
        self._tool = tool
        self._memo = Memo[ToolResult](capacity, _size)

    @property
    def hits(self) -> int:
        return self._memo.hits

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        key = hashlib.sha256(json.dumps(dict(arguments), sort_keys=True).encode()).digest()
        return self._memo.get(key, lambda: self._tool.call(arguments))

    def close(self) -> None:
        self._tool.close()


def _size(result: ToolResult) -> int | None:
    return len(result.output) if result.repeatable else None
