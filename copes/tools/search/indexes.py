"""Builds an index, opens whatever the settings name, and offers it as the `search` tool."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from copes.errors import UserError
from copes.tools.protocol import ToolResult, text_argument, text_schema
from copes.tools.search.bm25 import Bm25, build_bm25
from copes.tools.search.folder import (
    MANIFEST,
    PASSAGES,
    VECTORS,
    Manifest,
    read_manifest,
    write_index,
)
from copes.tools.search.passages import Retriever, find_files, read_corpus
from copes.tools.search.remote import Remote
from copes.tools.settings import SearchSettings
from copes.utils.textfiles import without_surrogates


def build_index(
    corpus: Path, folder: Path, encoder: str | None = None, encoding: str | None = None
) -> Manifest:
    """Build a BM25 index or, with an `encoder`, a dense one."""
    passages, folder = read_corpus(corpus, encoding), folder.expanduser()
    if encoder is None:
        return write_index(folder, "bm25", None, lambda data: build_bm25(passages, data))
    from copes.tools.search.dense import build_dense  # It imports torch.

    model = os.path.abspath(encoder) if os.path.isdir(encoder) else encoder
    return write_index(folder, "dense", model, lambda data: build_dense(passages, data, model))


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
    manifest = read_manifest(folder) if (folder / MANIFEST).exists() else None
    if manifest is None:
        (vectors, corpus), encoder = find_files(folder), settings.encoder
    elif manifest.kind == "bm25":
        return Bm25(folder / manifest.data)
    else:
        vectors, corpus = (folder / manifest.data / name for name in (VECTORS, PASSAGES))
        encoder = settings.encoder or manifest.encoder
    from copes.tools.search.dense import Dense  # It imports torch.

    return Dense(vectors, corpus, encoder)


class SearchTool:
    name = "search"
    description = "Search a local copy of Wikipedia and return the passages that match best."
    parameters = text_schema("query", "What to look for, in plain words.")

    def __init__(self, settings: SearchSettings) -> None:
        self._settings = settings
        self._retriever = open_retriever(settings)

    def call(self, arguments: Mapping[str, Any]) -> ToolResult:
        query = without_surrogates(text_argument(arguments, "query").strip())
        limit = self._settings.max_passage
        lines = [
            f"Doc {rank}(Title: {hit.title[:limit]}) {hit.text[:limit]}"
            for rank, hit in enumerate(self._retriever.search(query, self._settings.top_k), 1)
        ]
        return ToolResult(True, "\n".join(lines) or "No passage matches.", repeatable=True)

    def close(self) -> None:
        self._retriever.close()
