"""GEM, TextArena and OpenEnv, each on the real package."""

import importlib.util
import logging
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

import copes
from copes.envs.gem import GemGraders
from copes.envs.libraries import as_gymnasium, load_environment
from copes.runs.folder import Run
from copes.tools.settings import PythonSettings
from copes.utils.process import ProcessRaised
from scripts.fetch_environments import OPENENV
from tests.support import hashed_task

SERVER = Path(__file__).parents[1] / "support" / "openenv_server.py"
HOW = "run bash scripts/test.sh, which installs it"
needs_gem = pytest.mark.skipif(not importlib.util.find_spec("gem"), reason=f"no GEM: {HOW}")
needs_openenv = pytest.mark.skipif(not OPENENV.is_dir(), reason=f"no OpenEnv: {HOW}")
GUESSING = "gem:game:GuessTheNumber-v0-hard"
SHORT = {"agent.max_tokens": None, "agent.max_turn_tokens": 2, "steps": 1, "agent.max_turns": 3}


@pytest.fixture
def play(tiny_model):
    def play(environment, turns, seed=3):
        return copes.play(turns, {"seed": seed}, model=tiny_model("llama"), environment=environment)

    return play


def train(model, out, environment, **keys):
    settings = hashed_task.settings(model) | SHORT | {"environment": environment} | keys
    return Run.open(copes.train(settings, out).folder)


@contextmanager
def serving(form, sessions):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, SERVER, str(listener.fileno()), form, str(sessions)]
        variables = os.environ | {"PYTHONPATH": str(OPENENV), "FASTMCP_CHECK_FOR_UPDATES": "off"}
        server = subprocess.Popen(command, env=variables, pass_fds=[listener.fileno()])
        address = f"openenv:http://127.0.0.1:{listener.getsockname()[1]}"
    try:
        yield address
    finally:
        server.kill()
        server.wait()


@pytest.fixture(scope="module")
def openenv():
    with serving("text", sessions=2) as address:
        yield address


@needs_gem
def test_gem_shows_its_suffix_and_pays_for_the_number_that_its_seed_chose(play):
    handlers = logging.getLogger().handlers.copy()
    missed = play(GUESSING, ["\\boxed{99}"])
    assert logging.getLogger().handlers == handlers
    import gem

    (game := gem.make(GUESSING.removeprefix("gem:"))).reset(seed=3)
    assert missed.turns[1]["observation"].endswith("specified.\nEnter your next guess.")
    won = play(GUESSING, ["\\boxed{99}", f"\\boxed{{{game.game_number}}}"])
    assert ([turn["reward"] for turn in won.turns], won.stop) == ([None, 0, 1], "finished")
    assert play(lambda: gem.make(game.env_id), won.outputs).turns == won.turns


def test_textarena_shows_only_what_is_new_and_pays_at_the_end(play):
    import textarena

    (game := textarena.make("Secretary-v0")).reset(num_players=1, seed=3)
    draws = game.state.game_state["draws"]
    best = draws.index(max(draws))
    played = play("textarena:Secretary-v0", ["continue"] * best + ["[accept]"])
    assert best > 0 and [turn["reward"] for turn in played.turns] == [None, *[0] * best, 1]
    assert played.turns[1]["observation"] == f"The current value is {draws[1]:.4f}."
    assert "Perfect choice" in played.turns[-1]["observation"]
    longer = play(lambda: textarena.make("Secretary-v0", N=40), ["[continue]"] * 40)
    assert (longer.metrics["turns"], longer.stop) == (40, "finished")


@pytest.mark.parametrize(
    ("game", "move", "complaint"),
    [
        ("Countdown", "[0 1 +]", "Invalid action format"),
        ("Cryptarithm", "[E 5]", "Bad action format"),
        ("Slitherlink", "[h 0 0]", "Bad action format"),
        ("ThreeCardMonte", "[99]", "Bad action"),
    ],
)
def test_textarenas_games_that_swap_arguments_are_played_as_meant(play, game, move, complaint):
    played = play(f"textarena:{game}-v0", ["pardon", move, "pardon", "pardon"])
    assert f"Reason: {complaint}" in played.turns[1]["observation"]
    assert not any("pardon" in turn["observation"] for turn in played.turns)
    assert played.stop == "finished" and 0 <= played.reward < 1


