"""Search over a corpus of passages: BM25, dense, or a Search-R1 server."""

from copes.tools.search.indexes import SearchTool

__all__ = ["SearchTool"]
