"""A run folder that format 1 wrote. It must open in every later release: never write it again."""

import shutil
from pathlib import Path

import pytest

import copes
from copes.runs.folder import Run
from copes.weights.tensor_file import read_safetensors

CHECKSUM = "5976762a12764003ffa47c5d4248f691"


@pytest.fixture
def run(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures" / "format-1"
    return shutil.copytree(fixture, tmp_path / "copy") / "run"


@pytest.mark.parametrize("start", [0, 2], ids=["from the base", "from its snapshot"])
def test_it_replays_to_its_recorded_checksum(run, tmp_path, start):
    if start == 0:
        shutil.rmtree(run / "snapshots")
    history = Run.open(run).history(3)
    assert (history.snapshot_step, history.checksum) == (start, CHECKSUM)
    assert copes.export(run, tmp_path / "out", "best") == 3
    exported = dict(read_safetensors(tmp_path / "out" / "model.safetensors"))
    assert copes.Weights(exported).checksum() == CHECKSUM


def test_it_resumes(run):
    before = (run / "ledger.jsonl").read_bytes()
    assert copes.train(run / "config.toml", run, steps=4).steps == 4
    assert (run / "ledger.jsonl").read_bytes().startswith(before)
