"""A call to the sandbox against a new, unconfined interpreter for the same program.

    python benchmarks/sandbox.py [--calls 20]

The limit is the ratio that a sandbox with no cost would reach: the program is run in this process,
with its libraries loaded and warm.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial

from copes.tools import PythonSandbox

SYMPY = "from sympy import *\nt, u = symbols('t u')\n"
# Each call has its own n, and none is a program that the server ran to warm up.
PROGRAMS = {
    "arithmetic": "print({n} - 28)",
    "SymPy, a quadratic": (
        "import sympy\nt = sympy.Symbol('t')\nprint(sympy.solve(t**2 - {n} * t + 3, t))"
    ),
    "SymPy, a linear system": SYMPY + "print(solve([Eq({n} * t + u, 7), Eq(t - u, 2)], [t, u]))",
    "SymPy, an integral": SYMPY + "print(integrate(t**2 * exp(-{n} * t), (t, 0, oo)))",
    "SymPy, numbers": SYMPY + "print(factorint(1001 * {n}), Rational({n}, 7) + sqrt(4 * {n}))",
    "NumPy": "import numpy as np\nprint(np.linalg.solve({n} * np.eye(3), np.ones(3)))",
    "SciPy": "from scipy.optimize import brentq\nprint(brentq(lambda t: t**3 - {n}, 0, 100))",
}
CALLS_PER_BASELINE = 7


def in_new_interpreter(code):
    single_threaded = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    single_threaded.pop("PYTHONDONTWRITEBYTECODE", None)
    return subprocess.check_output([sys.executable, "-c", code], env=single_threaded, text=True)


def in_sandbox(sandbox, code):
    result = sandbox.run(code)
    assert result.ok, result.output
    return result.output


def in_this_process(code):
    with redirect_stdout(io.StringIO()):
        exec(code, {})


def milliseconds(run, code):
    started = time.perf_counter()
    run(code)
    return 1000 * (time.perf_counter() - started)


def compare(run, codes):
    """Return the median times of the three ways, which take turns in case the machine drifts."""
    cold, warm, own = [], [], []
    for i, code in enumerate(codes):
        if i % CALLS_PER_BASELINE == 0:
            cold.append(milliseconds(in_new_interpreter, code))
        warm.append(milliseconds(run, code))
        own.append(milliseconds(in_this_process, code))
    return map(statistics.median, (cold, warm, own))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=20)
    calls = parser.parse_args().calls
    if calls < 1:
        parser.error("--calls must be at least 1")
    print("| program | new interpreter, ms | sandbox, ms | ratio | limit | first, ms | calls/s |")
    print("| --- |" + " ---: |" * 6)
    with PythonSandbox() as sandbox, ThreadPoolExecutor(16) as pool:
        run = partial(in_sandbox, sandbox)
        for name, program in PROGRAMS.items():
            trial, *codes = (program.format(n=n) for n in range(5, 6 + calls))
            first = milliseconds(run, trial)
            # This also writes any missing bytecode.
            assert run(trial) == in_new_interpreter(trial).rstrip()
            in_this_process(trial)
            cold, warm, own = compare(run, codes)
            started = time.perf_counter()
            list(pool.map(run, codes))
            rate = calls / (time.perf_counter() - started)
            print(
                f"| {name} | {cold:.0f} | {warm:.1f} | {cold / warm:.1f}x | {cold / own:.0f}x "
                f"| {first:.0f} | {rate:.0f} |",
                flush=True,
            )
    print(
        "\nMedians. A first call starts its server, if none has; "
        f"calls/s is from 16 threads on {len(os.sched_getaffinity(0))} cores."
    )


if __name__ == "__main__":
    main()
