"""Runs that format 3 wrote. They must open in every later release: never write them again."""

import shutil
from pathlib import Path

import pytest

import copes
from copes.runs.folder import Run

CHECKSUMS = {
    "auto": "d3e12744b8e20541097419616af76bc3",  # An adapter at forks, with agent.stop.
    "continued": "0933d71ab454fbe751e91fc3fdaf027e",  # It continues the adapter in `lora`.
    "prompts": "c76329d3432830ddc146bed7b3cafb48",  # Its rows need the reading of format 3.
    "typed": "f2d9fef6ad5bbb8f21fc652d98155b37",  # An agent that asks for a JSON schema.
}


@pytest.fixture
def runs(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures", tmp_path / "copy") / "format-3"


@pytest.mark.parametrize("name", CHECKSUMS)
def test_a_run_replays_to_its_recorded_checksum_and_goes_on(runs, tmp_path, name):
    folder = runs / name
    ledger, before = Run.open(folder).ledger, (folder / "ledger.jsonl").read_bytes()
    assert (ledger.header.format, ledger.checksums[2]) == (3, CHECKSUMS[name])
    assert copes.export(folder, tmp_path / "out") == 2  # An export checks the checksum.
    assert copes.train(folder / "config.toml", folder, steps=3).steps == 3
    assert (folder / "ledger.jsonl").read_bytes().startswith(before)


def test_the_adapter_is_exported_with_the_bits_that_it_had(runs, tmp_path):
    copes.export(runs / "auto", tmp_path / "out", adapter=True)
    name = "adapter_model.safetensors"
    assert (tmp_path / "out" / name).read_bytes() == (runs / "lora" / name).read_bytes()
