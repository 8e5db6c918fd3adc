"""An answer on which the user's code fails counts as the worst outcome, and an outage does not."""

import itertools
import time
import zlib
from types import SimpleNamespace

import pytest

import copes
from copes.errors import CopesError
from copes.evaluation.results import markdown
from copes.rewards.protocol import Grade
from copes.rollouts import failures
from copes.rollouts.episode import Episode, Place, filled_rewards, with_worst_outcomes
from copes.runs.folder import Run
from copes.runs.validations import best_of
from copes.runs.verdict import against_the_base
from copes.training.export import model_card
from copes.training.feedback.signal import advantages_of
from tests.support import flaky, hashed_task


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    # An answer that had to wait for the pauses of an outage would never end.
    monkeypatch.setattr(failures, "PAUSES", [0.01] * failures.RETRIES_TO_FORFEIT + [3600])


@pytest.fixture
def train(tiny_model, tmp_path):
    def run(**keys):
        keys = {"data": hashed_task.ROWS, "data.validation_size": 12, "steps": 1} | keys
        trained = copes.train(hashed_task.settings(tiny_model()), tmp_path / "run", **keys)
        return Run.open(trained.folder)

    return run


def read(text):
    """Fail on about a third of all texts, which is more than `failures.max_share`."""
    return {}["unreadable"] if hashed_task.reward(text, "") < 1 / 3 else 1.0


def reward(output, question):
    return read(question + output)


def remembered(output, question):
    return read(question + output)


remembered.repeatable = True


def batched(prompts, completions, **columns):
    return [read(f"{each}") for each in zip(prompts, completions, strict=True)]


class Game:
    def reset(self, question):
        self.question = question
        return question, {}

    def step(self, action):
        return "", read(self.question + action), True, False, {}


async def agent(client, row):
    messages = [{"role": "user", "content": row["question"]}]
    reply = await client.chat.completions.create(model="", messages=messages, max_tokens=2)
    return read(row["question"] + reply.choices[0].message.content)


TASKS = {
    "reward": {"reward": reward},
    "repeatable": {"reward": remembered},
    "batch": {"reward": batched},
    "game": {"environment": Game},
    "agent": {"rollout": agent},
    "grpo": {"environment": Game, "method": "grpo", "grpo.group": 4},
}


@pytest.mark.parametrize("task", TASKS)
def test_an_answer_that_cannot_be_read_scores_0_beside_right_ones(train, task, capsys):
    run = train(batch_size=6, **TASKS[task])
    for row in run.metrics.rows:
        scores, forfeited = row["validation"]["scores"], row["validation"]["forfeited"]
        assert 0 < forfeited == scores.count(0) == 12 - scores.count(1)
        assert row["validation_score"] == pytest.approx(1 - forfeited / 12)
    step = run.metrics.rows[1]
    assert step["reward_mean"] == pytest.approx(1 - step["forfeited"] / step["episodes"])
    said = capsys.readouterr().err
    assert said.count("an episode counts as the worst outcome") == 1 and "unreadable" in said
    assert "counted as the worst outcome" in model_card(run, 0, "base", run.folder, None)


def test_a_call_on_which_a_tool_fails_ends_its_episode_as_the_worst(train, monkeypatch):
    flaky.call_the_tool_first(monkeypatch)
    calls = []

    def lookup(text: str) -> str:
        """Return a word."""
        calls.append(text)
        return str(1 / (text == calls[0]))

    keys = {"tools": [lookup], "agent.max_tokens": 40, "steps": 0, "data.validation_size": 20}
    (row,) = train(reward=lambda output: 1.0, **keys).metrics.rows
    assert 0 < row["validation"]["stops"]["error"] == row["validation"]["scores"].count(0) < 20


def test_an_outage_is_no_bad_answer_although_answers_that_need_no_service_score(train, monkeypatch):
    monkeypatch.setattr(failures, "PAUSES", [0.01])
    calls = itertools.count()

    def judged(question):
        if zlib.crc32(question.encode()) % 2:
            return 0.25
        if next(calls) >= 2:
            time.sleep(0.05)
            raise RuntimeError("the judge says no")
        return 1.0

    run = train(reward=judged, steps=0, **{"failures.max_share": 1})
    (row,) = run.metrics.rows
    assert row["validation"]["failed"] > 0 and "forfeited" not in row["validation"]
    assert "left out" in model_card(run, 0, "base", run.folder, None)


