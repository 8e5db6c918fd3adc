import json
import re
import runpy
from contextlib import closing
from pathlib import Path

import pytest

from copes.data import read_examples
from copes.data.reading import read_attempts
from copes.rewards.extraction import extract
from copes.rewards.math import MathTask
from copes.rewards.math.equivalence import equivalent
from copes.rewards.qa import QATask

ROOT = Path(__file__).parents[2]
# Digits that are no number of their own: \frac12, 1\frac{1}{2}, x^2, 101_2, 4:30 and 1,000.
NUMBER = re.compile(
    r"""
      (?: \d\ ? )? \\[dt]?frac\ ?(?:\d\ ?\d|\d|\{\d+\}\ ?\d) | \d+\ ?\\[dt]?frac\ ?\{\d+\}\{\d+\}
    | \^\d | [\dA-F.]*\}?_\{?\d+ | [\d\\!]+:[\d:\\!]+ | \d+(?:(?:,|,\\!\ ?|\{,\})\d{3})+(?:\.\d+)?
    | \d*\.\d*\\overline\{?\d+ | (?P<number>\d*\.?\d+)
    """,
    re.VERBOSE,
)
# Their numbers are read as text: in a date, an hour, an unknown function, or before a shape.
READ_AS_TEXT = {
    r"\text{June 1}",
    r"\text{October 1}",
    r"1\text{ a.m.}",
    "f(1 - x)",
    "f(1) < f(1) < f(1)",
    r"\frac{1}{1}\triangle ABC",
}


def respelled(gold, change=0):
    """Write each 12 as 12.0, which only parsing can match, and add `change` to the first."""
    changes = iter([change])

    def respell(found):
        if not found["number"]:
            return found[0]
        whole, _, decimals = found[0].partition(".")
        return f"{int(whole or 0) + next(changes, 0)}.{decimals}0"

    return NUMBER.sub(respell, gold)


@pytest.fixture(scope="module")
def golds(shared_data):
    paths = sorted((shared_data / "math").glob("*.jsonl"))
    return sorted({each.answers[0] for path in paths for each in read_examples(path, "math")})


def test_each_gold_comes_out_of_a_box_as_it_went_in(golds):
    assert [extract([f"<answer>\\boxed{{{gold}}}</answer>"]).text for gold in golds] == golds


@pytest.mark.slow
def test_each_form_of_gold_equals_itself_respelled_and_not_itself_changed(golds):
    forms = {re.sub(r"\d+", "1", gold): gold for gold in golds if respelled(gold) != gold}
    assert len(forms) > 900
    missed = {form for form, gold in forms.items() if not equivalent(gold, respelled(gold))}
    assert missed == READ_AS_TEXT
    assert [gold for gold in forms.values() if equivalent(gold, respelled(gold, 1))] == []


def test_a_labelled_gold_accepts_its_number_and_no_other(shared_data):
    for example in read_examples(shared_data / "forms/asdiv.jsonl", "math"):
        number = int(example.answers[0].split()[0])
        assert equivalent(example.answers[0], str(number))
        assert not equivalent(example.answers[0], str(number + 1))


@pytest.mark.slow
@pytest.mark.parametrize("make_task", [MathTask, QATask])
def test_only_the_right_choice_scores_however_it_is_named(shared_data, make_task):
    path = shared_data / "forms/mmlu_stem.jsonl"
    rows = map(json.loads, path.read_bytes().splitlines())
    with closing(make_task()) as task:
        for row, example in zip(rows, read_examples(path, "math"), strict=True):
            for index, (letter, text) in enumerate(zip("ABCD", row["choices"], strict=True)):
                for reply in (letter, text, f"{letter}. {text}"):
                    grade = task.grade(example, [f"<answer>{reply}</answer>"], False)
                    assert grade.score == (index == row["answer"]), reply


@pytest.mark.slow
def test_generations_agree_but_for_nine_wrong_labels(shared_data):
    path = shared_data / "grader/math_generations.jsonl"
    labels = [json.loads(line)["correct"] for line in path.read_bytes().splitlines()]
    with closing(MathTask()) as task:
        grades = [(task.grade(a.example, a.outputs, False), a) for a in read_attempts(path, "math")]
    differing = [
        (attempt.example.answers[0], grade.extracted)
        for (grade, attempt), label in zip(grades, labels, strict=True)
        if grade.score != label
    ]
    assert len(differing) == 9
    assert set(differing) == {("10{,}000", "10000"), ("4:30p..", r"4:30 \text{ p.m.}")}


@pytest.mark.slow
def test_the_manual_gives_the_counts_of_the_benchmark(shared_data):
    checks = runpy.run_path(ROOT / "benchmarks/grader.py")["checks"]
    manual = (ROOT / "docs/benchmarks.md").read_text("utf-8")
    with closing(MathTask()) as task:
        for name, pairs, label in checks(shared_data):
            accepted = [line for line, pair in enumerate(pairs, 1) if task.is_correct(*pair)]
            assert f"| {name} | {len(pairs)} | {len(accepted)} |" in manual
            if name.startswith("hard") and not label:
                assert accepted == [27]  # Its "wrong" answer is the gold's set in another order.
