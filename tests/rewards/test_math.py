import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil
import pytest

from copes.data.example import Example
from copes.rewards.math import MathTask
from copes.rewards.protocol import GraderError

# Small enough to pass the size guards, but SymPy searches it for square factors.
COSTLY = "+".join(rf"\sqrt{{{base}^{{9001}}+2}}" for base in (3, 5, 7, 11, 13))


@pytest.fixture(scope="module")
def task():
    with closing(MathTask(workers=1, seconds=1)) as task:
        yield task


def workers(parent=None):
    children = psutil.Process(parent).children()
    return {child for child in children if "copes.utils.process" in " ".join(child.cmdline())}


def test_plain_integers_need_no_worker():
    before = workers()
    with closing(MathTask()) as task:
        grade = task.grade(Example("", ("5", "073")), ["<answer>\\boxed{ 73 }</answer>"], True)
        assert (grade.extracted, grade.score, grade.reward) == ("73", 1, 1.1)
        assert not task.is_correct("73", "-73")
        assert workers() == before


def test_a_closing_statement_is_verified_but_penalised(task):
    grade = task.grade(Example("", ("1/2",)), ["Hmm. " * 10**5 + "The answer is $0.5$."], False)
    assert (grade.score, grade.reward) == (1, 0)
    assert not task.is_correct("7", "I tried 5, 6 and then 7")


@pytest.mark.parametrize(
    "form",
    [
        "Working.\n**Answer:** {}",
        "**Answer**: {}",
        "**Final Answer: {}**",
        "*Answer:* {}.",
        "__Answer:__ __{}__",
        "### Final Answer\n\n{}",
        "**Answer**\n${}$",
        "Answer: **{}** apples",
        "So the answer is **{}**.",
        "The answer to the question is `{}`.",
        "Ans = {}",
        r"\textbf{{Answer:}} {}",
        r"\textbf{{Answer: {}}}",
        "答案：{}",
        "Final Answer: The final answer is ${}$. I hope it is correct.",
        "Answer: {}\n\n**Explanation:** 30 and 4 make 34, or so.",
    ],
)
def test_a_stated_answer_is_read_through_its_markup(task, form):
    assert task.is_correct("34", form.format(34))
    assert not task.is_correct("34", form.format(35))


@pytest.mark.parametrize(
    "output",
    ["**Answer:** 34 or 35", "Answer: 34\nNo, 35.", "The wrong answer is 34", "Answer: 34**2"],
)
def test_a_statement_that_is_taken_back_is_wrong(task, output):
    assert not task.is_correct("34", output)


@pytest.mark.parametrize(
    ("answer", "score"), [("C", 1), ("29", 1), ("C. 29", 1), (r"\text{(D)}\ 29", 0), ("C. 27", 0)]
)
def test_a_label_with_a_value_must_have_both_right(task, answer, score):
    assert task.grade(Example("", ("C", "29")), [rf"\boxed{{{answer}}}"], False).score == score


def test_threads_get_their_own_verdicts(task):
    with ThreadPoolExecutor(8) as threads:
        verdicts = threads.map(lambda n: task.is_correct(f"{n}/2", str(n // 2)), range(40))
    assert list(verdicts) == [n % 2 == 0 for n in range(40)]


@pytest.mark.parametrize(
    "answer", [r"9^{9^{9^{9}}}", r"(10^{9})!", r"\binom{10^{12}}{10^{11}}", "e^{e^{e^{e^{9}}}}"]
)
def test_huge_values_are_wrong_without_costing_the_worker(task, answer):
    assert task.is_correct("12", "24/2")
    before = workers()
    assert not task.is_correct("12", answer)
    assert workers() == before


@pytest.mark.slow
def test_a_costly_answer_is_cut_off_and_the_next_is_graded(task):
    assert task.is_correct("3", "6/2")
    before = workers()
    assert not task.is_correct("12", COSTLY)
    assert len(before - workers()) == 1
    assert task.is_correct("4", "8/2")


@pytest.mark.slow
def test_a_worker_killed_from_outside_costs_no_verdict(task):
    assert task.is_correct("5", "10/2")
    for worker in workers():
        worker.kill()
    assert task.is_correct("6", "12/2")


def test_a_broken_library_is_an_error_and_not_a_wrong_answer(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    library = tmp_path / "latex2sympy2_extended.py"
    library.write_text("raise RuntimeError('damaged install')")
    with closing(MathTask()) as task, pytest.raises(GraderError, match="damaged install"):
        task.is_correct("1/2", "0.5")


def test_a_worker_that_never_replies_is_an_error(monkeypatch):
    monkeypatch.setattr("copes.rewards.math.task._WORKER_TIMEOUT", 0.01)
    before = workers()
    with closing(MathTask()) as task, pytest.raises(GraderError, match="no reply"):
        task.is_correct("1/2", "0.5")
    assert workers() == before


@pytest.mark.slow
def test_a_busy_worker_dies_with_its_killed_parent():
    script = (
        "from copes.rewards.math import MathTask; task = MathTask(seconds=60); "
        f"task.is_correct('1', '2/2'); print(flush=True); task.is_correct('1', {COSTLY!r})"
    )
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, env=environment
    ) as parent:
        parent.stdout.readline()
        (worker,) = workers(parent.pid)
        time.sleep(0.3)
        parent.send_signal(signal.SIGKILL)

    def runs():
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 2
    while runs() and time.monotonic() < deadline:
        time.sleep(0.02)
    if survived := runs():
        worker.kill()
    assert not survived
