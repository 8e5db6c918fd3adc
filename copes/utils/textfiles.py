"""Text files as people save them: any byte-order mark or line ending, gzipped or not.

A legacy code page is not marked in its file and a wrong guess changes the text, so it is read only
when it is named.
"""

import codecs
import gzip
import io
import itertools
import os
import re
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import IO, cast

from copes.errors import UserError, first_line

MAX_LINE = 16 * 2**20
"""Characters in a line, and in a file that is read whole."""

_BLOCK = 2**18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),  # Before UTF-16, whose mark it starts with.
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_NOT_TEXT = (
    (
        rb"PK\x03\x04",
        "a zip archive or an unreadable workbook: unpack it, or save the sheet as CSV",
    ),
    (rb"\xd0\xcf\x11\xe0", "an Office document: save it as CSV or plain text"),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed, but not with gzip: unpack it"),
    (rb"PAR1\x15", "a Parquet file, not text"),
    (rb"version https://git-lfs", "a Git LFS pointer: fetch the file with git lfs pull"),
)


class EncodingError(UserError):
    """The bytes are not text in the encoding that was marked, named or assumed."""


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Return the whole of a small file, with a line feed at the end of each line."""
    text = ""
    for chunk in text_chunks(path, encoding):
        text += chunk
        if len(text) > MAX_LINE:
            raise UserError(f"{path} has over {MAX_LINE:,} characters: is it the right file?")
    return text


def numbered_lines(
    path: str | os.PathLike[str], encoding: str | None = None
) -> Iterator[tuple[int, str]]:
    """Stream every line, blank ones too, numbered from 1 and without its ending."""
    return split_lines(text_chunks(path, encoding), path)


def split_lines(chunks: Iterable[str], path: str | os.PathLike[str]) -> Iterator[tuple[int, str]]:
    number, rest = 1, ""
    for chunk in chunks:
        # Not splitlines(): U+2028 and its kin may stand unescaped inside a JSON string.
        lines = chunk.split("\n")
        lines[0] = rest + lines[0]
        if len(lines[0]) > MAX_LINE:
            raise UserError(
                f"{path} line {number} is over the limit of {MAX_LINE:,} characters: "
                "put one record on each line"
            )
        rest = lines.pop()
        for line in lines:
            yield number, line.removeprefix("\ufeff")  # Files joined by cat keep their marks.
            number += 1
    if rest:
        yield number, rest.removeprefix("\ufeff")


def text_chunks(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[str]:
    """Stream the text of a file or a pipe. A byte-order mark takes precedence over `encoding`."""
    blocks = _blocks(path)
    head = next(blocks, b"")
    for signature, what in _NOT_TEXT:
        if re.match(signature, head):
            raise UserError(f"{path} is {what}")
    encoding = _marked_encoding(head) or encoding or "utf-8"
    try:
        "".encode(encoding)  # Refuses codecs, such as hex, that are not for text.
        decoder = codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise UserError(f"unknown encoding {encoding!r}: use a name such as cp1252") from None
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    line, at_start = 1, True
    for block in itertools.chain([head], blocks, [b""]):
        try:
            text = newlines.decode(decoder.decode(block, final=not block), final=not block)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(encoding, "replace")
            line += newlines.decode(before, final=True).count("\n")
            raise EncodingError(
                f"{path} line {line} is not {encoding.upper()} (byte "
                f"0x{error.object[error.start]:02x}), so its encoding may be a legacy code page: "
                "save it as UTF-8"
            ) from None
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise UserError(f"{path} line {line} has a NUL byte: it is damaged, or is not text")
        line += text.count("\n")
        if text:
            yield text.lstrip("\ufeff") if at_start else text
            at_start = False


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    sample = head[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 16 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _blocks(path: str | os.PathLike[str]) -> Iterator[bytes]:
    try:
        with ExitStack() as stack:
            file = stack.enter_context(open(os.path.expanduser(path), "rb"))
            stream: IO[bytes] = file
            head = file.peek(512)
            if head.startswith(b"\x1f\x8b"):
                unzipped = stack.enter_context(gzip.GzipFile(fileobj=file))
                stream, head = cast(IO[bytes], unzipped), unzipped.peek(512)
            if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
                # Some corpora named .jsonl.gz are tar archives of one file.
                archive = stack.enter_context(tarfile.open(fileobj=stream, mode="r|"))
                yield from _only_member(archive, path)
            else:
                yield from iter(lambda: stream.read(_BLOCK), b"")
    except FileNotFoundError:
        raise UserError(f"{path} does not exist: check the path") from None
    except IsADirectoryError:
        raise UserError(f"{path} is a folder: name a file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile, tarfile.TarError) as error:
        raise UserError(
            f"{path} is damaged or cut short ({first_line(error)}): fetch it again"
        ) from None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror or first_line(error)}") from None


def _only_member(archive: tarfile.TarFile, path: str | os.PathLike[str]) -> Iterator[bytes]:
    for index, member in enumerate(member for member in archive if member.isfile()):
        content = archive.extractfile(member)
        if index or content is None:
            raise UserError(f"{path} is an archive of several files: unpack it and name one")
        while block := content.read(_BLOCK):
            yield block
