import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from copes.tools.cache import CachedTool
from copes.tools.function import FunctionTool
from copes.tools.protocol import ToolError


def cached(repeatable=True, during=lambda: None, **options):
    calls = []

    def echo(text: str, times: int = 1):
        """Repeat."""
        calls.append(text)
        during()
        return text * times

    echo.repeatable = repeatable
    return CachedTool(FunctionTool(echo), **options), calls


def test_equal_arguments_in_any_order_run_once():
    tool, calls = cached()
    assert tool.call({"text": "a", "times": 2}) == tool.call({"times": 2, "text": "a"})
    assert tool.call({"text": "a", "times": 3}).output == "aaa"
    assert (len(calls), tool.hits) == (2, 1)


@pytest.mark.parametrize(("repeatable", "runs"), [(True, 1), (False, 8)])
def test_concurrent_equal_calls_share_only_a_repeatable_result(repeatable, runs):
    tool, calls = cached(repeatable, during=lambda: time.sleep(0.1))
    with ThreadPoolExecutor(8) as pool:
        assert {result.output for result in pool.map(tool.call, [{"text": "a"}] * 8)} == {"a"}
    assert (len(calls), tool.hits) == (runs, 8 - runs)


def test_calls_known_to_vary_do_not_wait_for_each_other():
    barriers = [threading.Barrier(1)]
    tool, calls = cached(False, during=lambda: barriers[-1].wait(20))
    tool.call({"text": "a"})
    barriers.append(threading.Barrier(3))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(tool.call, [{"text": "a"}] * 3))
    assert len(calls) == 4


def test_a_failure_is_not_kept():
    divisors = [1, 0]
    tool, _ = cached(during=lambda: 1 / divisors.pop())
    with pytest.raises(ToolError):
        tool.call({"text": "a"})
    assert tool.call({"text": "a"}).output == "a"


def test_the_least_recently_used_result_makes_room():
    tool, calls = cached(capacity=25_000)
    for text in "abacab":
        tool.call({"text": text, "times": 10_000})
    assert calls == list("abcb")