def test_a_win_at_textarenas_fifteen_puzzle_pays():
    game = as_gymnasium(load_environment("textarena:FifteenPuzzle-v0")())
    game.reset(0)
    game.env.board[:] = [[1, 2, 3, 4], [5, 6, 7, 8], [9, 10, 11, 12], [13, 14, None, 15]]
    assert game.step("[left]")[1:3] == (1, True)


def test_a_textarena_game_prints_nothing(play, capsys):
    assert play("textarena:LogicPuzzle-v0", ["pardon"] * 2).stop == "finished"
    assert capsys.readouterr().out == ""


@needs_gem
def test_gems_math_reads_its_data_once_and_forks_nothing(tiny_model, tmp_path, monkeypatch):
    load_environment(GUESSING)
    import datasets
    import gem
    from gem.envs import math_env

    rows = [{"problem": f"Halve {number}.", "answer": f"{number}/2"} for number in range(1, 200, 2)]
    loads = []
    monkeypatch.setattr(
        math_env,
        "load_dataset",
        lambda name: loads.append(name) or datasets.Dataset.from_list(rows),
    )
    monkeypatch.delattr(math_env.multiprocessing, "Pool")
    gem.register("math:Halves", "gem.envs.math_env:MathEnv", dataset_name="halves")
    make = load_environment("gem:math:Halves")
    with closing(GemGraders(PythonSettings())) as graders:
        games = [as_gymnasium(make(), graders) for _ in range(3)]
        asked = [int(game.reset(seed)[0][6:-1]) for seed, game in enumerate(games)]
        answers = [asked[0] / 2, asked[1], asked[2] / 2]
        with ThreadPoolExecutor() as threads:
            steps = threads.map(lambda game, said: game.step(f"\\boxed{{{said}}}"), games, answers)
            assert [step[1] for step in steps] == [1, 0, 1]
        games[0].close()
    assert (len(set(asked)), loads) == (3, ["halves"])


@needs_gem
def test_gems_code_games_run_programs_in_the_sandbox_with_their_input(play, tmp_path):
    load_environment(GUESSING)
    import datasets
    from gem.envs.code_env import CodeEnv
    from gem.tools.python_code_tool import PythonCodeTool

    tests = {"inputs": ["2 3\n", "10 -1\n"], "outputs": ["5\n", "9\n"]}
    rows = datasets.Dataset.from_list([{"problem": "Add two numbers.", "tests": tests}])
    adds = "print(sum(map(int, {}.split())))"
    rewards = {
        adds.format("input()"): 1,
        adds.format("open(0).read()"): 1,
        # GEM adds the imports that a program forgets, and ignores its standard error.
        "print('?', file=sys.stderr)\n" + adds.format("sys.stdin.buffer.read()"): 1,
        "print(5)": 0,
        f"open('{tmp_path}/written', 'w')\n" + adds.format("input()"): 0,
    }
    for program, reward in rewards.items():
        played = play(lambda: CodeEnv("taco", dataset=rows), [f"```python\n{program}\n```"])
        assert played.reward == reward, program
    assert not (tmp_path / "written").exists()
    shown = PythonCodeTool().execute_action(f"<python>print(7); open('{__file__}')</python>")[2]
    assert "7\nTraceback" in shown and "Error: [Errno" in shown and "exec(" not in shown


@needs_gem
def test_gems_math_grader_is_confined(tmp_path):
    load_environment(GUESSING)
    import datasets
    from gem.envs.math_env import MathEnv

    rows = datasets.Dataset.from_list([{"problem": "Why?", "answer": "\\sqrt{8}"}])
    env = MathEnv(dataset=rows, use_mp=False)
    with closing(GemGraders(PythonSettings())) as graders:
        (game := as_gymnasium(env, graders)).reset(0)
        answers = ["2\\sqrt{2}", "8^{\\frac{1}{2}}", "\\sqrt{7}"]
        assert [game.step(f"\\boxed{{{each}}}")[1] for each in answers] == [1, 1, 0]
        env.check_correct = lambda *_: (tmp_path / "written").touch()
        with pytest.raises(ProcessRaised, match=r"PermissionError|FileNotFoundError"):
            game.step("")


