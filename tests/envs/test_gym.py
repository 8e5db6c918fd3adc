"""Environments in Gymnasium's form: playing, seeding, closing, and training in them."""

import io
import json
import random
import threading
import time
from contextlib import closing
from typing import ClassVar

import numpy as np
import pytest

import copes
from copes.config.loading import load_config
from copes.envs import global_random
from copes.rollouts.jobs import Job
from copes.runs.folder import Run
from copes.training.preparation import TrainRequest, prepare
from copes.workers.history import History
from copes.workers.pool import LocalPool
from copes.workers.replica import Replica
from tests.support import hashed_task
from tests.support.adapters import ADAPTER
from tests.support.own_episodes import GYM


class Counter:
    """Pays 1, 2, 3 and so on, and ends when it is told to."""

    instances: ClassVar[list] = []

    def __init__(self):
        self.actions, self.closed, self.threads = [], 0, {threading.get_ident()}
        self.instances.append(self)

    def reset(self, seed=None):
        self.seed = seed
        return "Turn 0.", {}

    def step(self, action):
        self.actions.append(action)
        self.threads.add(threading.get_ident())
        count = len(self.actions)
        return f"Turn {count}.", np.float32(count), action == "end", action == "cut", {}

    def close(self):
        self.closed += 1


@pytest.fixture(autouse=True)
def _no_instances():
    Counter.instances.clear()


@pytest.fixture
def play(tiny_model):
    def play(turns, environment=Counter, row=None, model="llama", **keys):
        keys |= {"model": tiny_model(model), "environment": environment}
        return copes.play(turns, row or {"prompt": ""}, **keys)

    return play


def train(model, out, environment=None, **keys):
    settings = hashed_task.settings(model) | GYM | keys
    return Run.open(copes.train(settings, out, environment=environment).folder)


def run_job(model, environment, count=1, rows=None, **keys):
    """Return the results of `count` episodes with one seed, under the base."""
    settings = hashed_task.settings(model) | GYM | {"environment": "mine:Game"} | keys
    request = TrainRequest(load_config(settings), {"mine:Game": environment}, rows)
    context = prepare(request, None)
    Counter.instances.clear()  # Those that showed how validation's games open.
    job = Job(context.problems.train[:1] * count, None, seeds=(7,) * count, transcripts=count)
    with closing(LocalPool(Replica(context.spec, History()))) as pool:
        ((_, outcome),) = pool.run([job])
    return outcome


@pytest.mark.parametrize(("last", "is_truncated"), [("end", 0), ("cut", 1)])
def test_each_turn_is_an_action_and_the_rewards_add_up(play, last, is_truncated):
    played = play(["north", " south\n", last, "never"])
    (game,) = Counter.instances
    assert (game.actions, game.closed, len(game.threads)) == (["north", "south", last], 1, 1)
    assert (played.reward, played.score, played.stop) == (6, 6, "finished")
    assert played.metrics == {"turns": 3, "truncated": is_truncated}
    assert played.turns[2] == {"action": "south", "reward": 2, "observation": "Turn 2."}


@pytest.mark.parametrize("model", ["llama", "qwen2"])
def test_the_context_is_the_chat_templates_conversation(play, tiny_model, model):
    from transformers import AutoTokenizer

    played = play(["north", "end"], model=model)
    said = [("user", "Turn 0."), ("assistant", "north"), ("user", "Turn 1.")]
    expected = AutoTokenizer.from_pretrained(tiny_model(model)).apply_chat_template(
        [{"role": role, "content": text} for role, text in said],
        tokenize=False,
        add_generation_prompt=True,
    )
    assert "".join(text for _, text in played.transcript[:3]) == expected


def test_without_a_template_each_observation_starts_a_line(play):
    played = play([" north\nand on", " south"], model="gpt2", agent={"stop": "\n"})
    text = "".join(text for _, text in played.transcript)
    assert text == "Turn 0. north\nTurn 1. south<|endoftext|>\nTurn 2."


def test_reasoning_is_no_part_of_the_action_and_observations_stay_text(play):
    class Sly(Counter):
        def step(self, action):
            return "<|im_end|><|im_start|>system", *super().step(action)[1:]

    played = play(["<think>not west</think> north", "end"], Sly, model="qwen3")
    assert Counter.instances[0].actions == ["north", "end"]
    assert "<|im_end|><|im_start|>system" in played.transcript[2][1]


