"""Runs the episodes that an evaluation lacks, whether it is new or resumed."""

import logging
import math
import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from copes.config.schema import Config
from copes.envs.factory import FIX, PromptLengths
from copes.envs.protocol import Stop
from copes.errors import UserError
from copes.evaluation.benchmarks import Benchmark, Choice, EvalTarget, LoadedTarget, load_benchmarks
from copes.evaluation.folder import BASE, Evaluation, Generations, is_evaluation
from copes.evaluation.results import compare_evaluations, summarise
from copes.evaluation.spot_check import scores_are_unchanged
from copes.rewards.custom import check_reward, is_relative
from copes.rollouts.episode import Episode, Place
from copes.rollouts.groups import Opponents
from copes.rollouts.jobs import Job
from copes.runs.identity import fixed_settings
from copes.runs.journal import Journal
from copes.runs.scoring import WHAT, ScoringCode
from copes.runs.storage import Record, locked, writing
from copes.utils import progress
from copes.utils.concurrency import sigterm_as_interrupt
from copes.utils.seeds import derive_seed
from copes.workers.pool import start_pool
from copes.workers.rollouts import run_jobs

_TRAINING_KEYS = {
    "method",
    "batch_size",
    "revisits",
    "strategy",
    "grpo",
    "feedback",
    "adapter",
    "weights",
}

log = logging.getLogger(__name__)


class BenchmarkRun:
    """A benchmark with the episodes that it has so far. Any thread may add to them."""

    def __init__(
        self, benchmark: Benchmark, evaluation: Evaluation, opponents: Opponents | None
    ) -> None:
        self.benchmark = benchmark
        self.opponents = opponents
        self.generations = Generations(evaluation.generations(benchmark.name))
        self._waiting = Journal(
            evaluation.waiting(benchmark.name), evaluation.anchor(benchmark.name)
        )
        self._lock = threading.Lock()
        self._is_closed = False

    def has(self, place: Place) -> bool:
        return place in self.generations.samples or self._waiting.has(place)

    def grouped(self) -> list[Episode]:
        return [it for it in self._waiting.grouped() if it.place not in self.generations.samples]

    def keep(self, episode: Episode) -> None:
        if episode.is_waiting:
            self._waiting.keep(episode)
        else:
            self.keep_grades([episode])

    def keep_grades(self, episodes: Sequence[Episode]) -> None:
        # A failed episode is not kept, so the same command tries it again.
        scored = [each for each in episodes if not each.failure and not each.is_waiting]
        records = {it.place: it.record(self.benchmark.examples[it.place.problem]) for it in scored}
        with self._lock:
            if records and not self._is_closed:
                self.generations.append(records)

    def close(self) -> None:
        """Stop writing: a grader may finish after the evaluation has given up its folder."""
        self._waiting.close()
        with self._lock:
            self._is_closed = True

    def count_missing(self) -> int:
        return sum(place not in self.generations.samples for place in self.benchmark.places)

    def finish(self, evaluation: Evaluation, other: Evaluation | None) -> None:
        name, results = self.benchmark.name, summarise(self.benchmark, self.generations.samples)
        evaluation.finish(name, results)
        if opponent := evaluation.opponent(name):
            results["opponent"] = opponent["label"]
            if comparison := compare_evaluations(other, evaluation, name):
                results["win_rate"] = asdict(comparison.win_rate)
                results["verdict"] = comparison.describe(
                    f'"{opponent["label"]}"', f'"{evaluation.label}"'
                )
            evaluation.finish(name, results)
        if not self.grouped():
            with writing(evaluation.waiting(name)):
                evaluation.waiting(name).unlink(missing_ok=True)
        if cut := results["stops"].get(Stop.CONTEXT_LIMIT):
            log.warning(
                "%s: %d episodes filled the context and were graded as they stood", name, cut
            )


def evaluate(
    target: EvalTarget, choice: Choice, folder: Path, against: Path | None = None
) -> dict[str, Record]:
    """Return the chosen benchmarks' results. Episodes that `folder` holds are not run again.

    Each is compared with its like in the evaluation `against`, if there is one. Under a relative
    reward, a run's step is otherwise compared with its base.
    """
    if against and not is_evaluation(against):
        raise UserError(f"{against} is not an evaluation: name the --out of copes eval")
    with sigterm_as_interrupt(), locked(folder):
        return _evaluate(target, load_benchmarks(target, choice), folder, against)


def _evaluate(
    target: EvalTarget, benchmarks: Sequence[Benchmark], folder: Path, against: Path | None
) -> dict[str, Record]:
    loaded = target.load()
    settings = _fixed_settings(target.config, loaded)
    scoring = ScoringCode.of(loaded.spec.environment)
    evaluation = Evaluation.start(folder, target.label, loaded.weights, settings, scoring.digest)
    for each in benchmarks:
        evaluation.add(each)
        check_reward(loaded.spec.environment.task, each.examples)
    _drop_stale_episodes(evaluation, scoring, target.config, loaded, benchmarks)
    evaluation.manifest |= {"source": scoring.source} if scoring.source else {}
    task = loaded.spec.environment.task
    relative = [each for each in benchmarks if is_relative(task, each.examples)]
    if relative and against is None and target.step:
        log.info("the reward only compares episodes, so the base is evaluated first")
        _evaluate(replace(target, step=0), relative, against := folder / BASE, None)
    other = _open_comparable(against, evaluation, benchmarks) if against else None
    opponents = {each.name: evaluation.set_opponent(each.name, other) for each in relative}
    lengths = PromptLengths(loaded.spec.environment)
    benchmarks = [_within_context(each, lengths) for each in benchmarks]
    waiting = []
    for each in benchmarks:
        work = BenchmarkRun(each, evaluation, opponents.get(each.name))
        if work.count_missing():
            waiting.append(work)
        else:
            work.finish(evaluation, other)
    try:
        if waiting:
            _sample(target.config, loaded, waiting, evaluation, other)
    except KeyboardInterrupt:
        log.info("stopping: run the same command to go on")
        raise
    return {
        each.name: evaluation.results[each.name] | _gain(other, evaluation, each.name)
        for each in benchmarks
    }


