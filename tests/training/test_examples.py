"""Runs that learn from examples first: what they keep, how they resume, and what they show."""

import json

import pytest

import copes
from copes.engines.probe import distance
from copes.errors import UserError
from copes.report import write_report
from copes.runs.ledger import Ledger
from copes.runs.metrics import Metrics
from copes.runs.validations import AFTER_EXAMPLES, validated
from copes.runs.verdict import verdict
from copes.training import example_selection
from copes.training.feedback import student
from tests.support import hashed_task, quantised
from tests.support.adapters import load, logprobs, trained_logprobs
from tests.support.interrupts import interrupted
from tests.support.labelled import GRPO, ROWS, STEPS, train

METHODS = {"feedback": {}, "grpo": GRPO}


@pytest.fixture(scope="module")
def model(tiny_model):
    return tiny_model("llama")


@pytest.fixture(scope="module")
def learned(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    return {name: train(model, folder / name, **keys) for name, keys in METHODS.items()}


def scores(run):
    return {row["step"]: row["validation_score"] for row in validated(run.metrics.rows)}


def test_examples_alone_need_no_reward_and_teach_the_target(learned):
    run = learned["feedback"]
    assert scores(run) == {0: 0, AFTER_EXAMPLES: 1}
    assert run.ledger.last_step == 0 and len(list((run.folder / "examples").iterdir())) == 1
    text = verdict(run.metrics.rows)
    assert "The model after the examples is better than the base" in text and "loss" in text


@pytest.mark.parametrize("method", METHODS)
def test_the_last_step_is_what_was_learned_and_step_0_is_the_base(learned, model, method, tmp_path):
    run = learned[method]
    measured = run.metrics.rows[0]["examples"]
    assert measured["loss"] < measured["loss_before"] - 0.1
    copes.export(run.folder, tmp_path / "last")
    copes.export(run.folder, tmp_path / "base", 0)
    last, base = (logprobs(load(tmp_path / name)) for name in ("last", "base"))
    assert distance(trained_logprobs(run), last) < 2e-3 < distance(base, last)
    assert distance(base, logprobs(load(model))) < 1e-5
    assert "after the examples" in (tmp_path / "last" / "README.md").read_text()
    found = copes.evaluate(run.folder, validation=True)["validation"]["score"]["mean"]
    assert found == scores(run)[AFTER_EXAMPLES]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("owner", "write", "calls_before"), [(Ledger, "append_lesson", 1), (Metrics, "write", 1)]
)
def test_a_kill_loses_no_lesson(learned, model, tmp_path, method, owner, write, calls_before):
    with interrupted(owner, write, calls_before):
        train(model, tmp_path, **METHODS[method])
    kept = (tmp_path / "ledger.jsonl").read_text()
    run, whole = train(model, tmp_path, **METHODS[method]), learned[method]
    assert '"lesson"' in kept and (tmp_path / "ledger.jsonl").read_text().startswith(kept)
    losses = [[each.loss for each in it.ledger.lessons] for it in (run, whole)]
    assert losses[0] == pytest.approx(losses[1], abs=1e-2) and scores(run) == scores(whole)


@pytest.mark.parametrize("method", METHODS)
def test_rewards_carry_on_and_three_scores_are_shown(model, tmp_path, method):
    rows = [*ROWS, *({"question": f"Without a label {n}?"} for n in range(3))]
    keys = METHODS[method] | {"rows": rows, "snapshots.every": 1}
    before = train(model, tmp_path / "run", **keys)
    run = train(model, tmp_path / "run", **keys | STEPS)  # The reward comes only now.
    assert run.ledger.lessons == before.ledger.lessons
    assert list(scores(run)) == [0, AFTER_EXAMPLES, 2]
    assert "After the examples the score was" in verdict(run.metrics.rows)
    write_report([run.folder], tmp_path / "page.html")
    assert "<th>after examples</th>" in (tmp_path / "page.html").read_text()
    for step in ("examples", "last"):
        copes.export(run.folder, tmp_path / step, step)  # An export checks the checksum.
    found = copes.evaluate(run.folder, validation=True, step="examples")["validation"]
    assert found["score"]["mean"] == pytest.approx(scores(run)[AFTER_EXAMPLES])


