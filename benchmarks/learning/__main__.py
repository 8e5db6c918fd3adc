"""`auto`, feedback alone, members alone and LoRA GRPO on eight tasks: one table and one plot.

    python -m benchmarks.learning OUT DATA [--tasks banking] [--methods auto grpo] [--seeds 11]

DATA has routing/{banking,work}_SPLIT.jsonl and calls/{get_weather,rate_book}_SPLIT.jsonl for the
splits train, validation and test, and math/word_problems_{train,test}.jsonl.

Time is a run's own processor time on one thread, without start-up and scoring. On routing and
arguments, `auto` and feedback alone get a number of episodes, and members alone and GRPO get the
time that `auto` took with its own settings on that seed. On the other tasks all get one time. The
last step is scored greedily. The plot's lines are the scores of the training episodes, which are
sampled.

GRPO's rate (2e-4 to 2e-3), then its temperature (1, 0.6) and then whether it has the push are
chosen by runs of at most 75 s, or 200 s for arguments, on another seed and the task's validation
problems. The two routing domains share one search, as do the two kinds of arguments. A value that
is given with --set is not searched. GRPO's time leaves out writing its snapshots and loading them
into the engine, which a trainer with no ledger would not do.

A result that is in OUT is not made again, even if the package has changed. The table shows all of
them. GRPO's weights are not kept, so --forgetting covers only its new runs. It leaves out a
4-bit base, into which an adapter cannot be merged.
"""

import argparse
import os
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

from benchmarks.learning.methods import BASES, TRAINED
from benchmarks.learning.report import PLOTTED, draw, read_results, table
from benchmarks.learning.study import Study
from benchmarks.learning.tasks import TASKS
from benchmarks.learning.trial import Trial
from copes import UserError
from copes.config.loading import parse_overrides

SEEDS = {"test": (11, 12, 13), "validation": (1, 2, 3)}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("out", type=Path)
    add("data", type=Path)
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--methods", nargs="+", choices=TRAINED, default=PLOTTED)
    add("--seeds", nargs="+", type=int, help="11 12 13, or 1 2 3 where validation is scored")
    add(
        "--set", nargs="+", default=[], metavar="KEY=VALUE", help="for each method that has the key"
    )
    add("--model", help="in place of SmolLM2-135M-Instruct")
    add("--tune", action="store_true", help="score the validation problems, not the test problems")
    add("--multiple", type=int, help="train this many times the default steps, and validate often")
    add("--forgetting", action="store_true", help="add the loss on unrelated text")
    add("--exports", action="store_true", help="score routing's and arguments' exported adapters")
    add("--jobs", type=int, default=1, help="runs side by side, a core each")
    add("--report", action="store_true", help="run nothing, and show what has been run")
    options = parser.parse_args()
    try:
        parse_overrides(options.set)
    except UserError as error:
        parser.error(str(error))
    return options


def succeeds(study: Study, trial: Trial) -> bool:
    """Measure the trial. If that fails, say why, and let the other runs go on."""
    try:
        study.measure(trial)
    except Exception as error:
        cause = error if isinstance(error, UserError) else traceback.format_exc()
        print(f"{trial.task}, {trial.method}, seed {trial.seed} failed: {cause}", file=sys.stderr)
        return False
    return True


def main() -> None:
    options = parse_options()
    os.environ["OMP_NUM_THREADS"] = "1"
    split = "validation" if options.tune or options.multiple else "test"
    changes = (*([f"model={options.model}"] if options.model else []), *sorted(options.set))
    study = Study(
        options.out.resolve(), options.data.resolve(), options.forgetting, options.exports
    )
    # Seed by seed, so that a command that is stopped early has something for every row.
    order = product(options.seeds or SEEDS[split], options.methods, options.tasks)
    trials = [
        Trial(task, method, split, seed, changes, options.multiple) for seed, method, task in order
    ]
    with ThreadPoolExecutor(options.jobs) as threads:
        successes = list(threads.map(partial(succeeds, study), [] if options.report else trials))
    results = read_results(study.folder)
    print(*table(results), sep="\n")
    draw(results, split, BASES["base"].own(changes), study.folder / "learning.png")
    sys.exit(0 if all(successes) else 1)


if __name__ == "__main__":
    main()
