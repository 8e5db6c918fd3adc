"""Runs a few of an evaluation's stored episodes again, to see whether they still score the same."""

from collections.abc import Mapping
from contextlib import closing
from itertools import islice

from copes.config.schema import Config
from copes.evaluation.benchmarks import LoadedTarget
from copes.evaluation.folder import Evaluation, episodes_in, lines_of
from copes.rollouts.episode import Place
from copes.rollouts.groups import Opponents
from copes.rollouts.jobs import Job
from copes.runs.storage import Record
from copes.utils import progress
from copes.workers.pool import start_pool
from copes.workers.rollouts import run_jobs

EPISODES_PER_BENCHMARK = 32


def scores_are_unchanged(
    evaluation: Evaluation, jobs: Mapping[str, Job], config: Config, loaded: LoadedTarget
) -> bool | None:
    """Return whether the episodes that repeat score as they did, or None if none repeats.

    `jobs` has all the episodes of each benchmark, by its name.
    """
    with progress.waiting("starting the engine"):
        pool = start_pool(loaded.spec, loaded.history, config.replicas, config.cluster)
    agreements = []
    with closing(pool):
        for name, whole in jobs.items():
            stored = _sample_of_stored(evaluation, name)
            job = whole.only([at for at, place in enumerate(whole.places) if place in stored])
            label = f"checking the stored scores of {name}"
            opponents: Opponents | None = {} if pool.groups.is_relative(job.examples) else None
            episodes = run_jobs(pool, [job], label, config.failures.max_share, None, opponents)
            for episode, example in zip(episodes, job.examples, strict=True):
                if episode.stop:
                    agreements.append(_agree(stored[episode.place], episode.record(example)))
    known = [each for each in agreements if each is not None]
    return all(known) if known else None


def _sample_of_stored(evaluation: Evaluation, name: str) -> dict[Place, Record]:
    path = evaluation.generations(name)
    stride = max(sum(1 for _ in lines_of(path)) // EPISODES_PER_BENCHMARK, 1)
    episodes = episodes_in(islice(lines_of(path), 0, None, stride))
    return {place: each for place, each in episodes if "transcript" in each}


def _agree(stored: Record, fresh: Record) -> bool | None:
    """Return None if the model wrote something else first, as it may in another batch."""
    for before, after in zip(stored["transcript"], fresh["transcript"], strict=False):
        if before != after:
            return None if after["role"] == "model" else False
    key = "reward" if fresh.get("is_win_rate") else "score"  # It has had no opponent here.
    return bool(stored[key] == fresh[key])
