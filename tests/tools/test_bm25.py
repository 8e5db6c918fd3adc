import gzip
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from copes.errors import UserError
from copes.tools.search import SearchTool, bm25
from copes.tools.search.folder import MANIFEST
from copes.tools.search.indexes import build_index, open_retriever
from copes.tools.search.passages import parse_passage, read_corpus
from copes.tools.settings import SearchSettings
from tests.support.sandboxes import ROOT, wait_until

COPES = [sys.executable, "-m", "copes"]


@pytest.fixture
def index(corpus, tmp_path):
    build_index(corpus, tmp_path / "index")
    return tmp_path / "index"


def opened(index):
    return open_retriever(SearchSettings(index=str(index)))


def titles(index, query, top_k=1):
    return [hit.title for hit in opened(index).search(query, top_k)]


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("Who wrote the first PROGRAMS?", ["Ada Lovelace"]),
        ("zurich", ["Zürich"]),
        ("Zu\u0308rich", ["Zürich"]),
        ("to be or not to be", ["Hamlet"]),
        ("-octopus", ["Octopus"]),
        ('NOT title:"octopus AND (', ["Octopus"]),
        ("octopus " * 100_000, ["Octopus"]),
        ("oct*", []),
        ("*", []),
        ("", []),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_query_is_plain_words(index, query, expected):
    assert titles(index, query) == expected


@given(st.text(st.characters(exclude_categories=()) | st.sampled_from('"\\:()[]{}^~*+-/')))
def test_any_text_is_a_query(index, text):
    tool = SearchTool(SearchSettings(index=str(index), top_k=5))
    assert "(Title: Octopus)" in tool.call({"query": f"octopus {text}"}).output


def test_an_index_opens_though_tantivy_takes_its_lock_late(index, tmp_path, monkeypatch):
    remove = os.rmdir

    def lock_then_remove(folder, **options):
        Path(folder, ".tantivy-meta.lock").touch()
        remove(folder, **options)

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(os, "rmdir", lock_then_remove)
    assert titles(index, "octopus") == ["Octopus"]


def test_the_tool_shows_numbered_passages_to_many_threads(index):
    tool = SearchTool(SearchSettings(index=str(index), max_passage=10))
    with ThreadPoolExecutor(8) as pool:
        (result,) = set(pool.map(tool.call, [{"query": "octopus mollusc lava"}] * 200))
    assert result.output == "Doc 1(Title: Octopus) An octopus\nDoc 2(Title: Volcano) A volcano "
    assert result.repeatable
    assert tool.call({"query": "quark"}).output == "No passage matches."


def test_segments_change_neither_scores_nor_the_order_of_ties(corpus, tmp_path, monkeypatch):
    twins = [json.dumps({"title": f"T{n}", "text": "lava"}) + "\n" for n in range(30)]
    corpus.write_text(corpus.read_text("utf-8") + "".join(twins), "utf-8")
    build_index(corpus, tmp_path / "one")
    monkeypatch.setattr(bm25, "SEGMENT_CHARACTERS", 150)
    assert build_index(corpus, tmp_path / "many").passages == 35
    assert len(list(tmp_path.glob("many/*/*.store"))) > 4
    one, many = (opened(tmp_path / name).search("lava city", 12) for name in ("one", "many"))
    assert one == many
    assert [hit.title for hit in many[1:]] == [f"T{n}" for n in range(11)]


@pytest.mark.slow
def test_the_memory_of_a_build_does_not_grow_with_the_corpus(tmp_path):
    script = """
import json, pathlib, re, sys
from copes.tools.search import bm25, indexes
bm25.SEGMENT_CHARACTERS = 2_000_000
corpus = pathlib.Path(sys.argv[1], "corpus.jsonl")
for rows in (400, 2400):  # No word repeats, which is the worst case: 4 MB, then 24 MB.
    with corpus.open("w") as file:
        for row in range(rows):
            text = " ".join(f"{row:024}{word:025}" for word in range(200))
            print(json.dumps({"text": text}), file=file)
    indexes.build_index(corpus, corpus.with_name("index"))
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    peaks = subprocess.check_output([sys.executable, "-c", script, tmp_path], cwd=ROOT)
    small_kb, large_kb = map(int, peaks.split())
    assert large_kb - small_kb < 10_000


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"contents": '"A"\nb\nc'}, ("A", "b\nc")),
        ({"contents": "Al-Qaeda\nb"}, ("Al-Qaeda", "b")),
        ({"contents": '"""Weird Al"" Yankovic"\nb'}, ('"Weird Al" Yankovic', "b")),
        ({"contents": '""Heroes""\nb'}, ('"Heroes"', "b")),
        ({"contents": "only text"}, ("", "only text")),
        ({"title": "A", "contents": "b\nc"}, ("A", "b\nc")),
        ({"title": "A", "contents": '"A"\nb'}, ("A", "b")),
        ({"Title": 1984, " TEXT": "b\ud800"}, ("1984", "b?")),
    ],
)
def test_titles_are_read_as_they_were_meant(record, expected):
    assert parse_passage(json.dumps(record)) == expected


