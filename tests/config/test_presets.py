import itertools
import json
from dataclasses import replace
from pathlib import Path

import pytest

import copes
from copes.cli.main import main
from copes.config.loading import load_config
from copes.rewards.math import MathTask
from copes.rewards.qa import QATask
from copes.runs.folder import Run
from copes.tools.search.indexes import build_index
from tests.support.hashed_task import lines

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
TRAINING = {"math": "math/math500_test.jsonl", "qa": "qa/hotpotqa_arpo.jsonl"}
BENCHMARKS = {
    "math": {
        "aime24": "math/aime24_test.jsonl",
        "aime25": "math/aime25_test.jsonl",
        "gsm8k": "math/gsm8k_test.jsonl",
        "math500": "math/math500_test.jsonl",
        "math_test": "math/math_test.jsonl",
    },
    "qa": {
        "2wiki": "qa/2wiki.jsonl",
        "hotpotqa": "qa/hotpotqa.json",
        "musique": "qa/musique.jsonl",
    },
}
ES, GRPO = {"strategy.subspaces": 1}, {"method": "grpo"}
METHODS = {
    "copes": {},
    "es": ES,
    "es-2alpha": ES | {"strategy.alpha": 1e-3},
    "grpo": GRPO,
    "lora-grpo": GRPO | {"grpo.lora": True},
}
CHANGES = {f"{task}-{name}": change for task in TRAINING for name, change in METHODS.items()} | {
    "math-k2": {"strategy.subspaces": 2},
    "math-k8": {"strategy.subspaces": 8},
    "math-independent": {"strategy.standardize": "independent"},
    "math-es-2sigma": ES | {"strategy.sigma": 2e-3},
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Gives the path of a public data set, or of a made-up one where those are absent."""
    made_up = tmp_path_factory.mktemp("data") / "made_up.jsonl"
    rows = [{"question": f"What is {n} + {n}?", "answer": str(2 * n)} for n in range(40)]
    made_up.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return lambda name: SHARED / name if SHARED.is_dir() else made_up


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    folder = tmp_path_factory.mktemp("search")
    (folder / "corpus.jsonl").write_text('{"id": "0", "contents": "\\"Four\\"\\nIt is 2 + 2."}\n')
    build_index(folder / "corpus.jsonl", folder / "index")
    return folder / "index"


@pytest.fixture
def small(tiny_model):
    return [f"model={tiny_model()}", "engine=transformers", "agent.max_tokens=2", "dtype=float32"]


@pytest.fixture
def rewards_differ(monkeypatch):
    """Equal rewards make no update, and a short run may have no others. So each gets a bonus."""
    bonuses = itertools.count(0, 0.01)
    for task in (MathTask, QATask):

        def grade_apart(*given, grade=task.grade, **named):
            found = grade(*given, **named)
            return replace(found, reward=found.reward + next(bonuses))

        monkeypatch.setattr(task, "grade", grade_apart)


def has_moved(run):
    checksums = Run.open(run).ledger.checksums
    return checksums[1] != checksums[0]


def test_each_preset_differs_from_its_tasks_copes_only_as_its_name_says():
    for name, change in CHANGES.items():
        assert load_config(name) == load_config(f"{name.partition('-')[0]}-copes", change)


@pytest.mark.parametrize(("task", "steps", "searches"), [("math", 16, 3), ("qa", 48, 5)])
def test_the_settings_are_the_papers(task, steps, searches):
    config = load_config(f"{task}-copes")
    assert (config.task, config.steps, config.batch_size) == (task, steps, 64)
    assert (config.context_length, config.validate_every) == (128 * 1024, 8)
    assert (config.data.validation_size, config.data.split_seed) == (750, 1088)
    assert set(config.agent.tools) == {"search", "python"}
    assert config.agent.call_limits == {"search": searches, "python": 5}
    strategy = config.strategy
    assert (strategy.population, strategy.subspaces, strategy.seed) == (40, 4, 33)
    assert (strategy.sigma, strategy.alpha) == (1e-3, 5e-4)
    assert not config.speed.cut_loops
    assert config.eval.size == {"math": None, "qa": 5000}[task]
    rates = [load_config(f"{task}-{name}").grpo.learning_rate for name in ("grpo", "lora-grpo")]
    assert rates == [1e-6, 5e-6]


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * ("grpo" in n)) for n in [*CHANGES, "quickstart"]],
)
def test_each_preset_trains(name, small, index, data, tmp_path, rewards_differ):
    config = load_config(name)
    if config.method == "grpo":
        pytest.importorskip("peft", reason="the grpo extra is not installed")
    settings = [f"data.train={data(TRAINING[config.task])}", f"search.index={index}", *small]
    settings += ["steps=1", "batch_size=1", "data.validation_size=1", "strategy.population=8"]
    settings += ["grpo.group=2", "logging.tensorboard=false"]
    assert main(["train", name, "--out", str(tmp_path), "--set", *settings]) == 0
    base, step = lines(tmp_path / "metrics.jsonl")
    assert "validation_score" in base and "validation_score" in step
    assert step["episodes"] == {"es": 8, "grpo": 2}[config.method]
    assert step["reward_std"] > 0 if config.method == "es" else step["grpo"]["gradient_norm"] > 0
    assert has_moved(tmp_path)


@pytest.mark.slow
def test_word_problems_trains_its_real_model_with_the_real_tool(data, tmp_path, rewards_differ):
    settings = [f"data.train={data('math/word_problems_train.jsonl')}", "data.validation_size=0"]
    settings += ["steps=1", "batch_size=1", "strategy.population=16", "logging.tensorboard=false"]
    settings += ["strategy.group_size=16"]
    assert main(["train", "word-problems", "--out", str(tmp_path), "--set", *settings]) == 0
    step = lines(tmp_path / "metrics.jsonl")[-1]
    assert (step["episodes"], step["tool_use"] > 0.5) == (16, True)
    # One member had the base read the prompt, and the other 15 reused all but its last token.
    assert step["tokens"]["reused"] >= 15 * (step["tokens"]["prompt"] // 16 - 1)
    assert has_moved(tmp_path)


@pytest.mark.parametrize("task", BENCHMARKS)
def test_each_tasks_benchmarks_are_evaluated(
    task, small, index, data, tiny_model, tmp_path, capsys
):
    files = BENCHMARKS[task]
    settings = [f"eval.benchmarks.{name}.data={data(file)}" for name, file in files.items()]
    arguments = ["eval", str(tiny_model()), "--config", f"{task}-copes", "--out", str(tmp_path)]
    arguments += ["--size", "1", "--samples", "2", "--json"]
    assert main([*arguments, "--set", f"search.index={index}", *small, *settings]) == 0
    results = json.loads(capsys.readouterr().out)
    assert {name: list(each["pass_at_k"]) for name, each in results.items()} == {
        name: ["1", "2"] for name in files
    }


def test_a_missing_index_is_named_with_its_fix(small, data, tmp_path, capsys):
    settings = [f"data.train={data(TRAINING['qa'])}", "data.validation_size=1", *small]
    assert main(["train", "qa-copes", "--out", str(tmp_path / "run"), "--set", *settings]) == 2
    assert "run copes index CORPUS DIR and set search.index=DIR" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("task", ["math", "qa"])
def test_the_format_penalty_can_be_changed(task, tiny_model):
    row, keys = {"question": "2 + 2?", "answer": "4"}, {"model": tiny_model(), "task": task}
    rewards = [
        copes.play(["<answer>4</answer>"], row, tools=[], **keys, agent=agent).reward
        for agent in ({}, {"format_penalty": 0}, {"format_penalty": 0.25})
    ]
    assert rewards == [0.5, 1, 0.75]
