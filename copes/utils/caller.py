"""Calls users' functions under a time limit, and turns their exceptions into our errors."""

import asyncio
import inspect
import sys
import threading
import traceback
from collections import defaultdict
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, Future, InvalidStateError, wait
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from copes.errors import CodeRecord, CopesError, Fault, first_line
from copes.utils.alarms import cancel_alarm
from copes.utils.concurrency import DaemonExecutor, allow_open_files, shared_loop
from copes.utils.user_code import missing_math_verify

DEFAULT_TIMEOUT = 600.0


@dataclass(eq=False)
class _Call:
    name: str
    where: str
    code: CodeRecord
    error: type[CopesError] = CopesError
    expected: tuple[type[BaseException], ...] = ()
    fix: str = ""
    thread: Executor | None = None
    result: Future[Any] = field(default_factory=Future)
    is_async: bool = False

    def succeed(self, value: object) -> None:
        self.code.successes += not self.result.done()
        with suppress(InvalidStateError):  # It has timed out or been cancelled.
            self.result.set_result(value)

    def fail(
        self, what: str, fix: str, fault: Fault | None = None, cause: BaseException | None = None
    ) -> None:
        error = self.error(f"{self.name} {what} {self.where}".rstrip() + (fix and f": {fix}"))
        error.__cause__, error.fault = cause, fault
        with suppress(InvalidStateError):
            self.result.set_exception(error)

    def raised(self, error: BaseException) -> None:
        missing = missing_math_verify(self.name, error)
        if missing or isinstance(error, (KeyboardInterrupt, *self.expected)):
            with suppress(InvalidStateError):
                self.result.set_exception(missing or error)
        else:
            *_, (frame, line) = traceback.walk_tb(error.__traceback__)
            kind = type(error).__name__
            fault = Fault(self.code, f"{kind} at {frame.f_code.co_filename}:{line}")
            self.fail(f"raised {kind} ({first_line(error)})", self.fix, fault, error)


class Caller:
    """Runs sync functions in threads, and async ones on the loop that all users' code shares.

    Python cannot stop a thread, so one that overruns is left behind. It does not keep the process
    alive.
    """

    def __init__(self, timeout: float | None = None) -> None:
        self.timeout = min(timeout or DEFAULT_TIMEOUT, threading.TIMEOUT_MAX)
        self.records: defaultdict[str, CodeRecord] = defaultdict(CodeRecord)
        """What is known of each function, by the name under which it is called."""
        self._threads = DaemonExecutor(sys.maxsize)
        self._idle_loops: list[asyncio.AbstractEventLoop] = []
        self._running: set[_Call] = set()
        self._lock = threading.Lock()
        self._is_closed = False

    def call(self, function: Callable[[], Any], name: str, where: str = "", **options: Any) -> Any:
        """Return the value of `function`, awaited if it is awaitable.

        Any thread but the event loop's may call this.

        Args:
            function: The user's function with its arguments bound, as by `functools.partial`.
            name: What an error calls it, such as "the tool count".
            where: The problem, such as "on the question 'Make 6'".
            options: Any of the following.
                error: The type that is raised if the function raises, exits or overruns.
                expected: The exceptions that are passed on as they are.
                fix: What the error advises if the function raises.
                thread: Where a sync function runs, for an object that is bound to one thread.
        """
        call = self._start(function, name, where, options)
        if not wait([call.result], self.timeout).done:
            fix = "fix it, or raise function_timeout"
            if call.is_async:
                fix += ". An async function that blocks without awaiting stalls all the others"
            call.fail(f"did not return within {self.timeout:g} s", fix, Fault(call.code))
        return call.result.result()

    def submit(
        self, function: Callable[[], Any], name: str, where: str = "", **options: Any
    ) -> Future[Any]:
        """Start a call with no time limit. Cancelling the future cancels an async function."""
        return self._start(function, name, where, options).result

    def close(self) -> None:
        """Give up the calls that still run, so that nothing waits for them."""
        with self._lock:
            self._is_closed = True
            while self._idle_loops:
                self._idle_loops.pop().close()
        self._threads.shutdown()
        for call in self._running.copy():
            call.fail("was given up", "the run has stopped")

    def _start(
        self, function: Callable[[], Any], name: str, where: str, options: dict[str, Any]
    ) -> _Call:
        with self._lock:
            call = _Call(name, where, self.records[name], **options)
            self._running.add(call)
            call.result.add_done_callback(lambda _: self._running.discard(call))
            if self._is_closed:
                call.fail("was not called", "the run has stopped")
            elif inspect.iscoroutinefunction(function):
                _run_async(call, function)
            else:
                (call.thread or self._threads).submit(self._run_sync, call, function)
        return call

    def _run_sync(self, call: _Call, function: Callable[[], Any]) -> None:
        if call.result.done():
            return
        try:
            value = self._with_event_loop(function)
        except BaseException as error:
            call.raised(error)
            return
        finally:
            cancel_alarm()
        if inspect.isawaitable(value):
            _run_async(call, lambda: value)
        else:
            call.succeed(value)

    def _with_event_loop(self, function: Callable[[], Any]) -> Any:
        """Let sync code use `asyncio.get_event_loop()`, as it can on a main thread.

        Consecutive calls get the same loop, so they can share a client that is bound to it.
        """
        allow_open_files()
        with self._lock:
            loop = self._idle_loops.pop() if self._idle_loops else asyncio.new_event_loop()
        asyncio.set_event_loop(loop)
        try:
            return function()
        finally:
            asyncio.set_event_loop(None)
            with self._lock:
                if self._is_closed and not loop.is_running():
                    loop.close()
                elif not loop.is_closed() and not loop.is_running():
                    self._idle_loops.append(loop)


def _run_async(call: _Call, function: Callable[[], Awaitable[Any]]) -> None:
    async def run() -> None:
        try:
            call.succeed(await function())
        except BaseException as error:
            call.raised(error)

    def cancel_if_given_up(result: Future[Any]) -> None:
        if result.cancelled() or result.exception():
            task.cancel()

    call.is_async = True
    task = asyncio.run_coroutine_threadsafe(run(), shared_loop())
    call.result.add_done_callback(cancel_if_given_up)