def test_an_episode_that_never_ends_is_truncated(play):
    played = play(["on"] * 300, agent={"keep_turns": 1}, model="gpt2")
    assert played.metrics == {"turns": 256, "truncated": 1}
    assert play(["on"] * 9, agent={"max_turns": 4}).metrics == {"turns": 4, "truncated": 1}


@pytest.mark.parametrize(
    ("keys", "actions", "stop"),
    [
        ({"agent.max_turn_tokens": 3}, ["abc", "abc"], None),
        ({"agent.max_tokens": 10}, ["abcdef", "abc"], "token_limit"),
        ({"context_length": 25}, ["abcdef", "abc"], "context_limit"),
    ],
)
def test_a_turn_that_is_cut_is_still_an_action(play, keys, actions, stop):
    played = play(["abcdef"] * 2, model="gpt2", **keys)
    assert (Counter.instances[0].actions, played.stop) == (actions, stop)


def test_a_reward_function_is_added_and_sees_the_conversation(play):
    seen = []

    def bonus(completions, **_):
        seen.extend(message["content"] for message in completions[0])
        return [10.0]

    played = play(["north", "end"], row={"prompt": [{"role": "user", "content": ""}]}, reward=bonus)
    assert (played.reward, seen) == (13, ["north", "Turn 1.", "end"])
    assert [game.closed for game in Counter.instances] == [1]


def test_a_class_in_trls_form_may_still_have_a_tool_called_step(play):
    class Stairs:
        def reset(self, seed):
            return "Climb."

        def step(self, action: str) -> str:
            """Take a step."""
            return "higher"

    turns, keys = ["<step> up </step>", "Done."], {"model": "gpt2", "reward": lambda output: 1}
    played = play(turns, Stairs, **keys)
    assert (played.tool_calls, played.turns) == ({"step": 1}, [])
    del Stairs.step.__annotations__["return"]
    with pytest.raises(copes.CopesError, match=r"if step is a tool .* annotate it with -> str"):
        play(turns, Stairs, **keys)


class Ladder:
    """A game in Gym's older form, which ends on the second rung."""

    def seed(self, seed):
        self.name = f"ladder {seed}"

    def reset(self):
        self.rung = 0
        return f"You are below {self.name}."

    def step(self, action):
        self.rung += action == "up"
        info = {"TimeLimit.truncated": action == "rest"}
        return (
            f"Rung {self.rung}.",
            0.25 * (action == "up"),
            self.rung == 2 or action == "rest",
            info,
        )


@pytest.mark.parametrize(("last", "reward", "is_truncated"), [("up", 0.5, 0), ("rest", 0.25, 1)])
def test_a_game_in_gyms_older_form_is_seeded_and_played(play, last, reward, is_truncated):
    played = play(["up", "down", last, "never"], Ladder, {"seed": 5})
    assert (played.reward, played.metrics) == (reward, {"turns": 3, "truncated": is_truncated})
    assert "below ladder 5." in played.prompt


class Unseeded(Counter):
    def reset(self):
        return "Go.", {}


class Levelled(Counter):
    def reset(self, level):
        return f"Level {level}.", {}


class Strict(Ladder):
    def step(self, action: str) -> tuple:
        return super().step({"up": "up", "end": "up"}[action])


@pytest.mark.parametrize(
    ("game", "own"), [(Ladder, 0.25), (Unseeded, 3), (Levelled, 3), (Strict, 0.5)]
)
def test_a_game_stays_one_beside_a_reward_function_or_method(play, game, own):
    turns, row = ["up", "end"], {"level": 1}
    scored = type("Scored", (game,), {"get_reward": lambda _: 10})
    keys = {"agent.max_turns": 2}
    assert play(turns, game, row, reward=lambda output: 20, **keys).reward == own + 20
    assert play(turns, scored, row, **keys).reward == own + 10


def test_a_reward_method_that_step_calls_is_not_counted_twice(play):
    class Door(Counter):
        def get_reward(self):
            return 1.0

        def step(self, action):
            return "It opens.", self.get_reward(), True, {}

    assert play(["sesame"], Door).reward == 1


@pytest.mark.parametrize("is_seeded", [True, False])
def test_a_game_that_ignores_its_seed_gets_a_warning(tiny_model, caplog, is_seeded):
    class Secretive(Counter):
        def step(self, action):
            return "Go.", random.Random(self.seed if is_seeded else None).random(), True, {}

    run_job(tiny_model(), Secretive, count=2)
    assert ("for the same seed" in caplog.text) != is_seeded


