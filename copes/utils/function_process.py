"""A function that runs on the main thread of a process of its own."""

import json
import os
import pickle
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle

from copes.utils.child_process import ChildProcess, main_of

_ENVIRONMENT = {"PYTHONHASHSEED": "0", "OMP_NUM_THREADS": "1", "PYTHONUNBUFFERED": "1"}


class ProcessEnded(Exception):
    def __init__(self, how: str, status: int | None = None) -> None:
        super().__init__(f"its process {how}")
        self.status = status


class ProcessRaised(Exception):
    """The message is the last line of the function's traceback, and a note has the rest."""


class FunctionProcess:
    """Starts on the first call, and again after it has died. Calls take turns.

    Values come back as JSON, since a pickle would let code in the process run code in this one.
    The order of a set is the same in every such process.
    """

    def __init__(
        self, function: Callable[..., Any], timeout: float | None = None, quiet: bool = False
    ) -> None:
        """What the function prints goes to standard error, unless it is to be `quiet`."""
        self._function = function
        self._timeout = timeout
        self._quiet = quiet
        self._turn = threading.Lock()
        self._is_closed = False
        self._child: ChildProcess | None = None

    def __call__(self, *arguments: Any) -> Any:
        with self._turn:
            request = cloudpickle.dumps(arguments)
            if self._child is None or self._child.status is not None:
                request = cloudpickle.dumps(self._function) + request
                self._child = self._start()
            try:
                reply = json.loads(self._exchange(self._child, request))
            except BaseException:
                self._child.stop()  # A reply that came later would be taken for the next call's.
                raise
        if "traceback" in reply:
            error = ProcessRaised(reply["error"])
            error.add_note(reply["traceback"])
            raise error
        return reply["value"]

    def close(self) -> None:
        """End the process, and with it the call under way."""
        self._is_closed = True
        if self._child:
            self._child.stop()

    def _start(self) -> ChildProcess:
        if self._child:
            self._child.stop()
        if self._is_closed:
            raise ProcessEnded("was closed")
        child = ChildProcess(
            main_of(__name__), env=os.environ | _ENVIRONMENT, show_output=not self._quiet
        )
        child.channel.settimeout(self._timeout)
        return child

    def _exchange(self, child: ChildProcess, request: bytes) -> bytes:
        if self._is_closed:  # While the child was starting.
            raise ProcessEnded("was closed")
        with suppress(OSError):  # Its fate says why.
            try:
                child.channel.sendall(request)
                with child.channel.makefile("rb") as replies:
                    if line := replies.readline():
                        return line
            except TimeoutError:
                raise ProcessEnded(f"gave no reply in {self._timeout:g} s") from None
        raise ProcessEnded(child.fate(), child.status)


def main(channel: int) -> None:
    """Answer calls until the parent goes."""
    with open(channel, "rb") as requests, open(os.dup(channel), "w") as replies:
        function = pickle.load(requests)
        while requests.peek(1):
            arguments = pickle.load(requests)
            try:
                reply = json.dumps({"value": function(*arguments)}, default=_plain)
            except Exception as error:
                gist = f"{type(error).__name__}: {error}"
                reply = json.dumps({"error": gist, "traceback": traceback.format_exc()})
            print(reply, file=replies, flush=True)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
