"""Rewards that were written for TRL and verl."""

import asyncio
import functools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import trl.rewards

from copes.data import read_examples
from copes.envs.episode import Conversation
from copes.errors import UserError
from copes.rewards.custom import RewardSpec, RewardTask
from copes.rewards.protocol import GraderError
from copes.utils.user_code import load_function, reference_to
from tests.support.templates import agent_of, write

CHAT = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Half of 1?"}]
ROW = {"prompt": CHAT, "solution": r"$\frac{1}{2}$"}
TEXTS = [r"<think>Hm.</think> \boxed{0.5}", r"\boxed{\frac12}", r"no no no no no \boxed{3}"]


def example(row=ROW):
    return read_examples([row], "custom")[0]


def task_of(*functions, weights=None):
    return closing(RewardTask(RewardSpec(functions, weights)))


def grade(*functions, text="Hi", row=ROW, weights=None):
    with task_of(*functions, weights=weights) as task:
        return task.grade(example(row), [text], False)


@pytest.fixture(scope="module")
def episodes(tiny_model):
    agent = agent_of(str(tiny_model()), tools=())
    played = [Conversation(agent, example()) for _ in TEXTS]
    for episode, text in zip(played, TEXTS, strict=True):
        write(episode, agent, text)
    return played


MADE_WITH = {
    "get_cosine_scaled_reward": [100],
    "get_repetition_penalty_reward": [2],
    "get_soft_overlong_punishment": [40, 35],
}


@pytest.mark.parametrize("name", [n for n in trl.rewards.__all__ if not n.endswith("_rewards")])
def test_each_of_trls_own_rewards_gives_what_it_gives_in_a_batch(name, episodes):
    function = getattr(trl.rewards, name)
    function = function(*MADE_WITH[name]) if name.startswith("get_") else function
    expected = function(
        completions=[[{"role": "assistant", "content": text}] for text in TEXTS],
        completion_ids=[each.tokens[each.prompt_length :] for each in episodes],
        solution=[ROW["solution"]] * len(TEXTS),
    )
    with task_of(function) as task:
        grades = [task.grade(example(), each.outputs, False, each) for each in episodes]
    assert len(set(expected)) > 1
    assert [each.reward for each in grades] == expected
    assert [each.metrics[function.__name__] for each in grades] == expected


def test_trls_none_and_logged_columns_arrive():
    graded = grade(trl.rewards.accuracy_reward, row=ROW | {"solution": "who knows"})
    assert (graded.applies, graded.reward, graded.metrics) == (False, 0, {})
    assert graded.extra["gold_parsed"] == "[unparseable]"


def test_an_installed_reward_is_found_again_by_its_reference():
    assert load_function(reference_to(trl.rewards.accuracy_reward)) is trl.rewards.accuracy_reward


@pytest.mark.parametrize(
    ("prompt", "completion"), [("Say hi", "Hi"), (CHAT, [{"role": "assistant", "content": "Hi"}])]
)
def test_a_trl_function_gets_text_for_text_and_messages_for_messages(prompt, completion):
    seen = {}

    async def reward(prompts, completions, output, log_metric, **kwargs):
        seen.update(prompts=prompts, completions=completions, output=output, level=kwargs["level"])
        log_metric("length", 2)
        return np.array([0.5])

    graded = grade(reward, row={"prompt": prompt, "output": "a column", "level": 3})
    assert seen == {
        "prompts": [prompt],
        "completions": [completion],
        "output": ["a column"],
        "level": [3],
    }
    assert graded.metrics == {"reward": 0.5, "length": 2}


def test_a_list_is_a_weighted_sum_of_the_parts_that_apply():
    def scaled(completions, by):
        return [by] * len(completions)

    def own(output):
        return {"reward": 0.5, "score": 0, "length": len(output)}

    parts = [functools.partial(scaled, by=by) for by in (None, 1, float("nan"))]
    graded = grade(own, *parts, weights=(2, 100, 3, 100))
    assert (graded.reward, graded.score, graded.applies, graded.correct) == (4, 3, True, False)
    assert graded.metrics == {"own": 0.5, "own/length": 2, "scaled_2": 1}