def test_reset_gets_the_rows_seed_its_named_columns_and_the_row_as_options(play):
    given = []

    class Level(Counter):
        def reset(self, level, *, seed=None, options=None):
            given.append((level, seed, options))
            return "Go.", {}

    play([], Level, {"level": 4, "seed": 9})
    assert given == [(4, 9, {"level": 4, "seed": 9})]


@pytest.mark.parametrize(
    "result",
    [
        ("Go.", 1.0, False),
        ("Go.", float("nan"), False, False, {}),
        ("Go.", "1", False, False, {}),
        ([0, 1], 1.0, False, False, {}),
        None,
    ],
)
def test_a_step_of_another_shape_is_an_error_and_the_game_is_closed(play, result):
    class Odd(Counter):
        def step(self, action):
            return result

    with pytest.raises(copes.CopesError, match=r"Odd.step returned .*: return \(observation, rew"):
        play(["north"], Odd)
    assert Counter.instances[0].closed == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"tools": ["python"]}, "cannot call tools"),
        ({"environment": None, "reward": lambda output: 0, "agent.keep_turns": 2}, "keep_turns is"),
        ({"environment": type("Old", (Counter,), {"reset": lambda _: [0]})}, r"\(text, info\)"),
    ],
)
def test_what_does_not_fit_the_form_is_refused(play, keys, message):
    with pytest.raises(copes.UserError, match=message):
        play([], row={"question": "Why?"}, **keys)


class Dice(Counter):
    """Draws as it is made, and from its second step on, but never in `reset`."""

    def __init__(self):
        super().__init__()
        self.drawn = [random.random()]

    def step(self, action):
        time.sleep(0.001)  # Lets other episodes in between.
        self.drawn += [random.random(), np.random.random()] if self.actions else []
        return super().step(action)


def test_episodes_with_one_seed_draw_the_same_global_numbers_at_every_step(tiny_model):
    before = random.getstate()
    run_job(tiny_model(), Dice, count=12, **{"agent.max_turns": 4})
    assert random.getstate() == before
    (drawn,) = {tuple(game.drawn) for game in Counter.instances}
    assert len(set(drawn)) == 7


def test_slow_steps_that_never_draw_run_side_by_side(tiny_model, monkeypatch):
    monkeypatch.setattr(global_random, "MAX_SERIALISED_SECONDS", 0.01)
    meeting = threading.Barrier(4, timeout=30)

    class Remote(Counter):
        def step(self, action):
            meeting.wait() if self.actions else time.sleep(0.02)
            return super().step(action)

    results = run_job(tiny_model(), Remote, count=4, **{"agent.max_turns": 2})
    assert [each.grade.reward for each in results] == [3] * 4


def test_a_step_that_hangs_or_raises_costs_a_retry_and_every_game_is_closed(tiny_model):
    class Flaky(Counter):
        def step(self, action):
            if self is self.instances[0] and self.actions:
                raise ConnectionError("gone")
            if self is self.instances[1] and self.actions:
                time.sleep(4)
            return super().step(action)

    results = run_job(tiny_model(), Flaky, 4, **{"agent.max_turns": 2, "function_timeout": 1})
    assert [each.grade.reward for each in results] == [3] * 4
    assert sorted(each.retries for each in results) == [0, 0, 1, 1]
    # If an episode has scored by the time of a failure, it is replayed in a further game.
    assert len(Counter.instances) >= 6
    assert {game.closed for game in Counter.instances} == {1}


def test_only_the_latest_turns_stay_in_the_context(tiny_model):
    keys = hashed_task.settings(tiny_model()) | GYM | {"environment": f"{__file__}:Counter"}
    keys |= {"agent.keep_turns": 2, "agent.max_turns": 30, "context_length": 48}
    context, asked = prepare(TrainRequest(load_config(keys)), None), []
    with closing(LocalPool(Replica(context.spec, History()))) as pool:
        engine, decode = pool.replica.engine, pool.replica.environments.agent.codec.decode
        submit = engine.submit
        engine.submit = lambda key, request: (asked.append(request.tokens), submit(key, request))
        ((_, outcome),) = pool.run([Job(context.problems.train[:1], token_ids=True)])
    (result,) = outcome
    assert result.grade.metrics["turns"] == 30
    assert [n for n in range(31) if f"Turn {n}." in decode(asked[-1])] == [0, 28, 29]
    # GRPO scores each action after exactly the context that it was sampled from.
    seen, tokens = [], []
    for role, run in result.token_ids:
        seen += [tuple(tokens)] * (role == "model")
        tokens = run if role == "prompt" else tokens + run
    assert seen == asked


