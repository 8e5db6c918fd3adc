import asyncio
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from copes.data import read_examples
from copes.errors import UserError
from copes.rewards.custom import RewardTask
from copes.rewards.protocol import Grade, GraderError

(EXAMPLE,) = read_examples([{"question": "Make 6", "numbers": [2, 3], "target": 6}], "custom")
OUTPUTS = ["Hm.", "<answer>2*3</answer>"]


def grade(function):
    with closing(RewardTask(function)) as task:
        return task.grade(EXAMPLE, OUTPUTS, True)


def test_parameters_are_filled_by_name():
    seen = []

    def reward(output, /, target, numbers, answer, *, extracted, used_tool, scale=2):
        seen.extend([output, target, numbers, answer, extracted, used_tool])
        return scale

    assert grade(reward) == Grade("2*3", 2, 2)
    assert seen == ["Hm.\n<answer>2*3</answer>", 6, [2, 3], "6", "2*3", True]
    assert grade(lambda **all_of: all_of["row"]["target"] + len(all_of["outputs"])).reward == 8


def test_a_mapping_gives_score_and_metrics():
    result = {"reward": np.float32(1.5), "score": True, "steps": 3, "note": "text"}
    assert grade(lambda: result) == Grade("2*3", 1, 1.5, {"steps": 3})


def test_a_reward_cannot_change_the_example():
    assert [grade(lambda numbers: numbers.pop()).reward for _ in range(2)] == [3, 3]


def test_a_parameter_that_nothing_supplies_is_named_before_any_call():
    with pytest.raises(UserError, match=r"parameter nums .*numbers"):
        RewardTask(lambda nums: 1 / 0).check([EXAMPLE])


def test_async_calls_overlap_on_one_loop():
    barrier = asyncio.Barrier(4)

    async def reward():
        await asyncio.wait_for(barrier.wait(), 20)
        return 1

    with closing(RewardTask(reward)) as task, ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(lambda _: task.grade(EXAMPLE, [], False).reward, range(8))) == 8


def divides():
    return 1 / 0


async def divides_later():
    return 1 / 0


async def exits_later():
    sys.exit(3)


@pytest.mark.parametrize("function", [divides, divides_later, exits_later, lambda: sys.exit(3)])
def test_a_reward_that_raises_gives_its_traceback_and_the_example(function):
    with pytest.raises(GraderError, match=r"raised .*'Make 6'.*'2\*3'") as caught:
        grade(function)
    assert f"in {function.__name__}" in "".join(traceback.format_exception(caught.value.__cause__))


@pytest.mark.parametrize(
    "result",
    [None, "1", float("nan"), 10**400, [1], 1j, {"score": 1}, {"reward": 1, "score": float("inf")}],
    ids=lambda result: repr(result)[:20],
)
def test_what_is_not_a_finite_number_is_an_error(result):
    with pytest.raises(GraderError, match=r"returned .*'Make 6'"):
        grade(lambda: result)


def test_a_structured_answer_column_arrives_whole():
    (example,) = read_examples([{"question": "Sort 2 1", "answer": [1, 2]}], "custom")
    assert RewardTask(lambda answer: answer == [1, 2]).grade(example, [], False).reward == 1
