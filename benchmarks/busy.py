"""A quickstart step while other programs keep cores busy, against the same step alone.

python -m benchmarks.busy [--busy 1 2] [KEY=VALUE ...]
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

import torch

from copes.config.loading import parse_overrides
from copes.rollouts.jobs import Job
from copes.training.preparation import RunContext
from copes.workers.history import History
from copes.workers.pool import LocalPool
from copes.workers.replica import Replica
from tests.support.clusters import evaluate, prepared_from

# It ends with its parent, however that ends.
SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**6))"


@contextmanager
def busy_programs(count: int) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(count):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", SPIN])).kill)
        yield


def time_step(pool: LocalPool, context: RunContext) -> float:
    start = time.perf_counter()
    _, update = evaluate(pool, context, 0)
    pool.apply(update)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--busy", type=int, nargs="+", default=[1, 2], help="numbers of programs")
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE")
    options = parser.parse_args()
    # An update too small to move a weight costs as much as any, and leaves the next step the same.
    settings = parse_overrides([*options.settings, "strategy.alpha=1e-20"])
    context = prepared_from("quickstart", **settings)
    print("| busy programs | step, s | against none |\n| ---: | ---: | ---: |")
    with closing(LocalPool(Replica(context.spec, History()))) as pool:
        list(pool.run([Job(context.problems.batch(2))]))  # Starts the tools.
        alone = None
        for count in (0, *options.busy):
            with busy_programs(count):
                seconds = time_step(pool, context)
            alone = alone or seconds
            print(f"| {count} | {seconds:.1f} | {seconds / alone:.2f} |", flush=True)
    print(f"\n{torch.get_num_threads()} threads, {context.config.strategy.population} members")


if __name__ == "__main__":
    main()
