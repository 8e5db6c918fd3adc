"""The manual's Python and commands, run as they are written but on a tiny model."""

import doctest
import gzip
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest

import copes
import copes.tools
from copes.cli.main import group
from copes.config.loading import load_config, parse_overrides
from copes.runs.folder import Run
from copes.training import api
from examples.routing.prepare import write_task

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SMALL = (
    *("engine=transformers", "steps=1", "batch_size=2", "data.validation_size=2"),
    *("strategy.population=8", "strategy.group_size=", "grpo.group=2", "grpo.mini_batch=2"),
    *("agent.prompt={question}", "agent.max_tokens=32", "logging.tensorboard=false"),
)
# For commands, whose runs are then evaluated and may name a hub data set.
SHORT = ("data.train=builtin:arithmetic", "agent.max_tokens=2", "eval.size=2", "eval.samples=2")


def blocks(language, *names):
    text = "".join(PAGES[name].read_text() for name in names)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def commands(*names):
    lines = re.findall(r"^ *copes (.+?)(?: [&|<>].*)?$", "".join(blocks("sh", *names)), re.M)
    assert lines
    return [shlex.split(line, comments=True) for line in lines]


def parse(name, *arguments):
    command = group.get_command(click.Context(group), name)
    assert command, name
    return command.make_context(name, list(arguments)).params


@pytest.fixture
def small(tiny_model, tmp_path, monkeypatch):
    """Works in an empty folder, and shrinks what Python trains once its config has passed."""
    settings = [f"model={tiny_model()}", *SMALL]

    def load_small(source, overrides):
        return load_config(
            load_config(source, overrides).model_dump(mode="json", exclude_none=True),
            parse_overrides(settings),
        )

    monkeypatch.setattr(api, "load_config", load_small)
    monkeypatch.chdir(tmp_path)
    for name in ("examples", "tests"):
        Path(name).symlink_to(ROOT / name)
    return settings


def test_every_command_parses():
    for words in commands(*PAGES):
        parse(*words)


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ["tutorial"],
        ["README", "runs", "export", "evaluation"],
        ["configuration"],
        ["models"],
        ["paper"],
        ["tools"],
    ],
    ids=" ".join,
)
def test_the_commands_of_pages_run_in_their_order(names, small, copes_cli):
    Path("mine.toml").write_text(blocks("toml", "configuration")[0])
    Path("test.jsonl").write_text('{"question": "What is 2 + 2?", "answer": "4"}\n')
    requests = [(f"Request {number}.", f"tool_{number % 2}") for number in range(12)]
    write_task(
        Path("routing"),
        [requests[:8], requests[8:10], requests[10:]],
        examples=4 * (names == ["tutorial"]),
    )
    Path("corpus.jsonl.gz").write_bytes(gzip.compress(blocks("json", "tools")[0].encode()))
    for words in commands(*names):
        if words[0] == "export":  # Two pages export to one folder.
            subprocess.run(["rm", "-rf", words[2]], check=True)
        if words[0] != "doctor":  # It imports every extra, and has tests of its own.
            keys = ["agent.max_tokens=12", *SHORT[2:]] if names == ["tutorial"] else SHORT
            copes_cli(*words, *["--set", *small, *keys] * (words[0] == "train"))
        if "--out" in words:
            assert Path(words[words.index("--out") + 1]).exists()


