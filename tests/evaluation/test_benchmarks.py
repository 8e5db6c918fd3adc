import json
from pathlib import Path

import pytest

from copes import UserError
from copes.config.loading import load_config
from copes.envs.protocol import Sampling
from copes.evaluation.benchmarks import Choice, EvalTarget, load_benchmarks


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [{"question": f"What is {n} + 1?", "answer": n + 1, "twice": 2 * n} for n in range(20)]
    for name in ("aime24_test.jsonl", "claimed.jsonl", "a/test.jsonl", "b/test.jsonl", "k=2.jsonl"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))


def load(*data, settings=None, **choice):
    subject = EvalTarget(load_config({"model": "unused"}, settings))
    return {each.name: each for each in load_benchmarks(subject, Choice(data, **choice))}


def test_the_defaults_are_the_papers():
    found = load("aime24_test.jsonl", "claimed.jsonl")
    assert {name: each.samples for name, each in found.items()} == {
        "aime24_test": 256,
        "claimed": 32,
    }
    assert found["claimed"].sampling == Sampling(temperature=0.3, top_p=1.0)


def test_greedy_decoding_takes_one_sample():
    assert load("claimed.jsonl", temperature=0)["claimed"].samples == 1


def test_benchmarks_are_named_after_their_files_unless_a_name_is_given():
    data = ("a/test.jsonl", "b/test.jsonl", "k=2.jsonl", "mine=a/test.jsonl", "builtin:arithmetic")
    assert list(load(*data)) == ["a-test", "b-test", "k-2", "mine", "arithmetic"]


def test_the_configs_benchmarks_are_all_run_or_picked_by_name():
    tables = {
        "one": {"data": "a/test.jsonl", "samples": 3, "answer_column": "twice"},
        "two": {"data": "b/test.jsonl", "size": 5},
    }
    settings = {"eval": {"samples": 7, "benchmarks": tables}}
    found = load(settings=settings)
    assert [(each.samples, len(each.examples)) for each in found.values()] == [(3, 20), (7, 5)]
    assert found["one"].examples[4].answers == ("8",)
    assert list(load("two", settings=settings)) == ["two"]
    moved = load("one=claimed.jsonl", settings=settings)["one"]
    assert (moved.source, moved.samples) == ("claimed.jsonl", 3)
    assert load("one", settings=settings, samples=2)["one"].samples == 2


def test_a_subset_is_decided_by_the_seed():
    def questions(seed):
        return load("claimed.jsonl", size=6, settings={"eval.seed": seed})["claimed"].examples

    assert len(questions(1088)) == 6
    assert questions(1088) == load("claimed.jsonl", size=6)["claimed"].examples != questions(1)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ((), {}, "nothing to evaluate on"),
        (("x=a/test.jsonl", "X=b/test.jsonl"), {}, "two benchmarks are called X"),
        ((), {"eval": {"benchmarks": {"a/b": {"data": "claimed.jsonl"}}}}, "cannot name"),
        ((), {"eval.benchmarks.x.samples": 2}, "eval.benchmarks.x.data is not set"),
        (("missing.jsonl",), {}, "missing.jsonl"),
    ],
)
def test_mistakes_are_named(data, settings, message):
    with pytest.raises(UserError, match=message):
        load(*data, settings=settings)
