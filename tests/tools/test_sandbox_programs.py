import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from copes.errors import UserError
from copes.tools import InvalidCall, PythonSandbox
from copes.tools.python import PythonTool, isolation_status
from copes.tools.settings import PythonSettings


@pytest.mark.parametrize(
    ("code", "output"),
    [
        ("print(6 * 7)", "42"),
        (" 358 - 28 ", "330"),
        (" x = 2\nx + 1 ", "3"),
        ("\n    for i in range(2):\n        print(i)\n", "0\n1"),
        (" if True:\n    print(1)\nprint(2) ", "1\n2"),
        ("```python\nprint(5)\n```", "5"),
        ("x = 1\r\nx\r\n", "1"),
        ("'text'", "text"),
        ("1\n2", "2"),
        ("None", ""),
        ("", ""),
        ("print('π≈3', end='')", "π≈3"),
        ("print('\\ud800')", "?"),
        ("import os; _ = os.write(1, b'\\xff')", "\ufffd"),
        ("import sys; print(1); print(2, file=sys.stderr); print(3)", "1\n2\n3"),
        ("if __name__ == '__main__': print('main')", "main"),
        ("print(1); exit(); print(2)", "1"),
        ("len(str(10 ** 5000))", "5001"),
        ("from __future__ import annotations\ndef f(x: missing): return 1\nf(0)", "1"),
        ("import pickle\nclass A: pass\ntype(pickle.loads(pickle.dumps(A()))).__name__", "A"),
        ("open('m.py', 'w').write('x = 4')\nimport m\nm.x", "4"),
        ("import tempfile\nwith tempfile.TemporaryDirectory(): print('made')", "made"),
        ("import threading\nthreading.Timer(0.05, print, ['late']).start()", "late"),
        ("import asyncio\nasyncio.run(asyncio.sleep(0, 'woke'))", "woke"),
        ("import datetime\ndatetime.date(2024, 3, 1) - datetime.timedelta(1)", "2024-02-29"),
        ("import hashlib\nhashlib.md5(b'').hexdigest()[:8]", "d41d8cd9"),
        ("from sympy import *\nx = symbols('x')\nsolve(x**2 - 4)", "[-2, 2]"),
        ("import numpy as np\nround(np.linalg.det(2 * np.eye(3)))", "8"),
        ("from scipy.optimize import brentq\nround(brentq(lambda x: x - 2, 0, 5))", "2"),
        ("import scipy, tempfile\nwith tempfile.TemporaryFile(): print('made')", "made"),
        ("__import__('num' + 'py').arange(4).sum()", "6"),
    ],
)
def test_a_program_shows_what_a_notebook_would(sandbox, code, output):
    result = sandbox.run(code)
    assert (result.ok, result.output) == (True, output)


@pytest.mark.parametrize(
    ("code", "ending"),
    [
        ("def f(:", "SyntaxError: invalid syntax"),
        ("return 1", "SyntaxError: 'return' outside function"),
        ("1\0", "null bytes"),
        ("input()", "EOFError: EOF when reading a line"),
        ("raise SystemExit(3)", "SystemExit: 3"),
        ("import os; os._exit(7)", "status 7"),
        ("import os; os.abort()", "Aborted"),
        ("def f(): f()\nf()", "maximum recursion depth exceeded"),
        ("import sys; sys.stdout.close(); sys.stderr = None; 1 / 0", "division by zero"),
        ("import sympy\nsympy.Matrix([[0]]).inv()", "not invertible."),
    ],
)
def test_a_failure_is_told_in_a_few_lines(sandbox, code, ending):
    result = sandbox.run(code)
    assert not result.ok
    assert result.output.endswith(ending)
    assert len(result.output.splitlines()) <= 8
    assert ".py" not in result.output


def test_a_traceback_follows_the_output_and_quotes_the_line(sandbox):
    assert sandbox.run("print('before')\nx = {}['key']").output == (
        "before\nTraceback (most recent call last):\n"
        '  File "<program>", line 2, in <module>\n'
        "    x = {}['key']\nKeyError: 'key'"
    )


@pytest.mark.parametrize("letter", ["x", "語"])
@pytest.mark.parametrize("count", [4000, 100_000])
def test_long_output_keeps_both_ends(sandbox, letter, count):
    result = sandbox.run(f"print('first', '{letter}' * {count}, 'last')")
    assert result.ok
    assert result.output.startswith("first") and result.output.endswith("last")
    assert "truncated" in result.output and "\ufffd" not in result.output
    assert len(result.output) <= 4000


def test_concurrent_calls_get_their_own_answers(sandbox):
    with ThreadPoolExecutor(16) as pool:
        outputs = list(pool.map(lambda n: sandbox.run(f"{n} ** 2").output, range(64)))
    assert outputs == [str(n**2) for n in range(64)]


def test_calls_overlap(sandbox):
    code = "import time\nprint(time.time())\ntime.sleep(0.5)\ntime.time()"
    with ThreadPoolExecutor(4) as pool:
        spans = [result.output.split() for result in pool.map(sandbox.run, [code] * 4)]
    assert max(float(start) for start, _ in spans) < min(float(end) for _, end in spans)


@pytest.mark.parametrize(
    "code",
    [
        "import random; random.random()",
        "import numpy as np; np.random.rand()",
        "from numpy.random import normal as draw; draw()",
        "from sympy import *\nrandprime = randprime(2, 10**15)\nrandprime",
        "from scipy.stats import norm; norm.rvs()",
        "import time; time.time_ns()",
        "__import__('os').getpid()",
        "import statistics; statistics.NormalDist().samples(1)",
    ],
)
def test_a_program_that_varies_is_not_repeatable(sandbox, code):
    first, second = sandbox.run(code), sandbox.run(code)
    assert first.ok and first.output != second.output
    assert not first.repeatable


@pytest.mark.parametrize("code", ["id([])", "lambda: 0", "bytearray(2**30)"])
def test_what_hangs_on_the_machine_is_not_repeatable(sandbox, code):
    assert not sandbox.run(code).repeatable


@pytest.mark.parametrize(
    "code", ["total_time = 3\ntotal_time * 2", "set('abcdefgh')", "1 / 0", "1 +", "import math"]
)
def test_a_repeatable_program_repeats_in_another_sandbox(sandbox, code):
    with PythonSandbox() as other:
        assert other.run(code) == sandbox.run(code)
        assert other.run(code).repeatable


def test_recorded_calls_replay(sandbox, shared_data):
    lines = (shared_data / "grader" / "python_calls.jsonl").read_text("utf-8").splitlines()
    calls = [json.loads(line) for line in lines]
    assert [sandbox.run(call["code"]).output for call in calls] == [c["output"] for c in calls]


def test_the_tool_takes_code_and_never_answers_with_nothing():
    with closing(PythonTool(PythonSettings())) as tool:
        assert tool.call({"code": "1 + 1"}).output == "2"
        assert tool.call({"code": "x = 1"}).output == "The program printed nothing."
        for arguments in ({}, {"code": 1}, {"code": " "}, {"code": "1", "language": "python"}):
            with pytest.raises(InvalidCall, match="code"):
                tool.call(arguments)


@pytest.mark.parametrize("limits", [{"timeout": 0}, {"timeout": float("nan")}, {"memory": 5}])
def test_a_wrong_limit_is_named(limits):
    with pytest.raises(UserError, match=next(iter(limits))):
        PythonSandbox(**limits)


def test_strength_names_the_layers():
    isolation = isolation_status()
    assert isolation.isolated
    assert "Landlock" in str(isolation) and "seccomp" in str(isolation)