@pytest.mark.parametrize("name", ["data", "rewards"])
def test_a_console_example_prints_what_its_page_shows(name, tmp_path):
    (block,) = blocks("console", name)
    lines = block.splitlines()
    script = "\n".join(line[2:] for line in lines if line.startswith("$ "))
    printed = subprocess.check_output(
        ["bash", "-ec", f'copes() {{ "$PYTHON" -m copes "$@"; }}\n{script}'],
        cwd=tmp_path,
        env=os.environ | {"PYTHON": sys.executable},
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert printed.splitlines() == [line for line in lines if not line.startswith("$ ")]


def run_python(name):
    names = {"__name__": "__main__", "copes": copes}
    for block in blocks("python", name):
        exec(block, names)
    return names


def test_no_page_has_python_that_is_not_run_below():
    pages = {"README", "examples", "evaluation", "own-tasks", "rewards", "tools"}
    assert {name for name in PAGES if blocks("python", name)} == pages


def test_the_rewards_and_the_judges_table_work_as_written():
    group = [[{"role": "assistant", "content": text}] for text in ("Yes.", "Yes, it is.")]
    names = run_python("rewards")
    assert names["shortest"](group) == [1, 0]
    assert names["reward"]("4", "4", True) == {"reward": 1.1, "score": 1}
    config = load_config(tomllib.loads(blocks("toml", "rewards")[0]), {"model": "any"})
    assert config.task == "custom" and config.judge.rubric


def test_pandas_counts_a_validations_wrong_episodes(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := Path("runs/routing/trajectories")).mkdir(parents=True)
    shutil.copy(
        trained / "trajectories/000003-validation.jsonl", folder / "000024-validation.jsonl"
    )
    scores = Run.open(trained).metrics.rows[3]["validation"]["scores"]
    assert run_python("evaluation")["wrong_by_gold"].sum() == sum(score < 1 for score in scores)


def test_the_python_of_the_readme_trains_and_exports(small):
    reward = run_python("README")["reward"]
    assert reward("7", "7") > reward("It is 7.", "7") > 0 > reward("17", "7")
    checksums = Run.open(Path("runs/sums")).ledger.checksums
    assert checksums[1] != checksums[0]
    assert Path("sums-model/model.safetensors").is_file()


def test_the_python_of_the_examples_guide_trains_and_exports(small):
    small.remove("steps=1")
    run_python("examples")
    assert Run.open(Path("runs/amounts")).ledger.has_learned_examples
    assert Path("amounts-adapter/adapter_model.safetensors").is_file()


def test_the_python_of_the_guides_to_tasks_and_tools_runs(small):
    assert run_python("own-tasks")["played"].tool_calls == {"go": 1}
    names = run_python("tools")
    assert names["result"].output == "42"
    small.append("agent.max_tokens=")
    turns = [f"<count> {json.dumps({'word': 'pear', 'letter': 'r'})} </count>"]
    row = {"question": "Count.", "answer": "1"}
    played = copes.play(turns, row, "quickstart", tools=[names["count"]])
    assert played.tool_calls == {"count": 1}


def test_the_examples_in_docstrings_run(small):
    classes = [copes.CoPES, copes.Weights, copes.tools.PythonSandbox]
    for public in [*classes, copes.play, copes.train, copes.export, copes.evaluate]:
        name = public.__name__
        example = doctest.DocTestParser().get_doctest(public.__doc__, {name: public}, name, None, 0)
        failed, attempted = doctest.DocTestRunner().run(example)
        assert attempted and not failed, name


@pytest.mark.parametrize("name", ["math", "math-best", "ablations", "qa", "qa-best", "memory"])
def test_an_experiment_of_the_paper_is_made_of_valid_commands(name, tmp_path):
    assert f"`{name}`" in PAGES["paper"].read_text()
    script = f'copes() {{ echo "$*" >>log; }}; source "$0" {name} search.index=wiki'
    subprocess.run(["bash", "-c", script, ROOT / "scripts" / "paper.sh"], cwd=tmp_path, check=True)
    written = set()
    for words in map(str.split, (tmp_path / "log").read_text().splitlines()):
        given = parse(*words)
        if given.get("source"):
            config = load_config(given["source"], parse_overrides(given["assignments"]))
            assert config.search.index == "wiki"
        else:
            assert {word for word in words[1:-2] if word.startswith("runs/")} <= written
        written.add(str(given["out"]))
    assert len(written) >= 3
