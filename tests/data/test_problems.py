"""No part of a problem is dropped or changed without a word."""

import csv
import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import feather

from copes.data import ReadOptions, read_examples, split
from copes.errors import UserError
from copes.rewards.custom import RewardTask

CASES = [
    json.loads(line)
    for line in Path(__file__).with_name("cases").joinpath("rows.jsonl").read_text().splitlines()
]
PLAIN = {"question": "What is 1 + 1?", "answer": "2"}
PRIMES = ["21", "27", "29"]
ASKED = "Prime?\n\nA. 21\nB. 27\nC. 29"
CHAT = [
    {"role": "system", "content": "Be brief."},
    {"role": "user", "content": "It's 5."},
    {"role": "assistant", "content": 'Noted: "5" "6".'},
    {"role": "user", "content": "Twice that?"},
]
HISTORY = tuple((turn["role"], turn["content"]) for turn in CHAT[:-1])


def one(row, task="math", prompt="{question}", **options):
    (example,) = read_examples([row], task, ReadOptions(**options), prompt)
    return example


def given(example, name):
    seen = []
    with closing(RewardTask(lambda **offered: seen.append(offered[name]) or 0)) as task:
        task.grade(example, [""], False)
    return seen[0]


def write_csv(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.mark.parametrize("form", ["jsonl", "csv"])
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_each_reported_row_reaches_the_model_whole(case, form, copes_cli, tiny_model, tmp_path):
    path = tmp_path / "rows"
    if form == "csv":
        write_csv(path, [case["row"]])
    else:
        path.write_text(json.dumps(case["row"]))
    if "reward_is_given" in case:
        assert given(read_examples(path, "custom")[0], "answer") == case["reward_is_given"]
    elif "left_out_with_a_warning" in case:
        assert "is a placeholder" in copes_cli("data", path, "--task", "math", status=2)
    else:
        shown = json.loads(
            copes_cli("data", path, "--task", "math", "--model", tiny_model("qwen2"))
        )
        assert [text for text in case["in_prompt"] if text not in shown["prompt"]] == []
        assert case.get("not_in_prompt", "\0") not in shown["prompt"]
        assert shown["answers"][0] == case.get("gold", shown["answers"][0])


@pytest.mark.parametrize(
    ("row", "question"),
    [
        (
            {"body": "Ann has 3.", "question": "How many?", "formula": "1+2"},
            "Ann has 3.\nHow many?",
        ),
        ({"instruction": "Add 3 to it.", "input": 3}, "Add 3 to it.\n3"),
        ({"instruction": "Add 3 to 4.", "input": ""}, "Add 3 to 4."),
        ({"instruction": "Sum them.", "context": "3\n4"}, "3\n4\n\nSum them."),
        ({"passage": "It rained.", "question": "Wet?"}, "It rained.\nWet?"),
        (
            {"Body": "Ann has three apples.", "Question": "Ann has three apples. So?"},
            "Ann has three apples. So?",
        ),
        ({"Body": "A.", "Question": "B?", "question_concat": "A. B?"}, "A.\nB?"),
        ({"question": "Why?", "problem": "Why?", "id": 7, "level": "hard"}, "Why?"),
    ],
)
def test_the_parts_of_a_problem_are_joined(row, question, warnings_logged):
    assert one(row | {"answer": 1}).question == question
    assert [message for message in warnings_logged() if "not shown" in message] == []


@pytest.mark.parametrize(
    ("task", "column", "cell"),
    [
        ("qa", "context", "Lima is the capital of Peru."),
        ("math", "context", [["Title", ["A sentence."]]]),
        ("math", "numbers", [20, 30]),
        ("math", "equation", "2x = 4"),
        ("math", "input", "5, 6"),
        ("math", "options", "whichever you like best"),
    ],
)
def test_a_column_that_is_not_shown_is_named_with_its_key(
    task, column, cell, warnings_logged, caplog
):
    row = PLAIN | {column: cell}
    assert one(row, task).question == PLAIN["question"]
    (warning,) = warnings_logged()
    assert f"{{{column}}} in agent.prompt" in warning
    caplog.clear()
    one(row, task, ignore_columns=[column])
    shown = one(row, task, f"{{{column}}} {{question}}").fields[column]
    assert shown == (cell if isinstance(cell, str) else json.dumps(cell))
    assert warnings_logged() == []


@pytest.mark.parametrize("column", ["fields", "query", "table", "hint"])
def test_no_warning_advises_showing_a_column_that_a_reward_may_read(column, warnings_logged):
    one(PLAIN | {column: "select the name of every book"}, "custom")
    (warning,) = warnings_logged()
    assert f"not shown {column!r}" in warning and "{" not in warning


def test_no_warning_advises_showing_a_gold(warnings_logged):
    one(PLAIN | {"result": 4, "ground_truth": 5}, "math", answer_column="result")
    assert warnings_logged() == []
    one(PLAIN, "math", "{question} {answer}")
    (warning,) = warnings_logged()
    assert warning.endswith("it would give the answer away")


def test_a_prompt_may_place_every_part_itself():
    rows = [{"nums": [n, 3], "target": 3 * n} for n in range(4)] + [{"nums": [1], "note": "Easy."}]
    examples = read_examples(rows, "custom", prompt="Make {target} of {nums}. {note}")
    assert examples[2].fields == {"nums": "[2, 3]", "target": "6", "note": ""}
    assert [len(part) for part in split(examples, 2, 0)] == [3, 2]
    placed = one({"Body": "Story.", **PLAIN}, prompt="{question} ({body})")
    assert (placed.question, placed.fields) == (PLAIN["question"], {"body": "Story."})
    with pytest.raises(UserError, match="names no column"):
        one(PLAIN, prompt="{qestion}")


def test_braces_that_show_the_replys_form_never_give_the_answer_away(warnings_logged):
    row = PLAIN | {"x": 1, "solution": "2"}
    assert one(row, prompt=r"{question} \boxed{answer} \frac{1}{x}").fields == {}
    assert warnings_logged() == []
    assert one(row, prompt="{question} <answer>{answer}</answer> {solution} {hnit}").fields == {}
    assert len(warnings_logged()) == 3


@pytest.mark.parametrize(
    "row",
    [
        {"choices": PRIMES, "answer": 2},
        {"choices": [21, 27, 29], "answer": "2.0"},
        {"choices": PRIMES, "answer": 3},
        {"choices": PRIMES, "answer": "2.00E+00"},
        {"choices": PRIMES, "answer": "(c)"},
        {"choices": PRIMES, "label": 2},
        {"choices": json.dumps(PRIMES), "answer": "2"},
        {"choices": str(np.array(PRIMES)), "answer": "2"},
        {"choices": "[21 27 29]", "answer": "2"},
        {"choices": "21|27|29", "answer": "C"},
        {"choices": {"text": PRIMES, "label": ["A", "B", "C"]}, "answerKey": "C"},
        {"options": {"A": "21", "B": "27", "C": "29", "D": None}, "answer": "C"},
        {"options": ["A)21", "B)27", "C)29"], "correct": "C"},
        {"options": "a ) 21 , b ) 27 , c ) 29", "correct": "c"},
        {"A": 21, "B": 27, "C": 29, "D": "", "answer": "C"},
        {"option_a": 21, "option_b": 27, "option_c": 29, "answer": 2},
        {"option1": 21, "option2": 27, "option3": 29, "answer": 3},
        {
            "question": {
                "stem": "Prime?",
                "choices": [{"label": a, "text": b} for a, b in zip("ABC", PRIMES, strict=True)],
            },
            "answerKey": "C",
        },
    ],
    ids=str,
)
def test_choices_are_shown_and_the_gold_is_the_choice(row):
    example = one({"question": "Prime?"} | row)
    assert (example.question, example.answers) == (ASKED, ("C", "29"))


@pytest.mark.parametrize(
    ("golds", "labels"),
    [(["0", "2"], "AC"), (["1", "3"], "AC"), (["2", "4"], "BC"), (["A", "C"], "AC")],
    ids=["from 0", "from 1", "text", "label"],
)
def test_the_whole_file_decides_how_a_gold_names_its_choice(golds, labels, warnings_logged):
    rows = [{"question": "?", "choices": ["1", "2", "4"], "answer": gold} for gold in golds]
    found = read_examples(rows, "math")
    assert [label in each.answers for label, each in zip(labels, found, strict=True)] == [True] * 2
    assert [message for message in warnings_logged() if "choice_gold" in message] == []


def test_a_gold_that_may_name_two_choices_is_pointed_out_and_can_be_settled(warnings_logged):
    row = {"question": "?", "choices": ["2", "1", "0"], "answer": "2"}
    assert one(row, choice_gold="from_0").answers == ("C", "0")
    assert one(row | {"answer": 2}, choice_gold="text").answers == ("2", "A")
    assert [message for message in warnings_logged() if "choice_gold" in message] == []
    assert one(row | {"answer": 2}).answers == ("C", "0")
    assert one(row).answers == ("2", "A")
    assert "set data.choice_gold to text or from_0" in warnings_logged()[-1]


def test_odd_choices_never_make_a_wrong_reply_right(warnings_logged):
    assert one({"question": "?", "choices": ["B", "A"], "answer": 0}).answers == ("A",)
    assert one({"question": "a + b + c?", "a": 1, "b": 2, "c": 3, "answer": 6}).answers == ("6",)
    assert one({"question": ASKED, "choices": PRIMES, "answer": 0}).question == ASKED
    rows = [{"question": "?", "choices": PRIMES, "answer": gold} for gold in (0, 1, 7, -1)]
    assert len(read_examples(rows, "qa")) == 2
    assert "row 3 is left out: its answer 7 is none of its 3 choices" in warnings_logged()


@pytest.mark.parametrize(
    "row",
    [
        {"messages": CHAT},
        {"prompt": json.dumps(CHAT)},
        {"prompt": str(CHAT)},
        {"prompt": str(np.array(CHAT))},
        {"prompt": np.array(CHAT)},
        {"prompt": json.dumps({"messages": CHAT})},
        {
            "prompt": [
                turn | {"content": [{"type": "text", "text": turn["content"]}]} for turn in CHAT
            ]
        },
        {
            "conversations": [
                {"from": role, "value": turn["content"]}
                for role, turn in zip(("system", "human", "gpt", "human"), CHAT, strict=True)
            ]
        },
        {
            "system": "Be brief.",
            "history": [[HISTORY[1][1], HISTORY[2][1]]],
            "query": "Twice that?",
        },
        {"messages": [*CHAT, {"role": "assistant", "content": "10"}]},
    ],
    ids=range(10),
)
def test_every_turn_before_the_question_is_kept(row):
    example = one(row | {"answer": 10})
    assert (example.history, example.question) == (HISTORY, "Twice that?")
    assert one(row | {"answer": 10}, ignore_columns=["system"]).history == HISTORY[1:]


def test_what_is_no_problem_in_a_table_is_left_out_and_damage_is_named(tmp_path, warnings_logged):
    texts = ["Half is \frac12?", json.dumps(CHAT)[:-9], "Total", "```"]
    path = write_csv(tmp_path / "a.csv", [{"question": text, "answer": 1} for text in texts])
    assert [each.question for each in read_examples(path, "math")] == texts[:1]
    causes = ["chat is damaged", "not a question", "not a question", "3 of 4", r"write \\frac"]
    assert all(map(str.__contains__, warnings_logged(), causes))
    assert len(warnings_logged()) == len(causes)


def test_what_a_chat_cannot_show_is_named(warnings_logged):
    picture = [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": "What?"}]}]
    rows = [{"messages": chat, "answer": 1} for chat in (picture, CHAT[:3])]
    assert [each.question for each in read_examples(rows, "qa")] == ["It's 5."]
    assert "part of type 'image'" in warnings_logged()[0]
    assert "after the user's last are not shown" in warnings_logged()[-1]


@pytest.mark.parametrize(
    "text", ['[{"role": "cook"}]', "[1, 2] or [3, 4]?", '{"a": 1}', "[" * 9999], ids=range(4)
)
def test_a_question_that_only_looks_like_a_chat_stays_as_typed(text):
    assert one({"question": text, "answer": 1}).question == text


@pytest.mark.parametrize(
    ("task", "question", "gold", "is_kept"),
    [
        ("math", "Why?", "Proof.", False),
        ("math", "Why?", r"\text{proof}", False),
        ("math", "Why?", "notfound", False),
        ("math", "Why?", "See the solution", False),
        ("math", "Prove it.", "None", False),
        ("qa", "Who?", "#N/A", False),
        ("math", "Which roots are real?", "none", True),
        ("math", "Prove that it is 4.", "4", True),
        ("qa", "Which play won in 2001?", "Proof", True),
        ("custom", "Prove it.", "proof", True),
    ],
)
def test_a_placeholder_is_no_gold(task, question, gold, is_kept, warnings_logged):
    assert len(read_examples([PLAIN, {"question": question, "answer": gold}], task)) == 1 + is_kept
    assert any("is a placeholder" in message for message in warnings_logged()) != is_kept


@pytest.mark.parametrize("column", ["answer", "Answer", "ground_truth"])
@pytest.mark.parametrize(
    "gold", ["['a', 'b']", "[]", " x\r\n", "1\n#### 2", [2, 1, 2], {"k": [1]}], ids=repr
)
def test_a_custom_tasks_gold_reaches_the_reward_as_it_was_stored(column, gold):
    assert given(one({"question": "?", column: gold}, "custom"), "answer") == gold


def test_a_custom_task_keeps_its_spaces_and_its_alternatives(tmp_path):
    example = one({"question": "def f(x):\n", "answer": '["NYC", "New York"]'}, "custom")
    assert (example.question, given(example, "answers")) == ("def f(x):\n", ["NYC", "New York"])
    (padded,) = read_examples(
        write_csv(tmp_path / "a.csv", [{"question": "a ", "answer": " b "}]), "custom"
    )
    assert (padded.question, padded.answers) == ("a", ("b",))


def test_one_question_about_different_stories_is_not_one_problem():
    chats = [[{"role": "user", "content": f"I have {n}."}, *CHAT[2:]] for n in range(9)]
    examples = read_examples([{"messages": chat, "answer": 1} for chat in chats], "math")
    assert [len(part) for part in split(examples, 3, 0)] == [6, 3]


def test_class_labels_are_read_by_name_from_whatever_datasets_writes(tmp_path, monkeypatch):
    datasets = pytest.importorskip("datasets", reason="the data extra is not installed")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    kinds = {
        "question": datasets.Value("string"),
        "answer": datasets.ClassLabel(names=["no", "yes"]),
    }
    columns = {"question": ["Wet?", "Dry?", "Unlabelled?"], "answer": [1, 0, -1]}
    data = datasets.Dataset.from_dict(columns, datasets.Features(kinds))
    data.save_to_disk(tmp_path / "saved")
    (shard,) = (tmp_path / "saved").glob("*.arrow")
    datasets.load_from_disk(tmp_path / "saved").map(lambda row: row)  # It leaves a cache there.
    data.save_to_disk(tmp_path / "shards", num_shards=2)
    datasets.DatasetDict(test=data.select([0]), train=data).save_to_disk(tmp_path / "splits")
    data.to_parquet(tmp_path / "hub" / "train.parquet")
    names = ["saved", "shards", "splits", "splits/train", "hub/train.parquet"]
    hub = [f"hf:{tmp_path / name}" for name in ("hub", "saved")]
    for source in [data, shard, *hub, *(tmp_path / name for name in names)]:
        assert [each.answers for each in read_examples(source, "qa")] == [("yes",), ("no",)]
    custom = read_examples(data, "custom")[0]
    assert (given(custom, "answer"), custom.row["answer"]) == ("yes", 1)
    shard.write_bytes(shard.read_bytes()[:-30])
    with pytest.raises(UserError, match="cut short"):
        read_examples(tmp_path / "saved", "qa")


def test_an_arrow_file_is_read_alone_or_in_a_folder(tmp_path):
    feather.write_feather(pa.Table.from_pylist([PLAIN]), tmp_path / "a.arrow")
    assert (
        read_examples(tmp_path / "a.arrow", "math")
        == read_examples(tmp_path, "math")
        == [one(PLAIN)]
    )


def test_word_problems_read_alike_in_the_hubs_form_and_as_bare_answers():
    assert one(PLAIN | {"answer": "1 + 1 = 2\n#### 2"}) == one(PLAIN)


def test_the_command_prints_what_a_config_would_show(copes_cli, tiny_model, tmp_path, capsys):
    write_csv(tmp_path / "a.csv", [PLAIN | {"hint": "Count."}])
    (tmp_path / "a.toml").write_text(
        f'model = "{tiny_model()}"\ncontext_length = 9\ndata.train = "a.csv"\n'
        '[agent]\ntools = []\nsystem = "Hi."\nprompt = "{hint} {question}"'
    )
    printed = json.loads(copes_cli("data", "--config", tmp_path / "a.toml"))
    assert printed["prompt"] == "Hi.\n\nCount. What is 1 + 1?"
    assert "1 of 1 prompts" in capsys.readouterr().err
    printed = copes_cli(
        "data", tmp_path / "a.csv", "--task", "custom", "--set", "agent.prompt={hint}"
    )
    assert json.loads(printed)["fields"] == {"hint": "Count."}
    assert "add --task" in copes_cli("data", tmp_path / "a.csv", status=2)
