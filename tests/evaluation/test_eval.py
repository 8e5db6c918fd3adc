import json
import shutil
import signal
import subprocess
import sys
import time

import pytest

import copes
from copes.config.tables import EvalSettings
from copes.data import subset
from tests.support import hashed_task
from tests.support.hashed_task import contents, lines


@pytest.fixture
def evaluate(copes_cli, trained, questions):
    def run(out, *more, subject=trained, status=0):
        usual = ("--data", questions, "--size", 3, "--samples", 4, "--temperature", 1, "--json")
        printed = copes_cli("eval", subject, "--out", out, *usual, *more, status=status)
        return printed if status else json.loads(printed)["questions"]

    return run


def texts(folder):
    records = lines(folder / "generations" / "questions.jsonl")
    found = {(each["problem"], each["sample"]): each["transcript"][-1]["text"] for each in records}
    assert len(found) == len(records)
    return found


def test_every_generation_is_kept_and_the_score_is_their_mean(evaluate, tmp_path):
    result = evaluate(tmp_path)
    records = lines(tmp_path / "generations" / "questions.jsonl")
    assert len(set(texts(tmp_path).values())) == 12
    assert result["score"]["mean"] == pytest.approx(sum(each["score"] for each in records) / 12)
    stored = json.loads((tmp_path / "eval.json").read_text())
    assert stored["benchmarks"]["questions"]["results"] == result


def test_each_step_and_its_export_score_what_the_run_reported(copes_cli, trained, tmp_path):
    def score(subject, name, *more):
        printed = copes_cli("eval", subject, "--validation", "--out", tmp_path / name, *more)
        stored = json.loads((tmp_path / name / "eval.json").read_text())
        mean = stored["benchmarks"]["validation"]["results"]["score"]["mean"]
        assert f"{mean:.4g}" in printed
        return mean

    reported = [row.get("validation_score") for row in lines(trained / "metrics.jsonl")]
    assert len(set(reported)) == 4
    assert score(trained, "base", "--step", 0) == reported[0]
    assert score(trained, "two", "--step", 2) == reported[2]
    assert score(trained, "last") == reported[3]
    copes.export(trained, tmp_path / "export", 2)
    assert score(tmp_path / "export", "exported", "--config", trained) == reported[2]


def test_a_torn_or_damaged_file_is_completed_with_the_same_episodes(evaluate, tmp_path):
    whole = evaluate(tmp_path)
    before, path = texts(tmp_path), tmp_path / "generations" / "questions.jsonl"
    kept = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(kept[:5]) + kept[5][:40])
    assert evaluate(tmp_path, "--set", "eval.batch_size=3") == whole
    assert texts(tmp_path) == before
    path.write_bytes(b"".join([*kept[:2], b"\0\0\0\n", b'{"problem": 0}\n', *kept[4:]]))
    assert evaluate(tmp_path) == whole


def test_more_samples_extend_an_evaluation_and_fewer_need_no_more_episodes(evaluate, tmp_path):
    two = evaluate(tmp_path / "grown", "--samples", 2)
    assert evaluate(tmp_path / "grown") == evaluate(tmp_path / "whole")
    assert evaluate(tmp_path / "whole", "--samples", 2) == two
    assert texts(tmp_path / "grown") == texts(tmp_path / "whole")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("--temperature", 0.5), "temperature = 1.0, not 0.5"),
        (("--size", 4), "other problems"),
        (("--step", 1), "other weights (trained, step 3)"),
        (("--set", "agent.max_tokens=5"), "agent.max_tokens = 4, not 5"),
        (("--set", "eval.top_p=0.9"), "top_p = 1.0, not 0.9"),
        (("--set", "eval.seed=1"), "eval.seed = 1088, not 1"),
        (("--set", "dtype=bfloat16"), "was not trained in bfloat16"),
    ],
)
def test_a_changed_setting_is_refused_and_changes_nothing(evaluate, tmp_path, change, message):
    evaluate(tmp_path)
    before = contents(tmp_path)
    assert message in evaluate(tmp_path, *change, status=2)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 4}', "upgrade CoPES"), ("[", "damaged"), ("{}", "damaged")]
)
def test_a_newer_or_damaged_folder_is_refused(evaluate, tmp_path, text, message):
    (tmp_path / "eval.json").write_text(text)
    assert message in evaluate(tmp_path, status=2)


