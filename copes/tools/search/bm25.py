"""BM25 on disk, by tantivy."""

import ctypes
import json
import shutil
import tempfile
import unicodedata
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import tantivy

from copes.errors import UserError, first_line
from copes.tools.protocol import ToolError
from copes.tools.search.folder import damaged
from copes.tools.search.passages import Hit, Passage

SEGMENT_CHARACTERS = 60_000_000
"""About 100,000 passages of Wiki18. This, and not the corpus, sets the memory of a build."""
MAX_QUERY_TERMS = 256

_WRITER_BYTES = 256_000_000
_PASSAGE_OVERHEAD = 16
_MAX_WORD_LENGTH = 64
_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8
_ANALYZER = "copes"
_FIELDS = ("words", "title_words")


def build_bm25(passages: Iterator[Passage], data: Path) -> int:
    """Build each segment as an index of its own, and then list them all as one index.

    One writer would merge segments as it went, with memory that grows with the corpus, and
    tantivy's Python binding cannot turn that off.
    """
    _reuse_freed_memory()
    part, segments = data / "part", []
    for first in passages:
        part.mkdir()
        _build_segment(chain([first], passages), part)
        meta = json.loads((part / "meta.json").read_bytes())
        for segment in meta["segments"]:
            segments.append(segment)
            for file in part.glob(segment["segment_id"].replace("-", "") + ".*"):
                file.rename(data / file.name)
        shutil.rmtree(part)
    (data / "meta.json").write_text(json.dumps(meta | {"segments": segments}))
    return sum(segment["max_doc"] for segment in segments)


def _reuse_freed_memory() -> None:
    """Limit glibc's heaps. Each segment has new threads, and each thread would keep a heap."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 2**20)


def _build_segment(passages: Iterator[Passage], folder: Path) -> None:
    schema = tantivy.SchemaBuilder()
    for field in _FIELDS:
        schema.add_text_field(field, tokenizer_name=_ANALYZER, index_option="freq")
    for field in Passage._fields:
        schema.add_bytes_field(field, stored=True)
    index = tantivy.Index(schema.build(), str(folder))
    index.config_reader("manual")
    index.register_tokenizer(_ANALYZER, _analyzer())
    # One thread keeps the corpus's order, which breaks ties the same way in every build.
    writer = index.writer(_WRITER_BYTES, num_threads=1)
    room = SEGMENT_CHARACTERS
    try:
        for title, text in passages:
            document = tantivy.Document()
            document.add_text("words", _composed(f"{title}\n{text}"))
            document.add_text("title_words", _composed(title))
            document.add_bytes("title", title.encode())
            document.add_bytes("text", text.encode())
            writer.add_document(document)
            if (room := room - len(title) - len(text) - _PASSAGE_OVERHEAD) <= 0:
                break
        writer.commit()
        writer.wait_merging_threads()
    except UserError:
        writer.wait_merging_threads()  # Or its thread writes on while the folder is removed.
        raise
    except ValueError as error:
        raise UserError(
            f"cannot write to {folder.parents[1]} ({first_line(error)}): is the disk full?"
        ) from error


class Bm25:
    def __init__(self, data: Path) -> None:
        self._folder = data.parent
        # Through links: tantivy takes a lock file even to read, and `data` may be read-only.
        # A thread that it starts on opening may take that lock again while the links are removed.
        scratch = tempfile.TemporaryDirectory(prefix="copes-index-", ignore_cleanup_errors=True)
        with scratch as links:
            for file in data.absolute().glob("[!.]*"):
                Path(links, file.name).symlink_to(file)
            try:
                index = tantivy.Index.open(links)
                index.config_reader("manual")
            except ValueError as error:
                raise damaged(self._folder, first_line(error)) from error
            self._schema, self._searcher = index.schema, index.searcher()

    def search(self, query: str, top_k: int) -> list[Hit]:
        query = _composed(query)
        # Stop words are indexed, but searched for only in a query such as "To be or not to be".
        terms = _analyzer(stop=True).analyze(query) or _analyzer().analyze(query)
        # Built from terms, never parsed: no character of a query is syntax.
        clauses = [
            (tantivy.Occur.Should, tantivy.Query.term_query(self._schema, field, term, "freq"))
            for term in list(dict.fromkeys(terms))[:MAX_QUERY_TERMS]
            for field in _FIELDS
        ]
        try:
            # Without a count, tantivy skips the blocks that cannot reach the top.
            found = self._searcher.search(tantivy.Query.boolean_query(clauses), top_k, count=False)
            documents = [(self._searcher.doc(address), score) for score, address in found.hits]
            return [
                Hit(document["title"][0].decode(), document["text"][0].decode(), score)
                for document, score in documents
            ]
        except ValueError as error:
            raise ToolError(str(damaged(self._folder, first_line(error)))) from error

    def close(self) -> None:
        """Do nothing, since the files are only mapped and are released with this object."""


def _analyzer(stop: bool = False) -> tantivy.TextAnalyzer:
    """Return a new analyzer, since threads cannot share one. Stored indexes depend on its steps."""
    filters = tantivy.Filter
    builder = tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.simple())
    for step in (filters.remove_long(_MAX_WORD_LENGTH), filters.ascii_fold(), filters.lowercase()):
        builder = builder.filter(step)
    if stop:
        builder = builder.filter(filters.stopword("english"))
    return builder.filter(filters.stemmer("english")).build()


def _composed(text: str) -> str:
    """Compose accents, since the tokenizer would split a word at a separate accent character."""
    return unicodedata.normalize("NFC", text)
