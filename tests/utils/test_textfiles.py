import gzip
import tracemalloc

import pytest

from copes.errors import UserError
from copes.utils import textfiles
from copes.utils.textfiles import read_text, split_lines, text_chunks

TEXT = "name = 'Dvořák'\n\nlast\u2028line 𝛑\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


def numbered_lines(path):
    return split_lines(text_chunks(path), path)


@pytest.mark.parametrize(("name", "pack"), [("a", bytes), ("a.GZ", gzip.compress)])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_every_way_of_saving_utf_8_gives_the_same_text(
    saved, monkeypatch, encoding, ending, name, pack
):
    monkeypatch.setattr(textfiles, "_CHUNK_CHARACTERS", 7)
    path = saved(pack(TEXT.replace("\n", ending).encode(encoding)), name)
    assert read_text(path) == TEXT
    assert list(numbered_lines(path)) == [(1, "name = 'Dvořák'"), (2, ""), (3, "last\u2028line 𝛑")]


@pytest.mark.parametrize(("encoding", "line"), [("cp1250", 2), ("utf-16", 1), ("utf-16-le", 1)])
def test_another_encoding_is_read_when_named_and_never_guessed(saved, encoding, line):
    path = saved("one\r\nDvořák".encode(encoding))
    assert "".join(text_chunks(path, encoding)) == "one\nDvořák"
    with pytest.raises(UserError, match=f"line {line} is not UTF-8 text"):
        read_text(path)


@pytest.mark.parametrize(
    ("name", "content", "encoding", "cause"),
    [
        ("cut.gz", gzip.compress(b"line\n" * 1000)[:-12], None, "cut short"),
        ("plain.gz", b"line", None, "not gzipped"),
        ("packed", gzip.compress(b"line"), None, "if the file is compressed, unpack it"),
        ("nul", b"a line of text\nand another\nthen \0", None, "line 3 .* has a NUL"),
        ("narrow", b"plain text", "utf-16", "is not UTF-16 text"),
        ("text", b"plain text", "hex", "unknown encoding"),
    ],
    ids=range(6),
)
def test_what_is_not_text_is_named(saved, name, content, encoding, cause):
    with pytest.raises(UserError, match=cause):
        list(text_chunks(saved(content, name), encoding))


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(UserError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(UserError, match="is a folder"):
        read_text(tmp_path)


def test_an_endless_line_is_refused(saved):
    path = saved(gzip.compress(b"ok\n" + b"x" * (textfiles.MAX_LINE + 1), 1), "a.gz")
    with pytest.raises(UserError, match="line 2 is over the limit"):
        list(numbered_lines(path))


def test_lines_stream_in_flat_memory(saved):
    path = saved(gzip.compress((b"x" * 999 + b"\n") * 30_000, 1), "a.gz")
    tracemalloc.start()
    count = sum(1 for _ in numbered_lines(path))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 30_000
    assert peak < 4 * 2**20
