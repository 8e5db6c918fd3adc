import asyncio
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import pytest

from copes.errors import CopesError
from copes.utils.caller import Caller
from copes.utils.concurrency import DaemonExecutor


@pytest.fixture
def gate():
    """Blocks users' code until the test ends."""
    event = threading.Event()
    yield event
    event.set()


def test_a_semaphore_is_shared_by_all_callers_and_outlives_them():
    semaphore = asyncio.Semaphore(1)

    async def limited():
        async with semaphore:
            await asyncio.sleep(0.01)
        return 1

    for _ in range(2):
        with closing(Caller()) as first, closing(Caller()) as second:
            futures = [caller.submit(limited, "it") for caller in (first, second) * 3]
            assert sum(future.result() for future in futures) == 6


def test_waiting_async_calls_hold_no_threads():
    barrier, before = asyncio.Barrier(300), threading.active_count()

    async def meet():
        await barrier.wait()
        return threading.active_count()

    with closing(Caller(30)) as caller:
        futures = [caller.submit(meet, "it") for _ in range(300)]
        assert max(future.result() for future in futures) <= before + 3


def test_a_sync_call_that_hangs_is_named_with_its_problem(gate):
    with closing(Caller(0.5)) as caller:
        with pytest.raises(CopesError, match=r"judge did not .* 0.5 s on 'Make 6': .*_timeout"):
            caller.call(gate.wait, "the reward judge", "on 'Make 6'")
        assert caller.call(lambda: 3, "the next") == 3


def test_an_async_call_that_hangs_is_cancelled():
    cancelled = threading.Event()

    async def hang():
        try:
            await asyncio.Event().wait()
        finally:
            cancelled.set()

    with closing(Caller(0.5)) as caller, pytest.raises(CopesError, match="did not return"):
        caller.call(hang, "it")
    assert cancelled.wait(20)


def test_a_timeout_that_the_function_raises_is_not_taken_for_ours():
    async def impatient():
        await asyncio.wait_for(asyncio.Event().wait(), 0.001)

    with closing(Caller()) as caller, pytest.raises(CopesError, match="raised TimeoutError"):
        caller.call(impatient, "it")


def test_an_exit_in_a_task_of_the_users_own_leaves_the_loop_running():
    async def leave():
        sys.exit(3)

    async def spawn():
        await asyncio.create_task(leave())

    with closing(Caller(30)) as caller:
        with pytest.raises(CopesError, match="raised SystemExit"):
            caller.call(spawn, "it")
        assert caller.call(lambda: asyncio.sleep(0, "alive"), "it") == "alive"


def test_the_time_limit_holds_while_other_code_blocks_the_loop(gate):
    async def block():
        gate.wait()

    with closing(Caller()) as patient, closing(Caller(0.5)) as caller:
        patient.submit(block, "the tool fetch")
        with pytest.raises(CopesError, match=r"judge did not .* blocks without awaiting"):
            caller.call(partial(asyncio.sleep, 0), "the reward judge")


def test_an_object_that_is_bound_to_a_thread_can_keep_it():
    with closing(Caller()) as caller, DaemonExecutor(1) as thread:
        database = caller.call(partial(sqlite3.connect, ":memory:"), "it", thread=thread)
        query = partial(caller.submit, lambda: database.execute("select 4").fetchone(), "it")
        futures = [query(thread=thread) for _ in range(3)]
        assert {future.result() for future in futures} == {(4,)}
        caller.call(database.close, "it", thread=thread)


def test_consecutive_sync_calls_share_an_event_loop_which_close_ends():
    with closing(Caller()) as caller:
        (loop,) = {caller.call(asyncio.get_event_loop, "it") for _ in range(5)}
    assert loop.is_closed()


def test_close_frees_whoever_waits(gate):
    caller = Caller()
    with ThreadPoolExecutor(1) as threads:
        waiting = threads.submit(caller.submit(gate.wait, "it").result)
        caller.close()
        assert "given up" in str(waiting.exception(20))


def test_calls_that_hang_do_not_keep_the_process_alive():
    script = """
import asyncio, threading
from copes.utils.caller import Caller
started = threading.Barrier(3)
def hang():
    started.wait()
    threading.Event().wait()
caller = Caller()
caller.submit(hang, "sync")
caller.submit(lambda: asyncio.to_thread(hang), "async")
started.wait()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
