"""Examples as other trainers store them give one problem and one target."""

import json
import re

import pytest

from copes.data import ReadOptions, read_examples
from copes.errors import UserError

ASKED = {"role": "user", "content": "Capital of Peru?"}
SAID = {"role": "assistant", "content": "Lima"}
SYSTEM = {"role": "system", "content": "Be brief."}
CALL = {"name": "look_up", "arguments": {"country": "Peru"}}
AS_TEXT = CALL | {"arguments": json.dumps(CALL["arguments"])}


def read(row, column, task="custom"):
    (example,) = read_examples([row], task, ReadOptions(target=column))
    return example, json.loads(example.target or "[]")


def sharegpt(*turns):
    return {"conversations": [{"from": role, "value": text} for role, text in turns]}


@pytest.mark.parametrize("task", ["custom", "qa"])
@pytest.mark.parametrize(
    ("row", "column"),
    [
        ({"question": "Capital of Peru?", "answer": "Lima"}, "answer"),
        ({"prompt": "Capital of Peru?", "Completion": " Lima"}, "completion"),
        ({"instruction": "Capital of Peru?", "input": "", "output": "Lima"}, "output"),
        ({"prompt": [ASKED], "completion": [SAID]}, "completion"),
        ({"prompt": [ASKED], "chosen": [ASKED, SAID]}, "chosen"),
        ({"messages": [ASKED, SAID]}, "messages"),
        ({"messages": json.dumps([ASKED, SAID])}, "messages"),
        ({"dialogue": [ASKED, SAID]}, "dialogue"),
        ({"question": "Capital of Peru?", "gold": {"text": "Lima"}}, "gold.text"),
        (sharegpt(("human", "Capital of Peru?"), ("gpt", "Lima")), "conversations"),
    ],
)
def test_every_form_gives_the_question_the_target_and_a_gold(row, column, task, caplog):
    example, target = read(row, column, task)
    assert (example.question, example.history, example.answers) == (ASKED["content"], (), ("Lima",))
    assert target == [SAID]
    assert not caplog.text


@pytest.mark.parametrize("more", [{}, {"prompt": "Capital of Peru?"}])
def test_a_chats_system_turn_and_later_turns_are_kept(more):
    chat = [SYSTEM, ASKED, SAID, {"role": "user", "content": "Sure?"}, SAID]
    example, target = read({"messages": chat} | more, "messages")
    assert (example.history, example.question) == ((("system", "Be brief."),), ASKED["content"])
    assert target == chat[2:]


@pytest.mark.parametrize(
    "turns",
    [
        [
            {"role": "assistant", "tool_calls": [{"id": "call00000", "function": AS_TEXT}]},
            {"role": "tool", "content": "Lima."},
        ],
        [
            {"role": "assistant", "content": None, "function_call": AS_TEXT},
            {"role": "function", "content": "Lima."},
        ],
        [
            {"from": "function_call", "value": json.dumps(CALL)},
            {"from": "observation", "value": "<tool_response>\nLima.\n</tool_response>"},
        ],
    ],
)
def test_calls_and_results_are_read_in_every_form(turns):
    _, target = read({"messages": [ASKED, *turns, SAID]}, "messages")
    call = {"type": "function", "id": "call00000", "function": CALL}
    called = {"role": "assistant", "content": "", "tool_calls": [call]}
    assert target == [called, {"role": "tool", "content": "Lima."}, SAID]


def test_a_turn_with_no_weight_belongs_to_the_prompt():
    wrong = {"role": "assistant", "content": "Cusco", "weight": 0}
    chat = [ASKED, wrong, {"role": "user", "content": "Again."}, SAID | {"weight": 1}]
    example, target = read({"messages": chat}, "messages")
    assert (example.question, example.history[-1]) == ("Again.", ("assistant", "Cusco"))
    assert target == [SAID]


@pytest.mark.parametrize("value", [{"città": None, "n": [1, 2.5]}, ["a", "b"], 0, False])
def test_any_other_value_is_written_as_json(value):
    _, target = read({"question": "?", "label": value}, "label")
    assert target == [{"role": "assistant", "content": json.dumps(value, ensure_ascii=False)}]


def test_a_saved_episodes_raw_text_is_not_learned():
    transcript = [{"role": "prompt", "text": "<|im_start|>user"}, {"role": "model", "text": "Lima"}]
    with pytest.raises(UserError, match="raw text, and it has no messages"):
        read({"question": "Capital of Peru?", "transcript": transcript}, "transcript")


@pytest.mark.parametrize(
    ("row", "column", "message"),
    [
        (
            {"Frage": "Peru?", "reply": "Lima"},
            "reply",
            "no question column among ['Frage', 'reply']",
        ),
        (
            {"prompt": "Peru?"},
            "prompt",
            "column 'prompt' is in data.ignore_columns or is data.target",
        ),
    ],
)
def test_a_missing_question_is_reported_with_the_users_own_columns(row, column, message):
    with pytest.raises(UserError, match=re.escape(message)):
        read(row, column)


def test_saved_episodes_and_the_log_get_only_the_users_own_columns(caplog):
    row = {"prompt": ASKED["content"], "chat": [SYSTEM, ASKED, SAID]}
    with caplog.at_level("INFO", "copes"):
        assert read(row, "chat", "qa")[0].columns == row
    assert not caplog.text


def test_a_table_keeps_the_rows_that_have_no_target(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("Our labels\n\nPrompt;Label\nFirst?;yes\n;\nSecond?;\n")
    examples = read_examples(path, "custom", ReadOptions(target="label"))
    assert [(each.question, each.answers, bool(each.target)) for each in examples] == [
        ("First?", ("yes",), True),
        ("Second?", (), False),
    ]
