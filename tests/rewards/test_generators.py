"""reasoning-gym as data, with its own scorers."""

from contextlib import closing

import pytest

from copes.config.loading import load_config
from copes.data import read_examples
from copes.data.example import Example
from copes.data.generators import with_default_seed
from copes.errors import UserError
from copes.rewards import generators
from copes.rewards.generators import GeneratedTask
from copes.rewards.protocol import GraderError
from copes.rewards.qa import QATask
from copes.utils import process
from copes.utils.process import main_of
from tests.support import sandboxes


def answer(task, example, text):
    return task.grade(example, [f"Hm. <answer>{text}</answer>"], False)


def test_problems_do_not_depend_on_the_order_of_a_set_and_seeds_share_none(monkeypatch):
    def questions(source, hash_seed):
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        return [each.question for each in read_examples(source, "custom")]

    source = "reasoning-gym:isomorphic_strings:size=20,min_string_length=8"
    first = questions(source, "1")
    assert len(first) == 20 and first == questions(source, "2")
    assert set(first).isdisjoint(questions(with_default_seed(source, 1), "1"))


def test_part_credit_for_a_substring_is_a_reward_and_never_a_score():
    (example,) = read_examples("reasoning-gym:leg_counting:size=1", "custom")
    (gold,) = example.answers
    with closing(GeneratedTask(QATask())) as task:
        grades = [answer(task, example, text) for text in (gold, gold + "x" * len(gold), "no")]
        assert answer(task, Example("Who?", ("Ada",)), "Ada").metrics["f1"] == 1
    assert [(each.score, each.reward) for each in grades] == [(1, 1), (0, 0.5), (0, 0)]


def start_scorers_without(monkeypatch, *calls):
    first = sandboxes.refusing(*calls)
    monkeypatch.setattr(process, "main_of", lambda module: first + main_of(module))


@pytest.mark.parametrize("has_landlock", [True, False])
def test_a_scorer_that_evaluates_answers_takes_any_right_one_and_is_confined(
    tmp_path, monkeypatch, caplog, has_landlock
):
    if not has_landlock:
        sandboxes.need_namespaces()
        start_scorers_without(monkeypatch, sandboxes.LANDLOCK)
    monkeypatch.setattr(generators, "PROCESSOR_SECONDS", 1)
    (example,) = read_examples("reasoning-gym:countdown:size=1", "custom")
    writes = f"open({str(tmp_path / 'written')!r}, 'w').close()"
    with closing(GeneratedTask(QATask())) as task:
        wrong = [answer(task, example, text).score for text in (writes, "exit()", "9**9**9**9")]
        assert answer(task, example, f"({example.answers[0]})").score == 1
    assert wrong == [0, 0, 0]
    assert not (tmp_path / "written").exists()
    assert "'9**9**9**9' counts as wrong" in caplog.text


def test_with_no_isolation_such_a_scorer_runs_only_when_told_to(monkeypatch):
    (example,) = read_examples("reasoning-gym:countdown:size=1", "custom")
    start_scorers_without(monkeypatch, sandboxes.LANDLOCK, sandboxes.call_number("unshare"))
    message = "without Landlock .* or user namespaces .*allow_unisolated"
    with closing(GeneratedTask(QATask())) as task, pytest.raises(GraderError, match=message):
        answer(task, example, example.answers[0])
    with closing(GeneratedTask(QATask(), allow_unisolated=True)) as task:
        assert answer(task, example, example.answers[0]).score == 1


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("chain-sum", "did you mean chain_sum"),
        ("chain_sum:terms=3", "no option terms; use min_terms"),
        ("chain_sum:size", "options .* cannot be read"),
        ("chain_sum:seed='x'", "options .* cannot be read"),
    ],
)
def test_a_mistake_in_the_name_is_explained(source, message):
    with pytest.raises(UserError, match=message):
        read_examples(f"reasoning-gym:{source}", "custom")


def test_such_data_needs_no_reward_and_asks_for_the_answers_form():
    config = load_config({"model": "m", "data.train": "reasoning-gym:chain_sum"})
    assert (config.task, config.agent.tools) == ("custom", ())
    assert "<answer>" in config.agent.system