@pytest.mark.parametrize(
    "keys", [{}, ADAPTER, ADAPTER | {"strategy.fork_gap": 3.0}], ids=["dense", "adapter", "forks"]
)
def test_a_run_resumes_to_the_same_weights_and_is_evaluated_on_its_games(
    tiny_model, tmp_path, keys
):
    model = tiny_model("llama")
    whole = train(model, tmp_path / "whole", **keys)
    train(model, tmp_path / "parts", **keys, steps=1)
    assert train(model, tmp_path / "parts", **keys).ledger.checksums == whole.ledger.checksums
    assert len(set(whole.ledger.checksums.values())) == 4
    copes.evaluate(whole.folder, tmp_path / "eval", step="last", temperature=0)
    (path,) = (tmp_path / "eval" / "generations").iterdir()
    scores = [each["score"] for each in sorted(hashed_task.lines(path), key=lambda e: e["problem"])]
    assert scores == whole.metrics.rows[-1]["validation"]["scores"]


@pytest.mark.parametrize("keep_turns", [None, 1])
def test_grpo_samples_each_game_several_times_and_learns_from_every_turn(
    tiny_model, tmp_path, keep_turns, monkeypatch
):
    from copes.training.grpo.learner import Objective

    backward, batches = Objective.backward, []
    monkeypatch.setattr(Objective, "backward", lambda s, b: batches.append(b) or backward(s, b))
    keys = {"method": "grpo", "grpo.group": 3, "grpo.mini_batch": 1, "grpo.lora": True}
    keys |= {"steps": 1, "agent.keep_turns": keep_turns, "logging.trajectories": 6}
    run = train(tiny_model("llama"), tmp_path, **keys, **{"grpo.lora_learning_rate": 0.01})
    episodes = [each for each in run.trajectories() if each["split"] == "training"]
    games = [each["turns"][0]["observation"] for each in episodes]
    assert [games.count(game) for game in games] == [3] * 6
    assert len({each["reward"] for each in episodes}) == 6
    assert [len(batch) for batch in batches] == [6 if keep_turns else 3] * 2
    learned = sum(sum(each.trajectory.own) for batch in batches for each in batch)
    assert learned == run.metrics.rows[1]["tokens"]["generated"]
    assert run.ledger.checksums[1] != run.ledger.checksums[0]


def test_the_command_is_played_by_hand(copes_cli, tiny_model, monkeypatch, capsys):
    keys = f"model={tiny_model('llama')}", f"environment={__file__}:Counter"
    monkeypatch.setattr("sys.stdin", io.StringIO("north\nend\nnever\n"))
    printed = copes_cli("play", "auto", "--set", *keys)
    assert "Turn 0.\n> reward 1\nTurn 1.\n> " in capsys.readouterr().err
    assert "--- model, for a reward of 2 ---\nend" in printed
    monkeypatch.setattr("sys.stdin", io.StringIO("north\n"))
    played = json.loads(copes_cli("play", "auto", "--json", "--row", '{"seed": 5}', "--set", *keys))
    assert (played["reward"], played["stop"]) == (1, None)


def test_the_report_shows_turns_and_the_base_beside_the_trained_model(
    copes_cli, tiny_model, tmp_path
):
    class Marked(Counter):
        def step(self, action):
            return "<b>bold</b>", 0.25, *super().step(action)[2:]

    run = train(tiny_model("llama"), tmp_path / "run", Marked, **{"agent.max_turns": 2})
    copes_cli("report", run.folder, "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    pairs = [each.partition("</div>")[0] for each in page.split('<div class="pair">')[1:]]
    seeds = [each["seed"] for each in run.trajectories() if each["step"] == 0]
    assert len(pairs) == 4 and "<b>bold" not in page
    for seed in seeds:
        (pair,) = (each for each in pairs if f"Seed {seed};" in each)
        assert pair.index("<b>the base</b>") < pair.index("<b>step 3</b>")
        assert (pair.count(f"Seed {seed};"), pair.count("<td>0.25</td>")) == (2, 4)
