"""A run that continues another: its starting point, its validation rows, and the command for it."""

import json
import re
import shlex
import shutil

import pytest
import torch

import copes
from copes.config.loading import load_config, on_one_line, parse_overrides, to_toml
from copes.data import read_examples
from copes.data.splitting import UsedRows, fingerprint, split_unseen
from copes.runs.ancestry import starting_model
from copes.runs.folder import Run
from copes.runs.held_out import trained_on
from copes.runs.problems import load_problems
from tests.support import hashed_task
from tests.support.adapters import ADAPTER, load, logprobs

ROWS = [{"question": f"Question number {number}?"} for number in range(60)]
BOTH = ADAPTER | {"feedback": {"enabled": True, "rank": 4, "kl": 5.0}, "steps": 1}
ALONE = BOTH | {"method": "feedback", "strategy.group_size": 4}


def train(model, out, rows, keys):
    return Run.open(hashed_task.train(model, out, keys, rows=rows).folder)


def exported(run, step, folder):
    copes.export(run.folder, folder, step, adapter=True)
    return torch.tensor(logprobs(load(run.config().model, folder)))


def scores(run, step):
    return run.metrics.rows[step]["validation"]["scores"]


def write(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


@pytest.fixture(scope="module")
def model(tiny_model):
    return tiny_model("llama")


@pytest.fixture(scope="module")
def first(model, tmp_path_factory):
    return train(model, tmp_path_factory.mktemp("first"), ROWS[:20], BOTH)


@pytest.mark.parametrize(
    ("keys", "ranks"),
    [
        ({}, (2, 4)),
        ({"feedback": {"enabled": True, "rank": 6}}, (2, 6)),
        ({"feedback": {"enabled": False}}, (6, 0)),
    ],
    ids=["same", "wider", "members"],
)
def test_a_run_starts_where_the_other_ended(model, first, tmp_path, keys, ranks):
    parent = shutil.copytree(first.folder, tmp_path / "parent")
    keys = BOTH | {"adapter.init": parent} | keys
    second = train(model, tmp_path / "second", ROWS[:20], keys)
    assert scores(second, 0) == scores(first, 1) != scores(first, 0)
    assert (second.trainable().lora_rank, second.trainable().term_rank) == ranks
    end, start = exported(first, 1, tmp_path / "end"), exported(second, 0, tmp_path / "start")
    torch.testing.assert_close(start, end, atol=1e-4, rtol=0)
    assert second.config().strategy.seed == first.config().strategy.seed + 1
    assert (starting_model(first), starting_model(second)) == ("the base", "the starting adapter")
    shutil.rmtree(parent)
    assert train(model, second.folder, ROWS[:20], keys | {"steps": 2}).ledger.last_step == 2


def test_a_continued_run_is_compared_with_its_starting_adapter(
    model, first, tmp_path, capsys, copes_cli
):
    second = train(model, tmp_path / "second", ROWS[:20], BOTH | {"adapter.init": first.folder})
    texts = [capsys.readouterr().err]
    copes_cli("report", second.folder, "--out", tmp_path / "page.html")
    texts.append((tmp_path / "page.html").read_text())
    copes.export(second.folder, tmp_path / "export")
    texts.append((tmp_path / "export" / "README.md").read_text().partition("## Serving")[0])
    for text in texts:
        assert "the starting adapter scores" in text and not re.search(r"the base\b", text)


def test_an_episode_is_played_under_a_runs_adapter(model, first):
    keys = {"model": model, "adapter.init": first.folder, "reward": lambda output: len(output)}
    assert copes.play(["Hi."], ROWS[0], **keys).reward == 3


def test_members_can_follow_token_feedback_alone(model, tmp_path):
    alone = train(model, tmp_path / "alone", ROWS[:20], ALONE)
    both = train(model, tmp_path / "both", ROWS[:20], BOTH | {"adapter.init": alone.folder})
    assert scores(both, 0) == scores(alone, 1) != scores(alone, 0)
    assert both.trainable().layers and not alone.trainable().layers


def test_no_ancestors_training_row_is_validated_on(model, first, tmp_path):
    keys = BOTH | {"steps": 0, "data.validation_size": 8, "data.split_seed": 7}
    second = train(model, tmp_path / "2", ROWS[20:40], keys | {"adapter.init": first.folder})
    keys |= {"adapter.init": second.folder}
    third = train(model, tmp_path / "3", [ROWS[:40], ROWS[40:]], keys)
    assert len(trained_on(second)) == 16 + 12 and trained_on(second) < trained_on(third)
    held = set(map(fingerprint, third.held_out()))
    assert len(held) == 8 and held.isdisjoint(trained_on(third))
    assert len({run.config().strategy.seed for run in (first, second, third)}) == 3
    keys |= {"validation": ROWS[:20], "data.validation_size": None}
    named = train(model, tmp_path / "named", ROWS[40:], keys)
    assert named.held_out() == first.held_out()
    with pytest.raises(copes.UserError, match="did not begin from the adapter"):
        train(model, named.folder, ROWS[40:], keys | {"adapter.init": first.folder})


@pytest.mark.parametrize(
    ("validated", "new", "held"),
    [(10, 100, (10, 10)), (10, 4, (10, 0)), (0, 6, (0, 3)), (0, 0, (0, 0))],
)
def test_most_new_rows_are_trained_on(validated, new, held):
    rows = read_examples([{"question": f"Why {number}?"} for number in range(100 + new)], "custom")
    names = list(map(fingerprint, rows))
    used = UsedRows(frozenset(names[validated:100]), frozenset(names[:validated]))
    train, validation = split_unseen(rows, len(rows) // 10, 0, used)
    assert len(train) + len(validation) == len(rows)
    places = [rows.index(each) for each in validation]
    assert (sum(at < validated for at in places), sum(at >= 100 for at in places)) == held
    assert len(places) == sum(held)


@pytest.mark.parametrize("keys", [BOTH, {"steps": 1}], ids=["adapter", "weights"])
def test_the_command_for_changed_data_works_as_printed(model, tmp_path, monkeypatch, capsys, keys):
    from copes.cli.main import main

    monkeypatch.chdir(tmp_path)
    write(tmp_path / "may.jsonl", ROWS[:20])
    (tmp_path / "june 1.csv").write_text("Problem\n" + "\n".join(r["question"] for r in ROWS[15:]))
    system = "Be brief.\n\nIt's  a test."
    keys = hashed_task.settings(model) | keys | {"reward": f"{hashed_task.__file__}:reward"}
    (tmp_path / "task.toml").write_text(to_toml(load_config(keys)))
    command = ["train", "task.toml", "--out", "my run", "--set", f"agent.system={system}"]
    assert main([*command, "data.train=may.jsonl"]) == 0
    assert main([*command, "data.train=[may.jsonl, june 1.csv]"]) == 2
    for each in capsys.readouterr().err.rpartition(" run: ")[2].split(" && "):
        program, *arguments = shlex.split(each)
        assert (program, main(arguments)) == ("copes", 0)
    first, second = Run.open(tmp_path / "my run"), Run.open(tmp_path / "my run-2")
    assert (second.ledger.last_step, second.config().agent.system) == (1, system)
    assert trained_on(first).isdisjoint(map(fingerprint, second.held_out()))
    assert len(trained_on(second)) + len(second.held_out()) == len(ROWS)
    before = dict(zip(first.held_out(), scores(first, 1), strict=True))
    after = dict(zip(second.held_out(), scores(second, 0), strict=True))
    assert (both := before.keys() & after.keys()) and all(before[e] == after[e] for e in both)


def test_a_list_of_sources_is_one_list_of_problems(tmp_path):
    files = [write(tmp_path / "a.jsonl", ROWS[:25]), write(tmp_path / "b.jsonl", ROWS[25:])]
    keys = {"model": "any", "reward": "a:b"}
    whole = load_problems(load_config(keys), ROWS).digest
    assert load_problems(load_config(keys, {"data.train": files})).digest == whole
    assert load_problems(load_config(keys), [files[0], ROWS[25:]]).digest == whole
    generated = load_config({"model": "any", "data.train": ["reasoning-gym:a", "reasoning-gym:b"]})
    assert (generated.task, generated.generator) == ("custom", "reasoning-gym:a")


@pytest.mark.parametrize(
    "given", ["agent.system= a\tb ", 'agent.stop=["a  b",  "\\n"]', "steps= 3"]
)
def test_an_assignment_on_one_line_means_the_same(given):
    assert parse_overrides([" ".join(on_one_line(given).split())]) == parse_overrides([given])


def test_what_cannot_be_continued_is_refused(model, first, tiny_model, tmp_path):
    keys = BOTH | {"adapter.init": first.folder}
    with pytest.raises(copes.UserError, match="another base model"):
        train(tiny_model("qwen2"), tmp_path / "a", ROWS, keys)
    with pytest.raises(copes.UserError, match="a term of rank 4"):
        train(model, tmp_path / "a", ROWS, keys | {"feedback": {"enabled": True, "rank": 3}})
    unknown = shutil.copytree(first.folder, tmp_path / "unknown")
    (unknown / "trained-on.json").unlink()
    with pytest.raises(copes.UserError, match="no record of the rows"):
        train(model, tmp_path / "a", ROWS, keys | {"adapter.init": unknown})
