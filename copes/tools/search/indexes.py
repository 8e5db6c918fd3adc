"""Builds an index, opens whatever the settings name, and offers it as the `search` tool."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from copes.errors import UserError
from copes.tools.protocol import ToolResult, text_argument, text_schema
from copes.tools.search import bm25
from copes.tools.search.folder import MANIFEST, Manifest, read_manifest, write_index
from copes.tools.search.passages import Retriever, find_files, read_corpus, well_formed
from copes.tools.search.remote import Remote
from copes.tools.settings import SearchSettings


def build_index(
    corpus: Path, folder: Path, encoder: str | None = None, encoding: str | None = None
) -> Manifest:
    """BM25, or with an `encoder` a dense index."""
    passages, folder = read_corpus(corpus, encoding), folder.expanduser()
    if encoder is None:
        return write_index(folder, "bm25", None, lambda data: bm25.build(passages, data))
    from copes.tools.search import dense

    model = os.path.abspath(encoder) if os.path.isdir(encoder) else encoder
    return write_index(folder, "dense", model, lambda data: dense.build(passages, data, model))


def index_folder(settings: SearchSettings) -> Path:
    if settings.index is None:
        raise UserError(
            "the search tool has no index: run copes index CORPUS DIR and set search.index=DIR, "
            "or set search.url"
        )
    folder = Path(settings.index).expanduser()
    if not folder.is_dir():
        problem = "is a file, not an index folder" if folder.exists() else "does not exist"
        raise UserError(f"the index {folder} {problem}: build one with copes index CORPUS DIR")
    return folder


def open_retriever(settings: SearchSettings) -> Retriever:
    if settings.url is not None:
        return Remote(settings.url, settings.timeout, settings.retries)
    folder = index_folder(settings)
    if not (folder / MANIFEST).exists():
        vectors, corpus = find_files(folder)
        from copes.tools.search import dense

        return dense.Dense(vectors, corpus, settings.encoder)
    manifest = read_manifest(folder)
    data = folder / manifest.data
    if manifest.kind == "bm25":
        return bm25.Bm25(data)
    from copes.tools.search import dense

    return dense.Dense(
        data / dense.VECTORS, data / dense.PASSAGES, settings.encoder or manifest.encoder
    )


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
