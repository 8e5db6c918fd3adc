"""Costly rewards: asked once about each episode."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from copes.data.example import Example
from copes.rewards.custom import RewardTask
from copes.rewards.function import WATCHED_EPISODES, _RepeatWatch


def grade_all(reward, texts, **columns):
    """Return each text's grade or error, with all of them graded at once."""
    example = Example("Say it.", (), row={"prompt": "Say it.", **columns})
    with closing(RewardTask(reward)) as task, ThreadPoolExecutor(len(texts)) as threads:
        futures = [threads.submit(task.grade, example, [text], False) for text in texts]
        return [future.exception() or future.result() for future in futures]


TEXTS = ["x" * (1 + n % 8) for n in range(40)]


def slow_judge(batches):
    lock = threading.Lock()

    def judge(completions, log_extra, **columns):
        assert lock.acquire(blocking=False), "two calls at once"
        try:
            batches.append(list(completions))
            time.sleep(0.02)
            log_extra("seen", completions)
            return [len(text) for text in completions]
        finally:
            lock.release()

    return judge


@pytest.mark.parametrize("form", ["own", "trl"])
def test_a_repeatable_reward_is_asked_once_about_each_episode(form):
    batches = []
    reward = (
        slow_judge(batches)
        if form == "trl"
        else lambda output: batches.append([output]) or len(output)
    )
    reward.repeatable = True
    assert [each.reward for each in grade_all(reward, TEXTS)] == list(map(len, TEXTS))
    assert sorted(text for batch in batches for text in batch) == sorted(set(TEXTS))


def test_a_repeatable_reward_tells_rows_with_one_question_apart():
    def reward(output, level):
        return level

    reward.repeatable = True
    with closing(RewardTask(reward)) as task:
        examples = (Example("Same.", (), row={"level": level}) for level in (1, 2, 1))
        assert [task.grade(each, ["same"], False).reward for each in examples] == [1, 2, 1]


@pytest.mark.parametrize(
    ("texts", "value", "is_suggested"),
    [
        (TEXTS * 4, len, True),
        (list(map(str, range(160))), len, False),
        (TEXTS * 4, lambda _: time.perf_counter(), False),
    ],
    ids=["repeats", "all distinct", "varies"],
)
def test_repeatable_is_suggested_where_it_would_save_most_calls(texts, value, is_suggested, caplog):
    def judge(output):
        time.sleep(0.02)
        return value(output)

    with caplog.at_level(logging.WARNING):
        grade_all(judge, texts)
    assert caplog.text.count("judge.repeatable = True") == is_suggested


@pytest.mark.parametrize(("slow_calls", "is_suggested"), [(10, False), (100, True)])
def test_a_few_calls_that_had_to_wait_do_not_make_a_reward_slow(slow_calls, is_suggested, caplog):
    watch = _RepeatWatch("judge")
    for call in range(WATCHED_EPISODES):
        watch.add(b"the same episode", None, 1.0 if call < slow_calls else 0.002)
    assert ("judge.repeatable = True" in caplog.text) == is_suggested