def test_a_column_that_some_rows_lack_is_none_and_one_that_all_lack_is_an_error():
    def reward(completions, tests, **kwargs):
        return [None if each is None else 1 for each in tests]

    with_tests = example(ROW | {"tests": "assert f()"})
    with task_of(reward) as task:
        assert task.check([example(), with_tests]) == {"trl"}
        grades = [task.grade(each, ["x"], False) for each in (example(), with_tests)]
        assert [each.applies for each in grades] == [False, True]
        with pytest.raises(UserError, match="parameter tests"):
            task.check([example()])


@pytest.mark.parametrize("result", [1.0, None, [], [1, 2], "1", ["1"], [float("inf")], {0: 1}])
def test_a_batch_function_returns_one_number_for_each_completion(result):
    with pytest.raises(GraderError, match=r"returned .*'Half of 1\?'.* a list"):
        grade(lambda completions: result)


def test_a_function_of_our_own_form_stays_so_beside_the_others_names():
    row = {"question": "Q", "completions": 3, "solution_str": 4}
    assert grade(lambda completions, solution_str: completions + solution_str, row=row).reward == 7
    assert grade(lambda output, completions=None: len(output)).reward == 2


VERL_ROW = {
    "prompt": CHAT,
    "data_source": "halves",
    "reward_model": {"style": "rule", "ground_truth": {"target": ["0.5"]}},
    "extra_info": {"index": 7},
}


def test_verls_function_gets_its_four_arguments_and_is_validated_by_acc():
    def compute_score(data_source, solution_str, ground_truth, extra_info=None, method="strict"):
        assert (data_source, solution_str, ground_truth) == ("halves", "Hi", {"target": ["0.5"]})
        assert extra_info == {"index": 7, "num_turns": 2}
        return {"score": -1.0, "acc": False, "pred": "Hi"}

    graded = grade(compute_score, row=VERL_ROW)
    assert (graded.reward, graded.score) == (-1, 0)
    assert graded.metrics == {"compute_score": -1, "acc": 0}


def test_verls_batch_function_and_a_row_of_another_form():
    async def compute_score(data_sources, solution_strs, ground_truths, extra_infos):
        await asyncio.sleep(0)
        return [{"score": a == b} for a, b in zip(solution_strs, ground_truths, strict=True)]

    assert grade(compute_score, row={"question": "Greet", "answer": "Hi"}).reward == 1


def test_a_sync_batch_function_is_never_called_twice_at_once():
    barrier = threading.Barrier(2, timeout=0.3)

    def meets_another(completions):
        try:
            barrier.wait()
        except threading.BrokenBarrierError:
            return [0] * len(completions)
        return [1] * len(completions)

    with task_of(meets_another) as task, ThreadPoolExecutor(2) as threads:
        assert not any(threads.map(lambda _: task.grade(example(), ["x"], False).reward, "ab"))


SETS_AN_ALARM = """
from math_verify import parse, verify

def is_right(gold, text):
    try:
        return verify(parse(gold), parse(text))
    except Exception:
        return False

def reward(completions, solution, log_metric, **kwargs):
    print("not a reply")
    log_metric("seen", 1)
    return [is_right(gold, each[0]["content"]) for gold, each in zip(solution, completions)]
"""


def test_a_reward_that_needs_the_main_thread_and_hides_the_error_still_scores(tmp_path):
    (tmp_path / "alarm.py").write_text(SETS_AN_ALARM)
    with task_of(load_function(f"{tmp_path}/alarm.py:reward")) as task:
        grades = [task.grade(example(), [text], False) for text in TEXTS]
    assert [each.reward for each in grades] == [1, 1, 0]
    assert grades[0].metrics["seen"] == 1


@pytest.mark.parametrize("text", ["import math_verify", "def reward():\n    import math_verify"])
def test_a_reward_that_lacks_math_verify_is_told_to_install_it(tmp_path, monkeypatch, text):
    monkeypatch.setitem(sys.modules, "math_verify", None)
    (tmp_path / "task.py").write_text(text)
    with pytest.raises(UserError, match="pip install math-verify"):
        grade(load_function(f"{tmp_path}/task.py:reward"))
