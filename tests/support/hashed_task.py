"""A task on which a tiny random model's members get differing, repeatable rewards."""

import hashlib
import json

import copes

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