def test_a_step_that_teaches_nothing_keeps_what_the_examples_taught(model, tmp_path):
    run = train(model, tmp_path, **STEPS | {"reward": lambda output: 1.0})
    assert run.ledger.checksums[2] == run.ledger.checksums[AFTER_EXAMPLES]
    copes.export(run.folder, tmp_path / "export")


def test_a_lesson_is_bounded_however_many_rows_there_are(model, tmp_path, monkeypatch):
    monkeypatch.setattr(example_selection, "MAX_LESSON_ROWS", 16)
    run = train(model, tmp_path)
    assert len(run.ledger.lessons) > 3 and max(each.tokens for each in run.ledger.lessons) <= 16 * 2
    assert scores(run)[AFTER_EXAMPLES] == 1


def test_a_lesson_that_raises_the_held_out_loss_is_undone(model, tmp_path, monkeypatch):
    fitted = student.fitted

    def backwards(head, whitening, sample, held_out):
        fit = fitted(head, whitening, sample, held_out)
        return fit._replace(change=-fit.change if held_out else 0 * fit.change)

    monkeypatch.setattr(student, "fitted", backwards)
    run = train(model, tmp_path)
    assert run.ledger.lessons[0].loss == run.ledger.lessons[0].loss_before
    assert distance(trained_logprobs(run), logprobs(load(model))) < 1e-5


def test_a_quantised_base_learns_examples(model, tmp_path):
    pytest.importorskip("compressed_tensors", reason="the quantised extra is not installed")
    quantised.quantise(model, tmp_path / "base", "w4a16")
    assert scores(train(tmp_path / "base", tmp_path / "run"))[AFTER_EXAMPLES] == 1


@pytest.mark.parametrize("column", ["messages", "transcript"])
def test_saved_episodes_are_examples_and_a_run_continues_from_them(
    learned, model, tmp_path, column
):
    first = learned["feedback"].folder
    saved = first / "trajectories" / "examples-validation.jsonl"
    keys = {"data.target": column, "data.validation_size": 0, "adapter.init": first}
    run = train(model, tmp_path, rows=saved, **keys)
    assert run.ledger.lessons[-1].tokens == 8 * 2
    assert (
        run.ledger.lessons[0].loss_before < learned["feedback"].ledger.lessons[0].loss_before / 1.2
    )


def test_the_dry_run_marks_what_is_learned_and_names_unusable_rows(model, tmp_path, capsys):
    path = tmp_path / "rows.jsonl"
    rows = [{"question": "Long?", "label": "a b c d e f g"}, *ROWS]
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    train(model, tmp_path / "run", rows=path, dry_run=True, **{"data.validation_size": 0})
    shown = capsys.readouterr()
    assert "\nLabel:\n\n--- learned ---\na\n" in shown.out and "learns 48 examples" in shown.out
    assert "rows.jsonl line 1 is left out of the examples: its target is longer" in shown.err
    assert "1 of 49 targets cannot be learned" in shown.err


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"steps": 2}, "need a reward: set steps=0"),
        ({"server.url": "http://127.0.0.1:1"}, r"a server does not show: unset server\.url"),
        ({"feedback.enabled": False}, "learned by token feedback"),
        ({"data.target": "lable"}, "no training row has anything in the column 'lable'"),
    ],
)
def test_what_cannot_work_is_refused(model, tmp_path, keys, cause):
    with pytest.raises(UserError, match=cause):
        train(model, tmp_path, **keys)


def test_a_run_that_scores_nothing_is_told_of_examples(model, tmp_path, capsys):
    hashed_task.train(model, tmp_path, {"steps": 2}, lambda output: 0.0)
    assert "name their column as data.target" in capsys.readouterr().err
