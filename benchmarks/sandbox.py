"""A call to the sandbox against a new, unconfined interpreter for the same program.

python benchmarks/sandbox.py [--calls 100]
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from copes.tools import PythonSandbox

# Each call has its own n, and none is a program that the server ran to warm up.
PROGRAMS = {
    "arithmetic": "print({n} - 28)",
    "SymPy": "import sympy\nt = sympy.Symbol('t')\nprint(sympy.solve(t**2 - {n} * t + 3, t))",
    "NumPy": "import numpy as np\nprint(np.linalg.solve({n} * np.eye(3), np.ones(3)))",
    "SciPy": "from scipy.optimize import brentq\nprint(brentq(lambda t: t**3 - {n}, 0, 100))",
}
BASELINE_CALLS = 5


def in_new_interpreter(code):
    single_threaded = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    single_threaded.pop("PYTHONDONTWRITEBYTECODE", None)
    return subprocess.check_output([sys.executable, "-c", code], env=single_threaded, text=True)


def in_sandbox(sandbox, code):
    result = sandbox.run(code)
    assert result.ok, result.output
    return result.output


def milliseconds(run, code):
    started = time.perf_counter()
    run(code)
    return 1000 * (time.perf_counter() - started)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=100)
    calls = parser.parse_args().calls
    print("| program | new interpreter, ms | sandbox, ms | ratio | first call, ms | calls/s |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for name, program in PROGRAMS.items():
        codes = [program.format(n=n) for n in range(5, 5 + calls)]
        expected = in_new_interpreter(codes[0]).rstrip()  # Also writes any missing bytecode.
        cold = statistics.median(
            milliseconds(in_new_interpreter, c) for c in codes[:BASELINE_CALLS]
        )
        with PythonSandbox() as sandbox, ThreadPoolExecutor(16) as pool:
            run = partial(in_sandbox, sandbox)
            first = milliseconds(run, codes[0])
            assert run(codes[0]) == expected
            warm = statistics.median(milliseconds(run, code) for code in codes)
            started = time.perf_counter()
            list(pool.map(run, codes))
            rate = calls / (time.perf_counter() - started)
        print(
            f"| {name} | {cold:.0f} | {warm:.1f} | {cold / warm:.1f}x | {first:.0f} | {rate:.0f} |"
        )
    print(f"\nMedians; calls/s is from 16 threads on {len(os.sched_getaffinity(0))} cores.")


if __name__ == "__main__":
    main()
