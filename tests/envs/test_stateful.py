"""Users' classes in the form of TRL's `environment_factory`, played with scripted turns."""

from __future__ import annotations

import asyncio
import functools
import random
import sqlite3
import threading
from typing import ClassVar, Literal

import numpy as np
import pytest

import copes
from copes import CopesError, UserError
from copes.config.loading import load_config
from copes.runs.problems import load_problems
from tests.support import typed

ROW = {"prompt": [{"role": "user", "content": "Count to 3. "}], "target": 3}


class Counter:
    made: ClassVar[list] = []

    def reset(self, target, **columns):
        self.made.append(self)
        self.target, self.columns, self.count, self.closed = target, columns, 0, 0
        return "It is 0."

    def add(self, step: int) -> int:
        """Add to the count."""
        if step < 0:
            raise ValueError("only up")
        self.count += step * step // step  # A step of 0 is this class's bug.
        return self.count

    def get_reward(self):
        assert not self.closed
        return float(self.count == self.target)

    def close(self):
        self.closed += 1

    def _hidden(self):
        raise AssertionError


@pytest.fixture
def play(tiny_model):
    Counter.made.clear()

    def played(turns, environment=Counter, row=ROW, model="llama", **keys):
        return copes.play(turns, row, model=tiny_model(model), environment=environment, **keys)

    return played


def adds(*steps):
    return [*(f"<add>{step}</add>" for step in steps), "Done."]


def test_the_state_lasts_for_the_episode_and_gives_the_reward(play):
    played = play(adds(1, 2))
    assert (played.reward, played.tool_calls, played.stop) == (1, {"add": 2}, "finished")
    assert [text for role, text in played.transcript if role == "tool"] == [
        "<result> 1 </result>",
        "<result> 3 </result>",
    ]
    assert play(adds(1, 1)).reward == 0
    assert [each.closed for each in Counter.made] == [1, 1]


def test_reset_gets_every_column_and_its_text_follows_the_users_turn(play):
    assert "Count to 3. It is 0." in play(adds()).prompt
    assert Counter.made[0].columns == {"prompt": ROW["prompt"]}


def test_only_public_methods_are_tools(play):
    prompt = play([], model="qwen2").prompt
    assert '"name": "add"' in prompt
    assert not any(name in prompt for name in ("reset", "get_reward", "close", "_hidden", "self"))


def test_a_method_has_no_call_limit_unless_one_is_set(play):
    assert play(adds(*[1] * 8)).tool_calls == {"add": 8}
    assert play(adds(1, 1, 1), agent={"call_limits": {"add": 2}}).stop == "tool_limit"


def test_a_value_error_is_shown_to_the_model(play):
    played = play(adds(-1, 3))
    assert (played.reward, played.invalid_calls) == (1, 1)
    assert "only up" in played.transcript[2][1]


def test_another_error_stops_the_episode_which_is_still_closed(play):
    with pytest.raises(CopesError, match=r"add raised ZeroDivisionError.*agent\.shown_errors"):
        play(adds(0))
    assert Counter.made[0].closed == 1
    assert play(adds(0, 3), agent={"shown_errors": ["Exception"]}).reward == 1


@pytest.mark.parametrize("method", ["reset", "get_reward"])
def test_a_broken_environment_is_named_and_closed(play, method):
    def broken(self, **row):
        Counter.reset(self, 3)
        raise OSError("gone")

    with pytest.raises(CopesError, match=f"Broken.{method} raised OSError.*'target': 3"):
        play(adds(), type("Broken", (Counter,), {method: broken}))
    assert Counter.made[0].closed == 1


def test_a_method_that_hangs_is_given_up_and_closed(play):
    release = threading.Event()

    class Hanging(Counter):
        def add(self, step: int) -> int:
            """Never."""
            release.wait()

    try:
        with pytest.raises(CopesError, match="add did not return"):
            play(adds(1), Hanging, function_timeout=2)
        assert Counter.made[0].closed == 1
    finally:
        release.set()


