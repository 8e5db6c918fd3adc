import json
import re
import runpy
import subprocess
import sys
import tomllib
from functools import partial
from pathlib import Path

import pytest

import copes
from copes.cli import main
from copes.runs.folder import Run
from copes.utils.user_code import load_function
from tests.support import hashed_task

EXAMPLES = Path(__file__).parents[1] / "examples"
COUNTDOWN = EXAMPLES / "countdown"


def run(script, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")


def test_the_bare_loop_fits_its_curve(monkeypatch, capsys):
    run("ask_and_tell.py", monkeypatch=monkeypatch)
    before, after = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert after < before / 10


@pytest.mark.slow
def test_the_driver_trains_and_exports(tiny_model, tmp_path, monkeypatch):
    run("driver.py", tmp_path, tiny_model(), monkeypatch=monkeypatch)
    assert Run.open(tmp_path).ledger.last_step == 2
    assert (tmp_path / "best" / "model.safetensors").is_file()


@pytest.mark.parametrize(
    ("answer", "expected"),
    [("7 * 3 + 5", 1), ("7 + 3 + 5", 0.3), ("26", 0.1), ("1 / 0", 0), ("exit()", 0), ("9**9", 0)],
)
def test_countdowns_reward(answer, expected):
    reward = load_function(f"{COUNTDOWN}/task.py:reward")
    assert reward(answer, [5, 7, 3], 26)["reward"] == pytest.approx(expected)


@pytest.mark.slow
def test_countdown_trains_gpt2_with_its_own_tool(tmp_path):
    data = tmp_path / "countdown.jsonl"
    data.write_bytes(subprocess.check_output([sys.executable, COUNTDOWN / "generate.py"]))
    small = ["steps=1", "batch_size=2", "strategy.population=4", "data.validation_size=2"]
    command = ["train", f"{COUNTDOWN}/countdown.toml", "--out", f"{tmp_path}/run"]
    assert main([*command, "--set", f"data.train={data}", *small]) == 0
    row = json.loads((tmp_path / "run" / "metrics.jsonl").read_text().splitlines()[-1])
    assert row["tool_calls"]["calculate"] > 0
    assert row["reward_mean"] > 0


def test_the_courier_is_paid_for_each_parcel(tiny_model):
    def play(*moves):
        turns = [*(f"<go> {move} </go>" for move in moves), "<answer></answer>"]
        keys = {"model": tiny_model(), "agent.max_tokens": None, "agent.prompt": "{question}"}
        return copes.play(turns, {"seed": 5}, EXAMPLES / "courier" / "courier.toml", **keys)

    moves = []
    for _ in range(5):
        moves += re.findall(r"parcel (\w+)", play(*moves).transcript[-2][1])
    assert (play(*moves).reward, play(*moves[:4]).reward) == (1, 0.8)
    assert play(*moves, "north").invalid_calls == 1


def test_the_secretary_example_plays_textarenas_game(tiny_model, tmp_path, monkeypatch):
    run("secretary/prepare.py", config := tmp_path / "secretary.toml", monkeypatch=monkeypatch)
    prompt = tomllib.loads(config.read_text())["agent"]["prompt"]
    moves = re.findall(r"(0\.\d+)\. \[(\w+)\]", prompt)
    assert {(float(value) > 0.9, move) for value, move in moves} == {
        (True, "accept"),
        (False, "continue"),
    }
    keys = {"model": tiny_model(), "agent.max_turn_tokens": 16, "agent.prompt": "{question}"}

    def accept(turn):
        moves = [" [continue]"] * turn + [" [accept]"]
        return copes.play(moves, {"seed": 5}, config, **keys).reward

    assert sorted(map(accept, range(10))) == [0] * 9 + [1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "engine"), [("guess.py", "auto"), ("agents_sdk.py", "transformers")]
)
def test_an_agent_trains_through_the_endpoint(script, engine, tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(copes, "train", partial(copes.train, engine=engine))
    run(script, tmp_path, tiny_model("qwen2"), monkeypatch=monkeypatch)
    row = Run.open(tmp_path).metrics.rows[-1]
    assert (row["step"], row["episodes"]) == (1, 8)
    assert row["tokens"]["generated"] >= 8


@pytest.mark.parametrize(
    ("model", "call"),
    [
        ("llama", "<stock> pears </stock>"),
        ("qwen2", '<tool_call>\n{"name": "stock", "arguments": {"fruit": "pears"}}\n</tool_call>'),
    ],
)
def test_the_sdks_agent_runs_its_own_tool(tiny_model, model, call, monkeypatch):
    rollout = load_function(f"{EXAMPLES}/agents_sdk.py:rollout")
    # The tiny tokenizers spend a token on nearly every character.
    monkeypatch.setattr(rollout.__globals__["clerk"].model_settings, "max_tokens", 200)
    row = {"question": "How many pears?", "fruit": "pears"}
    played = copes.play([call, "We have 7."], row, model=tiny_model(model), rollout=rollout)
    assert (played.reward, played.tool_calls) == (1, {"stock": 1})
    assert re.search(r"<(result|tool_response)>\s7\s<", played.transcript[2][1])


@pytest.mark.parametrize(
    ("name", "metrics"),
    [
        ("trl", ["correctness", "think_format_reward", "soft_overlong_punishment_reward"]),
        ("verl", ["compute_score", "acc"]),
        ("reasoning_gym", ["credit"]),
    ],
)
def test_each_form_of_task_trains(name, metrics, tiny_model, tmp_path):
    small = ["steps=1", "batch_size=2", "strategy.population=4", "data.validation_size=2"]
    small += [f"model={tiny_model()}", "engine=transformers", "agent.max_tokens=4"]
    command = ["train", f"{EXAMPLES}/{name}/{name}.toml", "--out", str(tmp_path)]
    assert main([*command, "--set", *small]) == 0
    assert list(Run.open(tmp_path).metrics.rows[1]["metrics"]) == metrics


def test_the_mcp_servers_tool_is_described_and_called(tiny_model):
    call = '<calculate> {"left": 6, "operation": "times", "right": 7} </calculate>'
    row, config = {"question": "6 times 7?", "answer": "42"}, EXAMPLES / "mcp" / "mcp.toml"
    played = copes.play([call, "<answer>42</answer>"], row, config, model=tiny_model())
    assert "left plus right" in played.prompt and "42" in played.transcript[2][1]
    assert (played.tool_calls, played.score) == ({"calculate": 1}, 1)


TOOLS = ("balance", "routing", "payday")
REQUESTS = [(f"Request {n}: {{{TOOLS[n % 3]}}}?", TOOLS[n % 3]) for n in range(48)]


@pytest.mark.parametrize("source", ["files", "hub"])
def test_the_routing_example_trains_an_adapter(source, tiny_model, tmp_path, monkeypatch):
    splits = {"train": REQUESTS[:30], "validation": REQUESTS[30:39], "test": REQUESTS[39:]}
    monkeypatch.chdir(tmp_path)
    options = ["--files", *(f"{name}.jsonl" for name in splits)]
    for name, requests in splits.items():
        rows = (json.dumps({"question": text, "answer": tool}) + "\n" for text, tool in requests)
        Path(f"{name}.jsonl").write_text("".join(rows))
    if source == "hub":
        write_as_on_the_hub(Path("clinc/clinc_oos"), splits)
        options = ["--tools", *TOOLS[:2]]
    run("routing/prepare.py", "task", *options, monkeypatch=monkeypatch)

    tools, model = TOOLS[: 2 if source == "hub" else 3], tiny_model()
    row = {"question": "How much?", "answer": "balance"}
    played = copes.play([" balance\n"], row, "task/task.toml", model=model)
    assert played.reward == 1
    assert sorted(re.findall(r"Tool: (\w+)", played.prompt)) == sorted(tools)
    trained_on = [row["question"] for row in hashed_task.lines(Path("task/train.jsonl"))]
    assert len(trained_on) == 9 * len(tools)
    assert not any(text in played.prompt for text in trained_on)
    keys = {"steps": 1, "strategy.population": 8, "strategy.group_size": 4}
    copes.train("task/task.toml", "run", model=model, engine="transformers", **keys)
    assert Run.open(Path("run")).ledger.header.adapter
    assert main(["eval", "run", "--out", "eval"]) == 0
    assert Path("eval/generations/test.jsonl").read_text().count("\n") == 3 * len(tools)


def write_as_on_the_hub(folder, splits):
    """A local folder takes the place of the hub's data set of the same name."""
    import datasets

    intents = datasets.ClassLabel(names=sorted(TOOLS))
    features = datasets.Features({"text": datasets.Value("string"), "intent": intents})
    for name, requests in splits.items():
        rows = [{"text": text, "intent": intents.str2int(tool)} for text, tool in requests]
        datasets.Dataset.from_list(rows, features).to_parquet(folder / "plus" / f"{name}.parquet")
    configs = [{"config_name": "plus", "data_dir": "plus"}]
    (folder / "README.md").write_text(f"---\nconfigs: {json.dumps(configs)}\n---\n")
