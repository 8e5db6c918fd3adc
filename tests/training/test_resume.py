import os
import shutil
import subprocess
import sys

import pytest

from copes import UserError
from copes.runs.folder import Run
from copes.runs.storage import locked
from copes.utils import progress
from copes.workers import history
from tests.support import hashed_task
from tests.support.full_disk import files_limited_to
from tests.support.hashed_task import ROWS, contents, final_checksum, lines, train
from tests.support.tiny_models import build


@pytest.fixture(scope="module")
def model(tiny_model):
    return tiny_model()


@pytest.fixture(scope="module")
def unbroken(model, tmp_path_factory):
    return train(model, tmp_path_factory.mktemp("unbroken") / "run").folder


@pytest.fixture
def run(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "run")


def counted(calls, interrupt_at=None):
    # What a reward changes itself is no part of its digest, so all these count as the same code.
    interruptions = [interrupt_at]

    def reward(output, question):
        calls.append(question)
        if len(calls) in interruptions:
            interruptions.clear()
            raise KeyboardInterrupt
        return hashed_task.reward(output, question)

    return reward


def test_raising_steps_gives_the_ledger_of_an_unbroken_run(model, unbroken, tmp_path):
    for steps in (0, 1, 3):
        assert train(model, tmp_path, {"steps": steps}).steps == steps
    assert (tmp_path / "ledger.jsonl").read_bytes() == (unbroken / "ledger.jsonl").read_bytes()
    assert [row["step"] for row in lines(tmp_path / "metrics.jsonl")] == [0, 1, 2, 3]


def test_an_interruption_costs_only_the_episodes_in_flight(model, unbroken, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        # Validation, the first step, and two and a half members of the second.
        train(model, tmp_path, reward=counted([], interrupt_at=4 + 8 + 5))
    calls, kept = [], len(Run.open(tmp_path).journal(2).episodes)
    train(model, tmp_path, reward=counted(calls))
    assert len(calls) == 8 - kept + 4 + 8 + 4
    assert final_checksum(tmp_path) == final_checksum(unbroken)
    assert lines(tmp_path / "metrics.jsonl")[2]["episodes"] == 8


def test_an_interrupted_validation_is_made_up_for(model, unbroken, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(model, tmp_path, reward=counted([], interrupt_at=4 + 8 + 8 + 1))
    train(model, tmp_path)
    for key in ("validation_score", "reward_mean", "tokens"):
        found, expected = (lines(run / "metrics.jsonl")[2][key] for run in (tmp_path, unbroken))
        assert found == expected


def test_a_run_that_is_ended_early_is_validated_at_its_end(model, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(model, tmp_path, reward=counted([], interrupt_at=4 + 8 + 1))
    train(model, tmp_path, {"steps": 1})
    assert ["validation_score" in row for row in lines(tmp_path / "metrics.jsonl")] == [True, True]


def test_a_finished_run_is_left_as_it_is(model, run):
    before = contents(run)
    assert train(model, run).steps == 3
    assert contents(run) == before


@pytest.mark.parametrize("lost", [5, 200])
def test_a_torn_ledger_ends_as_an_unbroken_one(model, run, lost):
    whole = (run / "ledger.jsonl").read_bytes()
    (run / "ledger.jsonl").write_bytes(whole[:-lost])
    train(model, run)
    assert (run / "ledger.jsonl").read_bytes() == whole
    assert [row["step"] for row in lines(run / "metrics.jsonl")] == [0, 1, 2, 3]


def test_lost_metrics_are_rebuilt_from_the_ledger(model, run):
    rewards = [row["reward_mean"] for row in lines(run / "metrics.jsonl")]
    (run / "metrics.jsonl").unlink()
    train(model, run)
    assert [row["reward_mean"] for row in lines(run / "metrics.jsonl")][1:] == rewards[1:]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"strategy.seed": 1}, "began with strategy.seed = 33, not 1"),
        ({"strategy.rank": 1}, "began with strategy.rank = null, not 1"),
        ({"agent.system": "Hello."}, "began with agent.system"),
        ({"data.split_seed": 1}, "other problems"),
    ],
)
def test_changed_settings_are_refused_and_harm_nothing(model, run, overrides, message):
    before = contents(run)
    with pytest.raises(UserError, match=message):
        train(model, run, {"steps": 4, **overrides})
    assert contents(run) == before


