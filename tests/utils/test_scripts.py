"""Functions that a run's config names in the script that trained it."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from copes.errors import UserError
from copes.runs.folder import Run
from copes.utils.user_code import load_function

SCRIPT = """
from __future__ import annotations
import argparse, json, os
from pathlib import Path
{imports}
Path(__file__).with_name("ran").touch()
options = argparse.ArgumentParser().parse_args(["--unknown"])
os.environ["COPES_TEST_SET_UP"] = "yes"
BONUS, TABLE, LATE = 1, dict(a=10), []
for letter in "bc":
    TABLE[letter] = 20
TABLE.update(d=30)

def fill():
    LATE.append(300)

fill()

class Scale:
    factor = 2

def helper(output):
    return TABLE[output] * Scale.factor + sum(LATE)

def reward(output: Missing):
    options = BONUS  # A local name, which needs no parsing of arguments.
    return helper(output) + options

reward.repeatable = True

def main():
    train("auto", "run", reward=reward)

{call}
BONUS = 5
"""


@pytest.mark.parametrize(
    ("imports", "call"),
    [
        ("import copes", "copes.train('auto', 'run', reward=reward)"),
        ("import copes.tools", "result = copes.train('auto', 'run', reward=reward)"),
        (
            "import copes as c",
            "for seed in 1, 2:\n    print(c.train('auto', 'run', reward=reward))",
        ),
        ("from copes import train", "main()"),
    ],
)
def test_only_what_the_function_needs_is_run(tmp_path, imports, call, monkeypatch):
    monkeypatch.setenv("COPES_TEST_SET_UP", "no")
    (path := tmp_path / "script.py").write_text(SCRIPT.format(imports=imports, call=call))
    reward = load_function(f"{path}:reward")
    assert [reward(letter) for letter in "abd"] == [321, 341, 361]
    assert reward.repeatable and reward.__globals__["os"].environ["COPES_TEST_SET_UP"] == "yes"
    assert load_function(f"{path}:helper").__globals__ is reward.__globals__
    assert reward("a") == 321
    assert not (tmp_path / "ran").exists()


def test_a_file_that_trains_only_as_a_program_is_imported_whole(tmp_path):
    text = "import copes\nfound = []\nlist(map(found.append, [1]))\nreward = found.pop\n"
    (path := tmp_path / "task.py").write_text(
        f"{text}if __name__ == '__main__':\n    copes.train()"
    )
    assert load_function(f"{path}:reward")() == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "for n in 1, 2:\n    def reward(): pass\n    copes.train(reward=reward)",
            "line 2, which trains",
        ),
        ("def reward(): pass\ngetattr(copes, 'train')(out='run')", "put that call under"),
    ],
)
def test_what_cannot_be_loaded_without_training_is_refused(tmp_path, text, message):
    (path := tmp_path / "script.py").write_text(f"import copes\n{text}")
    with pytest.raises(UserError, match=message):
        load_function(f"{path}:reward")


@pytest.mark.slow
def test_the_readmes_example_is_evaluated_and_not_run_again(
    tiny_model, tmp_path, copes_cli, monkeypatch
):
    readme = (Path(__file__).parents[2] / "README.md").read_text()
    script = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    script = re.sub(r"HuggingFaceTB/[\w-]+", str(tiny_model("llama")), script)
    (tmp_path / "sums.py").write_text(
        script.replace("steps=12", "steps=1, engine='transformers', context_length=512")
    )
    monkeypatch.chdir(tmp_path)
    subprocess.run([sys.executable, "sums.py"], check=True)
    Path("sums-model").rename("kept")
    Path("test.jsonl").write_text('{"question": "What is 2 + 2?", "answer": "4"}\n')
    ledger = Path("runs/sums/ledger.jsonl").read_bytes()

    table = copes_cli("eval", "runs/sums", "--data", "test.jsonl", "--samples", 2, "--out", "a")
    assert "score" in table and "pass@" not in table  # Its reward never reaches 1.
    score = Run.open(Path("runs/sums")).metrics.rows[-1]["validation_score"]
    found = json.loads(copes_cli("eval", "runs/sums", "--validation", "--json", "--out", "b"))
    assert found["validation"]["score"]["mean"] == pytest.approx(score)
    copes_cli("eval", "kept", "--config", "runs/sums", "--validation", "--out", "c")
    assert Path("runs/sums/ledger.jsonl").read_bytes() == ledger
    assert not Path("sums-model").exists()

    Path("runs/sums/held-out.json").write_text("")
    assert "held-out.json is damaged" in copes_cli(
        "eval", "runs/sums", "--validation", "--out", "d", status=2
    )
