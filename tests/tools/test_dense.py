import gzip
import io
import tarfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from copes.errors import UserError
from copes.tools.search.indexes import build_index, open_retriever
from copes.tools.settings import SearchSettings

faiss = pytest.importorskip("faiss", reason="the dense extra is not installed")
pytestmark = pytest.mark.slow

E5 = "intfloat/e5-small-v2"
# No word in common with the passages that answer them.
QUERIES = {"tentacled ocean creature": "Octopus", "erupting mountain": "Volcano"}


@pytest.fixture(scope="module")
def embed():
    """E5 by its definition, one text at a time."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(E5), AutoModel.from_pretrained(E5)

    def embed(text):
        mean = model(**tokenizer(text, return_tensors="pt")).last_hidden_state[0].mean(0)
        return (mean / mean.norm()).detach().numpy()

    return embed


@pytest.fixture
def download(corpus, passages, embed):
    """A folder as Search-R1 publishes it, with ids that are not row numbers."""
    index = faiss.IndexFlatIP(384)
    index.add(np.stack([embed(f'passage: "{title}"\n{text}') for title, text in passages]))
    faiss.write_index(index, str(corpus.with_name("e5_Flat.index")))
    return corpus.parent


def opened(folder, **settings):
    return open_retriever(SearchSettings(index=str(folder), **settings))


def test_a_built_index_finds_by_meaning_with_e5s_scores(corpus, tmp_path, embed):
    build_index(corpus, tmp_path / "index", E5)
    retriever = opened(tmp_path / "index")
    queries, counts = [*QUERIES] * 4, range(1, 9)
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(retriever.search, queries, counts))
    for query, count, hits in zip(queries, counts, found, strict=True):
        title, text, score = hits[0]
        assert (title, len(hits)) == (QUERIES[query], min(count, 5))
        expected = embed(f"query: {query}") @ embed(f'passage: "{title}"\n{text}')
        assert score == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("form", ["plain", "tar", "tar in gzip"])
def test_search_r1s_files_open_as_published(download, corpus, passages, form):
    content, archive = corpus.read_bytes(), io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.add(corpus, "data/wiki_dump.jsonl")
    corpus.unlink()
    if form == "tar in gzip":
        (download / "wiki-18.jsonl.gz").write_bytes(gzip.compress(archive.getvalue()))
    else:
        (download / "wiki-18.jsonl").write_bytes(archive.getvalue() if form == "tar" else content)
    hits = opened(download).search("erupting mountain", 5)
    assert hits[0].title == "Volcano"
    assert sorted(hit[:2] for hit in hits) == sorted(passages)


def test_files_that_do_not_belong_together_are_refused(download, corpus):
    vectors = download / "e5_Flat.index"
    whole = vectors.read_bytes()
    narrow = faiss.IndexFlatIP(8)
    narrow.add(np.eye(5, 8, dtype=np.float32))
    faiss.write_index(narrow, str(vectors))
    with pytest.raises(UserError, match="8 dimensions"):
        opened(download, encoder=E5)
    vectors.write_bytes(whole[:-100])
    with pytest.raises(UserError, match="not a whole FAISS index"):
        opened(download)
    vectors.write_bytes(whole)
    corpus.write_text('{"text": "one row"}')
    with pytest.raises(UserError, match=r"5 vectors but .* 1 rows"):
        opened(download)
    vectors.rename(download / "part_aa")
    with pytest.raises(UserError, match="cat part_"):
        opened(download)
