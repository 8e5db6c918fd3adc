"""The page that a proof writes, from which whatever names the user or the machine is left out."""

import contextlib
import getpass
import os
import re
import socket
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from copes.utils.disk import replacing

LEFT_OUT = "[...]"
PASSED, FAILED, NOT_RUN = "passed", "FAILED", "not run"
_TITLE = "# CoPES on this machine"
_PRIVATE = (
    r"""(?<!\w)(['"])[^'"]*[/\\][^'"]*\1""",  # A quoted path, which may have spaces.
    r"[^\s(]*[/\\@][^\s)]*",  # A path, a hub name, a web address or a mail address.
    r"\b\d{1,3}(\.\d{1,3}){3}\b",
    r"(?<![\w:])(?=[0-9a-f:]*[0-9a-f])([0-9a-f]{0,4}:){2,7}[0-9a-f]{0,4}(?![\w:])",
    r"\b[a-z][\w.-]*:\d{2,5}\b",  # A host and its port.
    r"\b(hf_[a-z0-9]{20,}|GPU-[0-9a-f-]{8,})",
)


class Page:
    def __init__(self, checks: Sequence[str], private: Iterable[str] = ()) -> None:
        self.machine: dict[str, str] = {}
        self.figures: dict[str, str] = {}
        self.checks = dict.fromkeys(checks, (NOT_RUN, "", ""))
        """Each check's result, seconds and detail."""
        self._private = sorted({*private, *_own_names()} - {"", os.sep}, key=len, reverse=True)

    @property
    def has_passed(self) -> bool:
        return all(result == PASSED for result, _, _ in self.checks.values())

    def verdict(self) -> str:
        passed = sum(result == PASSED for result, _, _ in self.checks.values())
        return f"{passed} of {len(self.checks)} checks passed"

    def write(self, path: Path) -> None:
        checks = [(name, *cells) for name, cells in self.checks.items()]
        parts = [
            _TITLE,
            f"{self.verdict()}. {LEFT_OUT} stands for a name, a path or an address.",
            self._table(("part", "found"), self.machine.items()),
            self._table(("check", "result", "seconds", "detail"), checks),
            self._table(("speed", "figure"), self.figures.items()),
        ]
        with replacing(path) as file:
            file.write(("\n\n".join(parts) + "\n").encode(errors="replace"))

    def _table(self, head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
        # Only the last cell of a row holds text from elsewhere.
        body = [(*ours, _as_text(self._scrubbed(last))) for *ours, last in rows]
        return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *body))

    def _scrubbed(self, text: str) -> str:
        # A slash takes the rest of its word with it, once a known name has lost its spaces.
        for name in self._private:
            text = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", "/", text, flags=re.I)
        for pattern in _PRIVATE:
            text = re.sub(pattern, LEFT_OUT, text, flags=re.I)
        return text


def is_page(path: Path) -> bool:
    """Return whether the file is one that a proof wrote."""
    with path.open("rb") as file:
        return file.read(len(_TITLE)) == _TITLE.encode()


def _own_names() -> list[str]:
    host = socket.gethostname()
    folders = [os.path.expanduser("~"), os.getcwd(), tempfile.gettempdir(), sys.prefix]
    names = [host, host.partition(".")[0], *folders]
    with contextlib.suppress(KeyError, OSError):  # A container's user may have no name.
        names.append(getpass.getuser())
    return names


def _as_text(text: str) -> str:
    """Keep a message from being read as Markdown or HTML."""
    return re.sub(r"[|<>`*&]|(?<=\])\(", r"\\\g<0>", " ".join(text.split()))
