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
"A docstring."
from __future__ import annotations
{imports}
BONUS, TABLE = 1, dict(a=10)
TABLE["b"] = 20

class Scale:
    factor = 2

def reward(output: Missing):
    return TABLE[output] * Scale.factor + BONUS

reward.repeatable = True

def main():
    train("auto", "run", reward=reward)

{call}
open(__file__ + ".ran", "w")
BONUS = 5
"""


@pytest.mark.parametrize(
    ("imports", "call"),
    [
        ("import copes", "copes.train('auto', 'run', reward=reward)"),
        ("import copes.tools", "result = copes.train('auto', 'run', reward=reward)"),
        ("import copes as c", "c.evaluate('model')\nc.train()\nprint(c.export('run', 'model'))"),
        ("from copes import train", "main()"),
    ],
)
def test_a_script_without_a_main_guard_is_run_up_to_its_first_call(tmp_path, imports, call):
    (path := tmp_path / "script.py").write_text(SCRIPT.format(imports=imports, call=call))
    reward = load_function(f"{path}:reward")
    assert [reward(letter) for letter in "ab"] == [21, 41] and reward.repeatable
    assert load_function(f"{path}:main").__globals__ is reward.__globals__
    assert not (tmp_path / "script.py.ran").exists()


def test_a_file_that_trains_only_as_a_program_is_imported_whole(tmp_path):
    text = "import copes\nfound = []\nlist(map(found.append, [1]))\nreward = found.pop\n"
    (path := tmp_path / "task.py").write_text(
        f"{text}if __name__ == '__main__':\n    copes.train()"
    )
    assert load_function(f"{path}:reward")() == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("os.remove(__file__)\ncopes.train()", "line 3"),
        ("table = {}\ntable.update(a=1)\ncopes.train()", "line 4"),
        ("bonus = 0\nfor bonus in 1, 2:\n    copes.train()", "line 4"),
        ("bonus = 1\ncopes.train()\nbonus = 2\ncopes.train()", "line 5"),
        ("options = sys.exit(2)\ncopes.train()", "exits"),
        ("getattr(copes, 'train')(out='run')", "calls copes.train"),
    ],
)
def test_any_other_script_is_refused_with_the_fix(tmp_path, text, message):
    (path := tmp_path / "script.py").write_text(f"import copes, os, sys\nreward = len\n{text}")
    with pytest.raises(UserError, match=f'{message}.* under `if __name__ == "__main__":`'):
        load_function(f"{path}:reward")
    assert path.exists()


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
