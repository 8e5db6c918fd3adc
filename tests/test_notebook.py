"""The GPU quickstart's notebook, with a tiny model on the CPU."""

import json
import re
import shlex
import tomllib
from pathlib import Path

from copes.runs.folder import Run
from copes.weights.checkpoint import Checkpoint
from tests.support import hashed_task

ROOT = Path(__file__).parents[1]
CELLS = json.loads((ROOT / "examples" / "gpu_quickstart.ipynb").read_text())["cells"]
CODE = "\n".join("".join(cell["source"]) for cell in CELLS if cell["cell_type"] == "code")


def test_it_installs_extras_that_exist():
    (named,) = re.findall(r"^%pip install .*\[(.+)\]", CODE, re.MULTILINE)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert {"vllm", "data"} <= set(named.split(",")) <= project["optional-dependencies"].keys()


def test_its_commands_train_report_and_export(
    copes_cli, tiny_model, questions, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    settings = [f"model={tiny_model('qwen3')}", "engine=transformers", "strategy.fork_gap="]
    settings += [f"data.train={questions}", f"reward={hashed_task.__file__}:reward", "steps=1"]
    settings += ["data.validation_size=2", "agent.max_tokens=2", "logging.tensorboard=false"]
    doctor, *commands = re.findall(r"^!\{COPES\} (.+)", CODE, re.MULTILINE)
    assert doctor == "doctor"
    for command in commands:
        copes_cli(*shlex.split(command.format(SETTINGS=shlex.join(["--set", *settings]))))
    ledger = Run.open(Path("runs/gpu")).ledger
    assert ledger.header.adapter["lora_rank"] == 1
    assert ledger.checksums[0] != ledger.checksums[1]
    assert Path("report.html").is_file()
    assert Checkpoint.open("gpu-model").config["model_type"] == "qwen3"