def tar_of(*texts):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for number, text in enumerate(texts):
            member = tarfile.TarInfo(f"{number}.jsonl")
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "save", "encoding"),
    [
        ("a.jsonl.gz", lambda text: gzip.compress(text.encode()), None),
        ("wiki-18.jsonl.gz", tar_of, None),
        ("a.jsonl", lambda text: text.encode("utf-16"), "utf-16"),
        ("a.jsonl", lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"), None),
    ],
)
def test_a_corpus_is_read_however_it_was_saved(corpus, passages, name, save, encoding):
    corpus.with_name(name).write_bytes(save(corpus.read_text("utf-8")))
    assert list(read_corpus(corpus.with_name(name), encoding)) == passages


def test_unusable_lines_are_counted_and_named(corpus, tmp_path):
    with corpus.open("a") as file:
        file.write('{"id": 1}\n' + "[" * 100_000 + '\n{"contents": "cut')
    run = subprocess.run([*COPES, "index", corpus, tmp_path / "i"], cwd=ROOT, capture_output=True)
    assert (run.returncode, run.stdout) == (0, b"")
    for part in (b"3 unusable", b"line 6: no text", b"line 7: nested", b"line 8: not JSON"):
        assert part in run.stderr


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("empty", b"", "it is empty"),
        ("table", b"id\ttext\n1\ta\n", "line 1: not JSON"),
        ("latin", b'{"text": "caf\xe9"}', "line 1 is not UTF-8.*--encoding"),
        ("cut.gz", gzip.compress(b'{"text": "many words"}\n' * 30_000)[:-20], "cut short"),
        ("two.gz", tar_of('{"text": "a"}', '{"text": "b"}'), "not an archive of one file"),
    ],
    ids=["empty", "table", "code page", "cut", "two files"],
)
def test_a_failed_build_changes_nothing(index, tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    before = sorted(tmp_path.rglob("*"))
    for folder in (index, tmp_path / "new"):
        with pytest.raises(UserError, match=cause):
            build_index(tmp_path / name, folder)
    assert sorted(tmp_path.rglob("*")) == before
    assert titles(index, "lava") == ["Volcano"]


def test_a_killed_build_leaves_the_old_index_and_the_next_replaces_it(index, corpus, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen([*COPES, "index", tmp_path / "pipe", index], cwd=ROOT) as build:
        wait_until(lambda: len(list(index.glob("*/"))) == 2)
        try:
            with pytest.raises(UserError, match="another copes index"):
                build_index(corpus, index)
        finally:
            build.kill()
    assert titles(index, "lava") == ["Volcano"]
    (index / "notes.txt").touch()
    corpus.write_text('{"title": "New", "text": "lava"}')
    data = build_index(corpus, index).data
    assert titles(index, "lava", 5) == ["New"]
    assert {path.name for path in index.iterdir()} == {
        MANIFEST,
        data,
        "copes-index.lock",
        "notes.txt",
    }


def test_a_terminated_build_removes_what_it_wrote(index, tmp_path):
    before = set(index.iterdir())
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen([*COPES, "index", tmp_path / "pipe", index], cwd=ROOT) as build:
        wait_until(lambda: set(index.iterdir()) > before)
        build.terminate()
    assert build.returncode == 143
    assert set(index.iterdir()) == before


def test_searching_writes_nothing_to_the_index(index):
    before = {path: path.stat().st_mtime_ns for path in index.rglob("*")}
    assert titles(index, "lava") == ["Volcano"]
    assert {path: path.stat().st_mtime_ns for path in index.rglob("*")} == before


@pytest.mark.parametrize(
    ("pattern", "content", "cause"),
    [
        (MANIFEST, '{"version": 2}', "upgrade CoPES"),
        (MANIFEST, "{", "damaged"),
        ("*/*.idx", "cut", "damaged"),
    ],
)
def test_a_newer_or_damaged_index_is_refused(index, pattern, content, cause):
    next(index.glob(pattern)).write_text(content)
    with pytest.raises(UserError, match=cause):
        opened(index)


def test_a_missing_index_is_refused_at_once(corpus, tmp_path):
    for index in (None, str(tmp_path / "absent"), str(tmp_path), str(corpus)):
        with pytest.raises(UserError, match="copes index"):
            SearchTool(SearchSettings(index=index))


def test_the_command_prints_one_list_for_each_query(index, passages):
    run = subprocess.run(
        [*COPES, "search", index, "--top-k", "1"],
        cwd=ROOT,
        input="\ufefflava\r\n\nZürich".encode(),
        capture_output=True,
        check=True,
    )
    lists = [json.loads(line) for line in run.stdout.splitlines()]
    found = [[(hit["title"], hit["text"]) for hit in hits] for hits in lists]
    assert found == [[passages[4]], [], [passages[1]]]
    assert list(lists[0][0]) == ["title", "text", "score"]
    run = subprocess.run([*COPES, "search", index, "-hamlet"], cwd=ROOT, capture_output=True)
    assert json.loads(run.stdout)[0]["title"] == "Hamlet"


def test_supporting_titles_are_in_the_top_five(shared_data, tmp_path):
    build_index(shared_data / "corpus" / "hotpotqa.jsonl", tmp_path)
    retriever, found = opened(tmp_path), []
    for row in json.loads((shared_data / "qa" / "hotpotqa.json").read_bytes()):
        top = {hit.title for hit in retriever.search(row["question"], 5)}
        found += [title in top for title in dict(row["supporting_facts"])]
    assert sum(found) / len(found) >= 0.78
