"""`copes.train` raises a reward. A wrong sign, or rewards given to the wrong members, fails it."""

import pytest

import copes
from copes.runs.folder import Run

ROWS = [{"question": f"Say {n}."} for n in range(48)]
MEMBERS = {
    "dense": {"batch_size": 2},
    "dense groups": {"batch_size": 4, "strategy.group_size": 16},
    "low-rank": {"batch_size": 4, "strategy.group_size": 16, "strategy.rank": 1},
    "base reads": {"batch_size": 2, "strategy.rank": 2, "strategy.perturb_prompt": False},
    "forks": {"batch_size": 2, "strategy.rank": 1, "strategy.fork_gap": 3},
}


def letters(output):
    return sum(each.isascii() and each.isalpha() for each in output) / 4


@pytest.mark.parametrize("members", MEMBERS)
def test_training_raises_the_validation_score(tiny_model, tmp_path, members):
    settings = {
        "engine": "transformers",
        "steps": 10,
        "validate_every": 10,
        "data.validation_size": 16,
        "agent.max_tokens": 4,
        "strategy.population": 32,
        "strategy.subspaces": 2,
        "strategy.sigma": 0.02,
        "strategy.alpha": 0.03,
        "logging.tensorboard": False,
    }
    model = str(tiny_model("gpt2"))
    copes.train(model=model, data=ROWS, reward=letters, out=tmp_path, **settings | MEMBERS[members])
    rows = Run.open(tmp_path).metrics.rows
    assert rows[-1]["validation_score"] > rows[0]["validation_score"] + 0.3