def test_mistakes_leave_no_folder(evaluate, copes_cli, tiny_model, trained, questions, tmp_path):
    out = tmp_path / "out"
    assert "add --task" in evaluate(out, subject=tiny_model(), status=2)
    assert "drop --step" in evaluate(out, "--step", 1, subject=tiny_model(), status=2)
    assert "has no step 9" in evaluate(out, "--step", 9, status=2)
    assert "cannot be nan" in evaluate(out, "--temperature", "nan", status=2)
    assert "is a run" in evaluate(trained, status=2)
    assert "another validation split" in evaluate(
        out, "--validation", "--set", "data.split_seed=1", status=2
    )
    assert not out.exists()


def test_a_broken_reward_is_not_scored(evaluate, tmp_path):
    (tmp_path / "broken.py").write_text("def reward(output):\n    return 1 / 0\n")
    reward = f"reward={tmp_path / 'broken.py'}:reward"
    assert "ZeroDivisionError" in evaluate(tmp_path / "out", "--set", reward, status=1)
    assert not (tmp_path / "out" / "generations").exists()


def test_a_moved_run_resumes_its_evaluation(evaluate, trained, tmp_path):
    first = evaluate(tmp_path / "out")
    assert evaluate(tmp_path / "out", subject=shutil.copytree(trained, tmp_path / "moved")) == first


def test_a_model_is_scored_on_several_benchmarks_at_once(copes_cli, tiny_model, tmp_path):
    for name in ("first", "second"):
        (tmp_path / f"{name}.csv").write_text(f"question,answer\nWho is {name}?,Nobody\n")
    table = copes_cli(
        *("eval", tiny_model("qwen3"), "--task", "qa", "--out", tmp_path / "out", "--samples", 2),
        *("--data", tmp_path / "first.csv", tmp_path / "second.csv"),
        *("--set", "engine=transformers", "agent.tools=", "agent.max_tokens=3"),
    )
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    assert cells[0] == ["benchmark", "problems", "samples", "Acc", "EM", "F1", "pass@2"]
    assert [row[:3] for row in cells[2:]] == [["first", "1", "2"], ["second", "1", "2"]]


@pytest.mark.ray
def test_two_replicas_give_the_episodes_that_one_does(evaluate, tmp_path):
    assert evaluate(tmp_path / "two", "--set", "replicas=2") == evaluate(tmp_path / "one")
    assert texts(tmp_path / "two") == texts(tmp_path / "one")


@pytest.mark.slow
def test_a_killed_evaluation_resumes_to_the_same_result(evaluate, trained, questions, tmp_path):
    first = subset(hashed_task.ROWS, 3, EvalSettings().seed)[0]["question"]
    stalling = tmp_path / "stalling.py"
    stalling.write_text(
        "import runpy, time\n"
        f"hashed = runpy.run_path({hashed_task.__file__!r})['reward']\n"
        "def reward(output, question):\n"
        f"    time.sleep(600 * (question != {first!r}))\n"
        "    return hashed(output, question)\n"
    )
    out, path = tmp_path / "killed", tmp_path / "killed" / "generations" / "questions.jsonl"
    arguments = ["eval", trained, "--out", out, "--data", questions, "--size", 3, "--samples", 4]
    arguments += ["--temperature", 1, "--set", "eval.batch_size=4", f"reward={stalling}:reward"]
    with subprocess.Popen([sys.executable, "-m", "copes", *map(str, arguments)]) as process:
        try:
            deadline = time.monotonic() + 120
            # The first problem's four episodes are written one by one, and the others stall.
            while not (path.exists() and path.read_bytes().count(b"\n") == 4):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            assert "in use" in evaluate(out, status=2)
        finally:
            process.send_signal(signal.SIGKILL)
    assert len(texts(out)) == 4
    assert evaluate(out) == evaluate(tmp_path / "whole")
    assert texts(out) == texts(tmp_path / "whole")