def test_changed_data_is_refused(model, run):
    with pytest.raises(UserError, match="other problems"):
        train(model, run, rows=[*ROWS[:-1], {"question": "Another?"}])


def test_the_base_may_move_but_not_change(model, run, tmp_path):
    with pytest.raises(UserError, match="another base model"):
        train(build("gpt2", tmp_path / "other", seed=1), run, {"steps": 4})
    assert train(shutil.copytree(model, tmp_path / "moved"), run, {"steps": 4}).steps == 4


def test_a_folder_with_files_of_ours_but_no_ledger_is_not_written_over(model, run):
    (run / "ledger.jsonl").unlink()
    before = contents(run)
    with pytest.raises(UserError, match=r"but no ledger\.jsonl"):
        train(model, run)
    assert contents(run) == before


def test_a_second_process_is_refused(model, run):
    holding = "import sys, pathlib, copes.runs.storage as lock\n"
    holding += "with lock.locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    command = [sys.executable, "-c", holding, run]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(UserError, match=f"in use by process {holder.pid}"):
            train(model, run, {"steps": 4})
        holder.kill()
    assert train(model, run, {"steps": 4}).steps == 4
    with locked(run), pytest.raises(UserError, match=f"in use by process {os.getpid()} "):
        train(model, run)


def test_a_forked_child_does_not_keep_a_killed_trainers_lock(tmp_path):
    holding = """
import os, pathlib, sys
from copes.runs.storage import locked
with locked(pathlib.Path(sys.argv[1])):
    if os.fork() == 0:
        print(flush=True)
    sys.stdin.read()
    os._exit(0)
"""
    command = [sys.executable, "-c", holding, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(UserError, match=f"in use by process {holder.pid} "), locked(tmp_path):
            pass
        holder.kill()
        holder.wait()
        with locked(tmp_path):  # The child lives until its input is closed.
            assert str(os.getpid()) in (tmp_path / ".lock").read_text()


def test_a_full_disk_stops_the_run_and_loses_nothing(model, unbroken, tmp_path):
    with files_limited_to(100_000), pytest.raises(UserError, match=r"cannot write .*safetensors"):
        train(model, tmp_path, {"snapshots.every": 2})
    assert not list((tmp_path / "snapshots").iterdir())
    train(model, tmp_path, {"snapshots.every": 2})
    assert final_checksum(tmp_path) == final_checksum(unbroken)


def test_snapshots_are_pruned_and_a_damaged_one_is_passed_over(model, unbroken, tmp_path):
    train(model, tmp_path, {"steps": 2, "snapshots.every": 1})
    last = tmp_path / "snapshots" / "step-000002.safetensors"
    last.write_bytes(last.read_bytes()[:-4] + b"\1\2\3\4")
    train(model, tmp_path, {"snapshots.every": 1})
    assert final_checksum(tmp_path) == final_checksum(unbroken)
    assert sorted(path.stem for path in last.parent.iterdir()) == ["step-000002", "step-000003"]


def test_a_snapshot_replays_nothing_and_a_long_replay_shows_progress(
    model, tmp_path, monkeypatch, copes_cli, capsys
):
    with monkeypatch.context() as patch:
        patch.setattr(history, "replay_tensor", None)
        train(model, tmp_path / "live", {"steps": 1, "snapshots.every": 1})
    assert Run.open(tmp_path / "live").snapshots.latest(1) == 1
    train(model, tmp_path / "run", {"steps": 2})
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", -1)
    copes_cli("export", tmp_path / "run", tmp_path / "out")
    train(model, tmp_path / "run")
    shown = capsys.readouterr().err
    assert "replaying the weights of step 2: " in shown
    assert "replaying the ledger's steps: 1 of 2" in shown
