import json
import sys

import pytest

from copes.cli.main import main
from tests.support import hashed_task


@pytest.fixture
def copes_cli(capsys):
    """Runs a command in this process; gives its standard output, or its one-line error."""

    def run(*arguments, status=0):
        capsys.readouterr()
        found = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        sys.stderr.write(err)
        assert found == status
        return out if status == 0 else err.splitlines()[-1]

    return run


@pytest.fixture(scope="session")
def questions(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "questions.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in hashed_task.ROWS))
    return path


@pytest.fixture(scope="session")
def trained(tiny_model, questions, tmp_path_factory):
    """A finished run of three steps, which tests must not change."""
    folder = tmp_path_factory.mktemp("runs") / "trained"
    reward = f"{hashed_task.__file__}:reward"
    return hashed_task.train(tiny_model(), folder, reward=reward, rows=questions).folder
