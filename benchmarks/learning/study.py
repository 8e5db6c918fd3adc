"""Makes each run once, in a process of its own, after the runs that it depends on."""

import fcntl
import json
import math
import multiprocessing
import shutil
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.learning.exports import exported_scores
from benchmarks.learning.methods import BASES, GRPO_SEARCH, METHODS, SEARCH_SEED, key_of
from benchmarks.learning.tasks import TASKS, Setup
from benchmarks.learning.trial import Trial, run_trial, unrelated_loss
from copes.runs.folder import OPTIMISER, SNAPSHOTS
from copes.runs.storage import Record, replace_file
from tests.support.quantised import quantise


def in_a_process(function: Callable[..., Any], *arguments: object) -> Any:
    """Call the function in a new process, whose peak memory and processor time are its own."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "transformers.modeling_utils"])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


@contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Wait for any other thread or command that is making `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_name(f".{path.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


@dataclass(frozen=True)
class Study:
    folder: Path
    data: Path
    forgetting: bool = False
    exports: bool = False

    def measure(self, trial: Trial) -> None:
        """Make whatever the trial's row of the table lacks, its base included."""
        method, task = METHODS[trial.method], TASKS[trial.task]
        shared = BASES["base"].own(trial.changes)
        self._result(Trial(trial.task, method.base, trial.split, changes=shared))
        trial, seconds = replace(trial, changes=method.own(trial.changes)), task.seconds
        if method.takes_autos_time and math.isinf(seconds) and not trial.multiple:
            seconds = self._result(replace(trial, method="auto", changes=shared))["seconds"]
        self._result(self._tuned(trial) if trial.method == "grpo" else trial, seconds)

    def _tuned(self, trial: Trial) -> Trial:
        """Return the trial with the best value of each searched key that the user has not set."""
        name = TASKS[trial.task].tuned_on or trial.task
        seconds = min(TASKS[name].seconds, TASKS[name].search_seconds)
        given = set(map(key_of, trial.changes))
        searched = {key: values for key, values in GRPO_SEARCH.items() if key not in given}
        best = {key: values[0] for key, values in searched.items()}

        def changes(values: dict[str, str]) -> tuple[str, ...]:
            return (*trial.changes, *(f"{key}={value}" for key, value in values.items()))

        def score(values: dict[str, str]) -> float:
            search = Trial(name, "grpo", "validation", SEARCH_SEED, changes(values), is_search=True)
            return float(self._result(search, seconds)["score"])

        for key, values in searched.items():
            best = max((best | {key: value} for value in values), key=score)
        return replace(trial, changes=changes(best))

    def _result(self, trial: Trial, seconds: float = math.inf) -> Record:
        run = self.folder / trial.task / trial.name
        kept = run.with_suffix(".json")
        with exclusive(run):
            if kept.exists():
                result: Record = json.loads(kept.read_text())
            else:
                setup = self._setup(trial)
                model = self._quantised(trial, setup) if "4-bit" in trial.method else None
                result = in_a_process(run_trial, trial, setup, model, seconds, run)
                replace_file(kept, json.dumps(result))
                summary = f"{result['score']:.1%} after {result['seconds']:.0f} s"
                print(trial.task, trial.name, *trial.changes, summary, file=sys.stderr, flush=True)
            for measure in self._further_measures(trial, result, run):
                result |= in_a_process(measure, run)
                replace_file(kept, json.dumps(result))
            if trial.method == "grpo":  # Its snapshot is a whole model.
                for heavy in (SNAPSHOTS, OPTIMISER):
                    shutil.rmtree(run / heavy, ignore_errors=True)
        return result

    def _further_measures(
        self, trial: Trial, result: Record, run: Path
    ) -> Iterator[Callable[[Path], Record]]:
        has_weights = trial.method != "grpo" or (run / SNAPSHOTS).exists()
        can_merge = has_weights and "4-bit" not in trial.method
        if self.forgetting and "loss" not in result and can_merge and not trial.is_search:
            yield unrelated_loss
        has_adapter = trial.method not in (*BASES, "grpo")
        if self.exports and "peft" not in result and has_adapter and TASKS[trial.task].is_one_line:
            yield exported_scores

    def _setup(self, trial: Trial) -> Setup:
        with exclusive(folder := self.folder / trial.task / "task"):
            return TASKS[trial.task].setup(self.data, folder, trial.split)

    def _quantised(self, trial: Trial, setup: Setup) -> Path:
        model = trial.request(setup).config.model
        with exclusive(folder := self.folder / "4-bit" / model.strip("/").replace("/", "--")):
            if not folder.exists():
                partial = folder.with_name(f".{folder.name}.partial")
                shutil.rmtree(partial, ignore_errors=True)
                in_a_process(quantise, model, partial, "w4a16")
                partial.rename(folder)
        return folder