def test_one_bad_answer_stops_a_run_that_allows_no_failures(train):
    with pytest.raises(CopesError, match="unreadable"):
        train(reward=reward, failures={"max_share": 0})


def test_code_that_reads_no_answer_stops_the_run_with_one(train):
    class Unreadable(Game):
        def step(self, action):
            return int("unreadable")

    with pytest.raises(CopesError, match=r"invalid literal.*the model wrote"):
        train(environment=Unreadable)


@pytest.mark.parametrize(
    ("others", "worst"), [((1, 1), 0), ((0, 1), 0), ((-5, -2), -5), ((0, 0), -1), ((-3, -3), -6)]
)
def test_every_rule_learns_that_a_forfeit_is_worse_than_its_group(others, worst):
    grades = [Grade.forfeited("no"), *(Grade("", each, each) for each in others)]
    episodes = [Episode(grade, "finished", place=Place(0, n)) for n, grade in enumerate(grades)]
    episodes = with_worst_outcomes(episodes)
    assert filled_rewards(episodes)[Place(0, 0)] == worst
    assert advantages_of(episodes, {})[Place(0, 0)] < 0


def test_a_model_gains_nothing_by_forfeiting_the_problems_on_which_it_scored_lowest():
    base = {"scores": [-9.0] * 10 + [-1.0] * 10}
    trained = {"scores": [-1.0] * 20, "forfeits": list(range(10))}
    rows = [
        {"step": step, "validation_score": 0, "validation": each}
        for step, each in enumerate([base, trained])
    ]
    assert against_the_base(rows).gain.mean == 0


def test_no_step_is_the_best_for_having_lost_its_hard_problems_to_an_outage():
    rows = [
        {"step": 0, "validation_score": 2 / 3, "validation": {"scores": [1, 1, 0]}},
        {"step": 1, "validation_score": 1.0, "validation": {"scores": [1, 1, None]}},
    ]
    assert best_of(rows)["step"] == 0


def test_an_answer_to_which_no_reward_applies_does_not_beat_negative_scores(train):
    def distance(completions, question, **columns):
        return [None if zlib.crc32(each.encode()) % 2 else -2 for each in question]

    (row,) = train(reward=distance, steps=0).metrics.rows
    assert row["validation"]["unscored"] > 0 and row["validation_score"] == -2


def test_an_evaluation_counts_such_answers_as_wrong_and_says_so(tiny_model):
    keys = {"data": hashed_task.ROWS, "samples": 1, "agent.max_tokens": 2, "engine": "transformers"}
    results = copes.evaluate(tiny_model(), reward=lambda question: 3 * read(question), **keys)
    figures = results["data"]
    assert figures["problems"] == 24 and figures["forfeited"] > 0
    assert figures["pass_at_k"]["1"]["mean"] == pytest.approx(1 - figures["forfeited"] / 24)
    assert figures["score"]["mean"] == pytest.approx(3 - figures["forfeited"] / 8)
    assert "counted as the worst outcome" in markdown(results)


@pytest.mark.parametrize(("status", "is_outage"), [(400, False), (429, True), (503, True)])
def test_an_http_status_tells_an_outage_from_a_refused_answer(status, is_outage):
    error, error.__cause__ = CopesError("it raised"), OSError()
    error.__cause__.response = SimpleNamespace(status_code=status)
    assert failures.names_an_outage(error) == is_outage


def test_an_overlong_tool_result_is_taken_back(tiny_model):
    def query(sql: str) -> list:
        """Run a query."""
        return [["a title", 5]] * 5000

    def last_turn(completions, completion_ids, **columns):
        assert [message["role"] for message in completions[0]] == ["assistant"]
        return [float(len(completion_ids[0]) < 100)]

    keys = {"model": tiny_model(), "tools": [query], "reward": last_turn, "context_length": 1024}
    row = {"prompt": [{"role": "user", "content": "Is there a book?"}]}
    played = copes.play(["<query>select</query>"], row, **keys)
    assert (played.stop, played.reward) == ("context_limit", 1)