@needs_gem
def test_gems_reasoning_problems_are_scored_in_confinement(play, tmp_path):
    opened = tmp_path / "opened"
    assert play("gem:rg:countdown", [f"\\boxed{{open('{opened}', 'w')}}"]).reward < 0.1
    assert not opened.exists()
    import gem

    (game := gem.make("rg:leg_counting")).reset(seed=3)
    assert play("gem:rg:leg_counting", [f"\\boxed{{{game.data['answer']}}}"]).reward == 1


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        ("textarena:Secretery", "no environment 'Secretery': the nearest are Secretary-v0"),
        ("textarena:TicTacToe-v0", "does not start .*: choose a single-player game"),
        pytest.param("gem:Sudoku", "the nearest are .*game:Sudoku-v0-easy", marks=needs_gem),
        ("openenv:localhost", "has no address: write, say, openenv:http://"),
    ],
)
def test_what_cannot_be_played_is_refused_with_its_fix(play, environment, message):
    with pytest.raises(copes.UserError, match=message):
        play(environment, [])


@pytest.mark.parametrize(
    "environment", ["textarena:Blackjack-v0", pytest.param(GUESSING, marks=needs_gem)]
)
def test_a_librarys_game_trains_and_all_members_meet_one_game(environment, tiny_model, tmp_path):
    run = train(tiny_model("llama"), tmp_path, environment, **{"logging.trajectories": 8})
    episodes = [each for each in run.trajectories() if each["split"] == "training"]
    games = {(each["seed"], each["turns"][0]["observation"]) for each in episodes}
    assert (len(episodes), len(games)) == (8, 2)


@needs_openenv
def test_an_openenv_address_may_hold_secrets_which_no_file_gets(tiny_model, tmp_path, openenv):
    address = openenv.replace("//", "//me:swordfish@") + "?k=swordfish"
    keys = SHORT | {"environment": address, "data.train": None}
    hashed_task.train(
        tiny_model("llama"), tmp_path, keys, lambda completions, **_: [0.5] * len(completions)
    )
    held = hashed_task.contents(tmp_path).values()
    assert any(b"openenv:http://REDACTED@" in each for each in held)
    assert not any(b"swordfish" in each for each in held)


@needs_openenv
def test_openenv_takes_the_turn_as_its_one_text_field(play, openenv):
    played = play(openenv, ["a", "bcd", "ef"])
    assert (played.reward, played.stop) == (6, "finished")
    assert played.turns[1]["observation"] == "prompt: Go on.\nleft: 2"
    first = [play(openenv, [], seed).turns[0]["observation"] for seed in (3, 4)]
    assert played.turns[0]["observation"] == first[0] != first[1]
    with pytest.raises(copes.CopesError, match="no such luck"):
        play(openenv, ["crash"])


@needs_openenv
def test_openenv_with_other_actions_takes_json_and_a_bad_one_costs_a_turn(play):
    with serving("json", sessions=1) as address:
        played = play(address, ["north", '{"steps": "far"}', 'So: {"steps": 4}'])
    assert '"steps"' in played.prompt
    assert [turn["reward"] for turn in played.turns] == [None, 0, 0, 4]
    assert played.turns[1]["observation"] == "Invalid action: write one JSON object"
    assert played.turns[2]["observation"].startswith("Invalid action: steps: Input should be")
    with pytest.raises(copes.UserError, match="no OpenEnv server answers"):
        play(address + "/gone", [])


@needs_openenv
def test_episodes_wait_for_a_server_with_few_sessions_which_may_move(openenv, tiny_model, tmp_path):
    keys = {"adapter.rank": 1, "strategy.population": 40, "strategy.sigma": 0.2}
    (_, row) = train(tiny_model("llama"), tmp_path, openenv, **keys).metrics.rows
    assert (row["episodes"], row["metrics"]["turns"]) == (80, 3)
    assert "retries" not in row
    moved = train(tiny_model("llama"), tmp_path, f"{openenv}/", **keys, steps=2)
    assert moved.ledger.last_step == 2
