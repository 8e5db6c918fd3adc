"""Reads text files in bounded pieces, with errors that name the line and the fix.

Nothing is guessed. A file is UTF-8 unless its encoding is named, and is gzipped only if its name
ends in `.gz`.
"""

import gzip
import io
import os
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from copes.errors import UserError, first_line

MAX_LINE = 16 * 2**20
"""The most characters in a line, and in a file that is read whole."""

_CHUNK_CHARACTERS = 2**18
# The decoder turns each byte that it cannot read into one of these surrogates.
_NOT_TEXT = re.compile("[\0\udc80-\udcff]")


class EncodingError(UserError):
    """The bytes are not text in the encoding that was named, or else in UTF-8."""

    def with_option(self, option: str) -> UserError:
        """Return the error with the option that names an encoding as a further fix."""
        return UserError(f"{self}, or set {option} to its encoding, such as utf-16 or cp1252")


def open_bytes(path: Path) -> AbstractContextManager[Any]:
    return gzip.open(path) if path.suffix.lower() == ".gz" else open(path, "rb")


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the whole of a small UTF-8 file."""
    text = ""
    for chunk in text_chunks(path):
        text += chunk
        if len(text) > MAX_LINE:
            raise UserError(f"{path} has over {MAX_LINE:,} characters: is it the right file?")
    return text


def text_chunks(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    opener: Callable[[Path], AbstractContextManager[Any]] = open_bytes,
) -> Iterator[str]:
    """Stream the text of a file or a pipe, with a line feed for every kind of line ending."""
    encoding, line = encoding or "utf-8", 1
    try:
        with opener(Path(os.path.expanduser(path))) as binary:
            file = io.TextIOWrapper(binary, encoding, errors="surrogateescape")
            chunk = file.read(_CHUNK_CHARACTERS).lstrip("\ufeff")
            while chunk:
                if found := _NOT_TEXT.search(chunk):
                    line += chunk.count("\n", 0, found.start())
                    what = "a NUL character" if found[0] == "\0" else "an invalid byte"
                    raise _not_text(f"{path} line {line}", encoding, what)
                yield chunk
                line += chunk.count("\n")
                chunk = file.read(_CHUNK_CHARACTERS)
    except UnicodeError:  # UTF-16 and UTF-32 have faults that no surrogate can stand for.
        raise _not_text(str(path), encoding, "invalid bytes") from None
    except LookupError:
        raise UserError(f"unknown encoding {encoding!r}: use a name such as cp1252") from None
    except FileNotFoundError:
        raise UserError(f"{path} does not exist: check the path") from None
    except IsADirectoryError:
        raise UserError(f"{path} is a folder: name a file") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(
            f"{path} is damaged, cut short or not gzipped ({first_line(error)}): "
            "fetch it again, or take .gz off its name"
        ) from None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror or first_line(error)}") from None


def _not_text(place: str, encoding: str, what: str) -> EncodingError:
    return EncodingError(
        f"{place} is not {encoding.upper()} text, since it has {what}: if the file is compressed, "
        "unpack it, and otherwise save it as plain text in UTF-8"
    )


def split_lines(chunks: Iterable[str], path: str | os.PathLike[str]) -> Iterator[tuple[int, str]]:
    """Yield every line, blank ones too, numbered from 1 and without its ending."""
    number, rest = 1, ""
    for chunk in chunks:
        # Not splitlines(), since U+2028 and its kin may stand unescaped inside a JSON string.
        lines = chunk.split("\n")
        lines[0] = rest + lines[0]
        if len(lines[0]) > MAX_LINE:
            raise UserError(
                f"{path} line {number} is over the limit of {MAX_LINE:,} characters: "
                "put one record on each line"
            )
        rest = lines.pop()
        for line in lines:
            yield number, line.removeprefix("\ufeff")  # Joined files keep their byte-order marks.
            number += 1
    if rest:
        yield number, rest.removeprefix("\ufeff")


def without_surrogates(text: str) -> str:
    """Replace each half of a surrogate pair, which JSON can escape and no tokenizer accepts."""
    return text if text.isascii() else text.encode(errors="replace").decode()
