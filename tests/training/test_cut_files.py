"""What a crash, a loss of power or a change of sigma must not cost a run."""

import shutil

import pytest

import copes
from copes.errors import UserError
from copes.runs.folder import Run
from copes.runs.metrics import Metrics
from copes.training.feedback.rule import Feedback
from tests.support import hashed_task
from tests.training.test_auto import ROWS, letters

AUTO = {"strategy.population": 4, "strategy.group_size": 2, "batch_size": 4, "validate_every": 1}
AUTO |= {"engine": "transformers", "agent.max_tokens": 2, "data.validation_size": 2, "steps": 3}
AUTO |= {"logging.tensorboard": False, "reward": f"{hashed_task.__file__}:reward"}
# Token feedback reads on from cached prompts, whose last bits depend on the batch that made them.
AUTO |= {"speed.prefix_cache": False}
FILES = ["config.toml", "ledger.jsonl", "metrics.jsonl", "episodes.jsonl", "validation.jsonl"]
FILES += ["agent.json"]


@pytest.fixture(scope="module")
def runs(tiny_model, questions, tmp_path_factory):
    """A whole run, and the same one stopped when its last step's episodes had all been kept."""
    folder, keys = tmp_path_factory.mktemp("cut"), AUTO | {"model": tiny_model(), "data": questions}
    copes.train("auto", folder / "whole", **keys)
    copes.train("auto", folder / "stopped", **keys | {"steps": 2})
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Feedback, "update", lambda *_: 1 / 0)
        copes.train("auto", folder / "stopped", **keys)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_at_any_line_gives_the_same_bits_or_is_named(runs, tmp_path, name):
    lines = (runs / "stopped" / name).read_bytes().splitlines(keepends=True)
    for count in range(len(lines)):
        run = shutil.copytree(runs / "stopped", tmp_path / str(count))
        (run / name).write_bytes(b"".join(lines[:count]))
        try:
            copes.train(run / "config.toml", run)
        except UserError as error:
            assert str(run / name) in str(error)
            assert name == "config.toml" or (name, count) == ("ledger.jsonl", 0)
        else:
            assert Run.open(run).ledger.checksums == Run.open(runs / "whole").ledger.checksums


@pytest.mark.parametrize(
    "keys",
    [{}, {"strategy.sigma": "auto", "strategy.alpha": "auto"}, {"method": "grpo", "grpo.group": 2}],
)
def test_a_row_that_a_crash_lost_comes_back_with_its_sizes(tiny_model, tmp_path, monkeypatch, keys):
    whole = Run.open(hashed_task.train(tiny_model(), tmp_path / "whole", keys).folder)
    write = Metrics.write
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            Metrics, "write", lambda self, row: write(self, row) if row["step"] < 1 else 1 / 0
        )
        hashed_task.train(tiny_model(), tmp_path / "run", keys)
    row = Run.open(hashed_task.train(tiny_model(), tmp_path / "run", keys).folder).metrics.rows[1]
    own = ["grpo"] if "method" in keys else ["sigma", "alpha", "distance", "informative"]
    assert [row[key] for key in own] == [whole.metrics.rows[1][key] for key in own]


@pytest.mark.parametrize("max_distance", ["auto", 1.0])
def test_a_lower_sigma_does_not_pull_the_run_back_to_the_base(tiny_model, tmp_path, max_distance):
    keys = {"model": tiny_model(), "engine": "transformers", "agent.max_tokens": 4, "batch_size": 4}
    keys |= {"strategy.population": 128, "strategy.max_distance": max_distance}
    keys |= {"adapter.rank": "auto" if max_distance == "auto" else 0, "feedback.enabled": False}

    def last_row(**more):
        copes.train("auto", tmp_path, data=ROWS, reward=letters, **keys, **more)
        return Run.open(tmp_path).metrics.rows[-1]

    before = last_row(steps=8)
    after = last_row(steps=10, strategy={"sigma": before["sigma"] / 10})
    assert after["distance"] > 0.75 * before["distance"]
    assert after["validation_score"] > before["validation_score"] - 0.1
