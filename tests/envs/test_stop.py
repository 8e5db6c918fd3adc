"""`agent.stop`, in each form of task."""

import pytest

import copes
from copes.config.loading import load_config
from copes.errors import UserError
from tests.support import hashed_task

ROW = {"question": "Which?"}


def test_a_reward_sees_the_text_before_the_first_stop(tiny_model):
    seen, agent = [], {"stop": ["STOP", "\n"], "tools": []}

    def reward(output):
        return seen.append(output) or 1

    copes.play(["left\nright STOP"], ROW, model=tiny_model(), reward=reward, agent=agent)
    assert seen == ["left"]


def test_a_rollouts_reply_ends_there_too(tiny_model):
    async def rollout(client, row):
        messages = [{"role": "user", "content": row["question"]}]
        reply = (await client.chat.completions.create(model="any", messages=messages)).choices[0]
        return (reply.message.content, reply.finish_reason) == ("left", "stop")

    keys = {"model": tiny_model("llama"), "rollout": rollout, "agent.stop": ";"}
    assert copes.play(["left; right"], ROW, **keys).reward == 1


def test_the_engine_stops_writing_there(tiny_model, tmp_path):
    stop, outputs = list("abcdefghijklmnopqrstuvwxyz"), []

    def reward(output, question):
        outputs.append(output)
        return hashed_task.reward(output, question)

    def tokens(name, keys):
        outputs.clear()
        keys |= {"steps": 1, "agent.max_tokens": 24}
        folder = hashed_task.train(tiny_model(), tmp_path / name, keys, reward).folder
        return hashed_task.lines(folder / "metrics.jsonl")[-1]["tokens"]["generated"]

    assert tokens("free", {}) > tokens("stopped", {"agent.stop": stop})
    assert outputs and not set("".join(outputs)) & set(stop)


def test_an_empty_stop_is_refused():
    with pytest.raises(UserError, match="would end every turn"):
        load_config({"model": "any", "agent": {"stop": ["\n", ""]}})