def test_an_instance_keeps_to_one_thread_as_sqlite_needs(play):
    class Shop:
        def __init__(self):
            self.db = sqlite3.connect(":memory:")

        def reset(self):
            self.db.execute("create table cart (item)")

        def buy(self, item: Literal["tea", "jam"]) -> str:
            """Buy one."""
            self.db.execute("insert into cart values (?)", [item])
            return "ok"

        def get_reward(self):
            return self.db.execute("select count(*) from cart").fetchone()[0]

        def close(self):
            self.db.close()

    played = play(["<buy>tea</buy>", "<buy>ham</buy>", "<buy>jam</buy>", "."], Shop)
    assert (played.reward, played.invalid_calls) == (2, 1)


def test_every_method_may_be_async(play):
    class Async(Counter):
        async def reset(self, **row):
            return Counter.reset(self, **row)

        async def add(self, step: int) -> int:
            """Add."""
            return await asyncio.sleep(0, Counter.add(self, step))

        async def get_reward(self):
            return {"reward": self.count, "score": 1, "left": 0.5}

        async def close(self):
            self.closed += 1

    played = play(adds(3), Async)
    assert (played.reward, played.score, played.metrics) == (3, 1, {"left": 0.5})
    assert Counter.made[0].closed == 1


@pytest.mark.parametrize("factory", [lambda: Counter(), functools.partial(Counter)])
def test_a_function_may_make_the_instances(play, factory):
    assert play(adds(3), factory).reward == 1


def test_its_reward_is_added_to_a_reward_functions(play):
    played = play(adds(3), reward=lambda output: 0.25 * ("Done" in output))
    assert (played.reward, played.metrics["Counter"]) == (1.25, 1)


def test_a_reset_that_draws_from_the_global_generators_is_seeded(play):
    class Drawn(Counter):
        def reset(self, **row):
            Counter.reset(self, 0)
            return f"{random.random()} {np.random.rand()}"

    before = random.getstate()
    assert play([], Drawn, row={}).prompt == play([], Drawn, row={}).prompt
    assert random.getstate() == before


def test_every_episode_has_a_new_instance_and_a_seeded_reset(tiny_model, tmp_path):
    made, draws = [], set()

    class Late:
        def reset(self, seed):
            made.append(self)
            if len(made) > 1:  # The first reset does not show that this class draws.
                draws.add((seed, random.random()))

        def get_reward(self):
            return 0.0

    keys = {"rollout": None, "environment": Late, "steps": 1, "agent.max_tokens": 2}
    copes.train(model=tiny_model(), engine="transformers", out=tmp_path, **typed.KEYS | keys)
    assert len(set(made)) == len(made) > len(draws) > 0
    assert all(draw == random.Random(seed).random() for seed, draw in draws)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"reset": None}, "has no reset method"),
        ({"get_reward": None}, "gives no reward"),
        ({"reset": lambda self, level: None}, "reset needs level"),
        ({"reset": lambda self, **row: 7, "close": None}, "reset returned 7"),
        ({"get_reward": lambda self: float("nan")}, "get_reward returned nan"),
    ],
)
def test_a_class_of_another_form_is_refused(play, members, message):
    with pytest.raises(CopesError, match=message):
        play(adds(), type("Odd", (Counter,), members))


def test_a_dict_of_classes_is_refused(play):
    with pytest.raises(UserError, match="pass one class"):
        play([], {"count": Counter})


@pytest.mark.parametrize(
    "rows",
    [None, [ROW] * 40, [{"level": n} for n in range(40)], [ROW | {"target": n} for n in range(40)]],
)
def test_rows_need_no_question_of_their_own_to_be_split(rows):
    config = load_config({"model": "m", "environment": "m:C", "data.validation_size": 8})
    problems = load_problems(config, rows)
    assert (len(problems.train), len(problems.validation)) == (len(rows or [0] * 2000) - 8, 8)


def test_no_other_column_is_shown(play):
    row = ROW | {"choices": ["secret a", "secret b"], "story": "secret", "question": "secret"}
    assert "secret" not in play([], row=row).prompt
