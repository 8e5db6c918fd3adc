"""Rewards and tool calls are parsed on several threads at once."""

import gc
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from copes.chat.parsers.base import literal
from copes.rewards.protocol import Evidence

MESSAGES = [{"role": "user", "content": "Hello."}] * 20
EVIDENCE = Evidence.of([], False, MESSAGES, MESSAGES)


@pytest.fixture
def yielding_collector():
    """Have every few allocations give way to another thread, as a finaliser may."""
    threshold = gc.get_threshold()
    gc.set_threshold(20, 10**6)
    gc.callbacks.append(give_way := lambda *_: time.sleep(1e-5))
    yield
    gc.callbacks.remove(give_way)
    gc.set_threshold(*threshold)


@pytest.mark.parametrize("parse", [EVIDENCE.completion_messages, lambda: literal(repr(MESSAGES))])
def test_threads_that_parse_at_once_all_get_the_value(parse, yielding_collector):
    with ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda _: parse(), range(100)))
    assert found == [MESSAGES] * 100
