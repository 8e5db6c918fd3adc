"""A retriever as the agent's `search` tool."""

from collections.abc import Mapping
from typing import Any

from copes.tools.arguments import text_argument, text_schema
from copes.tools.protocol import ToolResult
from copes.tools.search.indexes import open_retriever
from copes.tools.search.passages import well_formed
from copes.tools.settings import SearchSettings


class SearchTool:
    name = "search"
    description = "Search a local copy of Wikipedia and return the passages that match best."
    parameters = text_schema("query", "What to look for, in plain words.")

    def __init__(self, settings: SearchSettings) -> None:
        self._settings = settings
        self._retriever = open_retriever(settings)

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        query = well_formed(text_argument(arguments, "query").strip())
        limit = self._settings.max_passage
        lines = [
            f"Doc {rank}(Title: {hit.title[:limit]}) {hit.text[:limit]}"
            for rank, hit in enumerate(self._retriever.search(query, self._settings.top_k), 1)
        ]
        return ToolResult(True, "\n".join(lines) or "No passage matches.", repeatable=True)

    def close(self) -> None:
        self._retriever.close()
