"""A task on which a tiny random model's members get differing, repeatable rewards."""

import hashlib
import json

import copes
from copes.runs.folder import Run

ROWS = [{"question": f"Question number {number}?"} for number in range(24)]


def reward(output, question):
    return hashlib.sha256((question + output).encode()).digest()[0] / 255


def settings(model):
    return {
        "model": str(model),
        "engine": "transformers",
        "steps": 3,
        "batch_size": 2,
        "validate_every": 2,
        "data.validation_size": 4,
        "strategy.population": 4,
        "strategy.subspaces": 2,
        "strategy.sigma": 0.02,
        "strategy.alpha": 0.02,
        "agent.max_tokens": 4,
        "logging.tensorboard": False,
    }


def train(model, out, overrides=None, reward=reward, rows=ROWS):
    return copes.train(settings(model), out, reward=reward, data=rows, **(overrides or {}))


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def final_checksum(folder):
    return lines(folder / "ledger.jsonl")[-1]["checksum"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def check_stored_run(folder, out, number, checksum):
    """Check that a fixture's run of two steps has this format and checksum, and that it goes on."""
    ledger, before = Run.open(folder).ledger, (folder / "ledger.jsonl").read_bytes()
    assert (ledger.header.format, ledger.checksums[2]) == (number, checksum)
    assert copes.export(folder, out) == 2  # An export checks the checksum.
    assert copes.train(folder / "config.toml", folder, steps=3).steps == 3
    assert (folder / "ledger.jsonl").read_bytes().startswith(before)