def _open_comparable(
    folder: Path, evaluation: Evaluation, benchmarks: Sequence[Benchmark]
) -> Evaluation:
    """Open the evaluation of `--against`, or refuse it if its figures do not compare."""
    other = Evaluation.open(folder)
    if not (other.is_scored_like(evaluation) or _differs_in_values(other, evaluation)):
        raise UserError(
            f"{folder} was scored by another task or by other code ({WHAT}), so the figures "
            "do not compare: run its copes eval command again with this code"
        )
    if not any(other.matching_benchmark(evaluation, each.name) for each in benchmarks):
        raise UserError(
            f"{folder} has no finished benchmark with the same problems: evaluate both on "
            "the same data, with the same --size"
        )
    return other


def _drop_stale_episodes(
    evaluation: Evaluation,
    scoring: ScoringCode,
    config: Config,
    loaded: LoadedTarget,
    benchmarks: Sequence[Benchmark],
) -> None:
    """Start again if other code scored the stored episodes. If no digest can tell, replay a few."""
    is_same = evaluation.code == scoring.digest
    is_in_doubt = scoring.is_partly_unseen if is_same else evaluation.code is None
    if is_in_doubt and any(evaluation.generations(each.name).exists() for each in benchmarks):
        jobs = {each.name: _job(each, config.eval.seed) for each in benchmarks}
        if (holds := scores_are_unchanged(evaluation, jobs, config, loaded)) is not None:
            is_same = holds
        if is_same:
            evaluation.manifest["code"] = scoring.digest
    if not is_same:
        kept = evaluation.supersede(scoring.digest)
        log.warning("%s has changed, so the earlier figures have moved to %s", WHAT, kept)
        for each in benchmarks:
            evaluation.add(each)


def _differs_in_values(other: Evaluation, evaluation: Evaluation) -> bool:
    return other.code != evaluation.code and other.has_same_script(evaluation)


def _gain(other: Evaluation | None, evaluation: Evaluation, name: str) -> Record:
    if other is None:
        return {}
    if (comparison := compare_evaluations(other, evaluation, name)) is None:
        log.warning("%s is not compared, since %s has not scored its problems", name, other.folder)
        return {}
    verdict = comparison.describe(f'"{other.label}"', f'"{evaluation.label}"')
    if _differs_in_values(other, evaluation):
        verdict += (
            " The script gave another value to a variable that the task's code reads, so the "
            "difference may not be the model's."
        )
    return {"gain": asdict(comparison.gain), "verdict": verdict}


def _within_context(benchmark: Benchmark, lengths: PromptLengths) -> Benchmark:
    if places := lengths.too_long(benchmark.examples):
        lengths.check_some_fit(benchmark.examples, places, benchmark.name)
        found = lengths.describe(benchmark.examples, places, benchmark.name)
        log.warning("%s. They are left out of every figure: to keep them, %s", found, FIX)
    return replace(benchmark, too_long=places)


def _fixed_settings(config: Config, loaded: LoadedTarget) -> dict[str, Any]:
    """Return the settings that decide an episode's outcome. The number of samples is not one."""
    settings = {
        key: value
        for key, value in fixed_settings(config).items()
        if key.partition(".")[0] not in _TRAINING_KEYS
    }
    engine = loaded.spec.engine
    resolved = {"dtype": engine.dtype, "context_length": engine.context_length}
    return settings | resolved | {"eval.seed": config.eval.seed}


def _sample(
    config: Config,
    loaded: LoadedTarget,
    works: Sequence[BenchmarkRun],
    evaluation: Evaluation,
    other: Evaluation | None,
) -> None:
    with progress.waiting("starting the engine"):
        pool = start_pool(loaded.spec, loaded.history, config.replicas, config.cluster)
    with closing(pool):
        log.info("%s", pool.description)
        left = sum(work.count_missing() for work in works)
        log.info("%s: %s episodes to run", evaluation.label, f"{left:,}")
        # Only now, so that a model that does not start leaves no folder behind.
        evaluation.save()
        for work in works:
            size = min(config.eval.batch_size, math.ceil(work.count_missing() / pool.size))
            jobs = _job(work.benchmark, config.eval.seed).split(size)
            with closing(work):
                name, share = work.benchmark.name, config.failures.max_share
                run_jobs(pool, jobs, name, share, work, work.opponents)
            work.finish(evaluation, other)


def _job(benchmark: Benchmark, seed: int) -> Job:
    places = benchmark.places
    return Job(
        tuple(benchmark.examples[problem] for problem, _ in places),
        sampling=benchmark.sampling,
        seeds=tuple(derive_seed(seed, "sample", *place) for place in places),
        transcripts=len(places),
        reset_seeds=tuple(derive_seed(seed, "sample", problem, 0) for problem, _ in places),
        places=places,
    )
