"""The prompt's tokens and the reward's arguments, against those of TRL's own trainer."""

import asyncio
import json
import sys
import time

import pytest

pytest.importorskip("trl", reason="the grpo extra is not installed")

import copes
from copes.engines.tokenizer import load_tokenizer
from tests.support import typed

ASKED = {"role": "user", "content": "Which rooms are free?"}
SYSTEM = {"role": "system", "content": "Put the number in <total>."}
MADE = {"type": "function", "function": {"name": "rooms", "arguments": {"floor": 2}}}
EARLIER = [
    ASKED,
    {"role": "assistant", "content": "", "tool_calls": [MADE]},
    {"role": "tool", "name": "rooms", "content": "21"},
]
OPENING = [ASKED, {"role": "assistant", "content": "I will count them:"}]


def rooms(floor: int) -> list:
    """List the free rooms.

    Args:
        floor: Which floor.
    """
    if floor < 0:
        raise LookupError("no such floor")
    return [(floor, "east"), (floor, "west")]


def call(floor):
    made = json.dumps({"name": "rooms", "arguments": {"floor": floor}})
    return f"<think>\nI will look.\n</think>\n\n<tool_call>\n{made}\n</tool_call>"


class Graded(Exception):
    pass


@pytest.fixture
def in_trl(tmp_path, monkeypatch):
    """Gives the first prompt's tokens and the reward's arguments, for scripted turns."""
    from datasets import Dataset

    monkeypatch.setitem(sys.modules, "vllm", sys.modules.get("vllm"))  # Or TRL would import it.
    from trl import GRPOConfig, GRPOTrainer

    def run(model, row, turns, tools=None, **settings):
        prompts, seen, tokenizer = [], {}, load_tokenizer(str(model))

        def reward(completions, **columns):
            seen.update({name: each[0] for name, each in columns.items() if name in row})
            seen.update(prompts=columns["prompts"][0], completions=completions[0])
            raise Graded

        def generate(prompt_ids, *_, **__):
            prompts.append(list(prompt_ids[0]))
            turn = [*tokenizer.encode(turns[len(prompts) - 1]), tokenizer.eos_token_id]
            return [list(turn) for _ in prompt_ids], None, None

        sizes = {"num_generations": 2, "per_device_train_batch_size": 2, "max_steps": 1}
        quiet = {"report_to": "none", "use_cpu": True, "bf16": False, "disable_tqdm": True}
        args = GRPOConfig(str(tmp_path), max_completion_length=2000, **sizes | quiet | settings)
        rows = Dataset.from_list([row])
        trainer = GRPOTrainer(str(model), reward, args, rows, tools=tools)
        monkeypatch.setattr(trainer, "_generate_single_turn", generate)
        with pytest.raises(Graded):
            trainer.train()
        return prompts[0], seen

    return run


def in_copes(model, row, turns, **keys):
    seen = {}

    def reward(completions, **columns):
        seen.update({name: each[0] for name, each in columns.items() if name in row})
        seen.update(prompts=columns["prompts"][0], completions=completions[0])
        return [0.0]

    played = copes.play(turns, row, model=model, reward=reward, **keys)
    return load_tokenizer(str(model)).encode(played.prompt), seen


ROWS = {
    "a question beside its prompt": {"question": ASKED["content"], "prompt": [SYSTEM, ASKED]},
    "earlier calls": {"prompt": [*EARLIER, {"role": "assistant", "content": "One."}, ASKED]},
    "a result as the last turn": {"prompt": EARLIER},
    "a templated prompt": {"prompt": "<|im_start|>user\nHow many? <|im_end|>\n<|im_start|>assis"},
}


@pytest.mark.parametrize("name", ROWS)
def test_a_row_gives_trls_prompt_and_arguments(tiny_model, in_trl, name):
    given = tiny_model("qwen2"), ROWS[name] | {"answer": "2"}, ["Two."]
    tokens, arguments = in_trl(*given)
    own_tokens, own_arguments = in_copes(*given)
    assert own_tokens == tokens
    assert own_arguments["completions"] == arguments["completions"]
    assert own_arguments["answer"] == arguments["answer"]
    assert own_arguments["prompts"] == ROWS[name]["prompt"]


@pytest.mark.parametrize(
    "row", [{"prompt": OPENING}, {"prompt": [ASKED], "tools": typed.TOOLS[:1]}], ids=str
)
def test_an_opening_and_a_rows_tools_are_rendered_as_trl_renders_them(tiny_model, row):
    """TRL's trainer takes these through its `apply_chat_template`, mapped over the data set."""
    from trl import apply_chat_template

    tokenizer = load_tokenizer(str(tiny_model("qwen2")))
    function = {"name": "paint", "description": "", "parameters": typed.SCHEMA}
    tools = [{"type": "function", "function": function}] if "tools" in row else None
    rendered = apply_chat_template({"prompt": row["prompt"]}, tokenizer, tools)["prompt"]
    assert in_copes(tiny_model("qwen2"), row, ["Two."])[0] == tokenizer.encode(rendered)


def test_reasoning_results_and_exceptions_reach_the_reward_as_in_trl(tiny_model, in_trl):
    turns = [call(-1), call(2), "<think>\nIt may be 3.\n</think>\n\nTwo."]
    given = tiny_model("qwen3"), {"prompt": [ASKED]}, turns
    theirs = in_trl(*given, tools=[rooms])[1]["completions"]
    keys = {"tools": [rooms], "agent.shown_errors": ["Exception"]}
    ours = in_copes(*given, **keys)[1]["completions"]

    def essence(message):
        calls = [each["function"] for each in message.get("tool_calls", ())]
        return message["role"], message["content"], message.get("reasoning_content"), calls

    assert list(map(essence, ours)) == list(map(essence, theirs))
    assert ours[3]["content"] == rooms(2) and ours[4]["content"] == "Two."
    with pytest.raises(copes.CopesError, match=r"add LookupError to agent\.shown_errors"):
        in_copes(*given, tools=[rooms])


def is_right(text):
    from math_verify import parse, verify

    try:
        return float(verify(parse("18"), parse(text)))
    except Exception:
        return 0.0


async def agent_that_grades(client, row):
    reply = await client.chat.completions.create(model="any", messages=[ASKED])
    return is_right(reply.choices[0].message.content)


class Grading:
    def reset(self, **row):
        pass

    def get_reward(self):
        return is_right("It is 18.")


def in_a_loop(completions, **columns):
    return asyncio.get_event_loop().run_until_complete(asyncio.sleep(0, [1.0]))


@pytest.mark.parametrize(
    "keys",
    [
        {"reward": lambda output: is_right(output)},
        {"rollout": agent_that_grades},
        {"environment": Grading},
        {"reward": in_a_loop},
    ],
)
def test_code_that_expects_the_main_thread_grades_correctly(tiny_model, keys):
    row = {"question": "What is 3 times 6?"}
    assert copes.play(["It is 18."], row, model=tiny_model(), **keys).reward == 1


def test_an_alarm_still_ends_a_grader_that_overruns(tiny_model):
    import signal

    def overrun(number, frame):
        raise TimeoutError

    def reward(output):
        signal.signal(signal.SIGALRM, overrun)
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        try:
            for _ in range(2000):
                time.sleep(0.005)
        except TimeoutError:
            return 0.25
        return 1.0

    assert copes.play(["a"], {"question": "?"}, model=tiny_model(), reward=reward).reward == 0.25
