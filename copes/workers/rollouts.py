"""The one call by which training, validation and evaluation run their episodes."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import Future, as_completed
from contextlib import closing
from dataclasses import replace
from typing import Protocol

from copes.rollouts.episode import Episode, Place
from copes.rollouts.failures import FailureLimit
from copes.rollouts.group_calls import Postponed
from copes.rollouts.groups import Opponents, against_opponent
from copes.rollouts.jobs import Job
from copes.utils import progress
from copes.utils.concurrency import DaemonExecutor
from copes.workers.pool import Pool

# This many groups are graded at once, which is also the most requests that a judge has open.
GROUP_THREADS = 32


class EpisodeStore(Protocol):
    """Where episodes are kept as they end, so that a restart does not run them again."""

    def has(self, place: Place) -> bool:
        """Return whether the episode is there, and did not fail. It may still be waiting."""

    def grouped(self) -> list[Episode]:
        """Return the episodes that wait for their group's grades, and any to grade with them."""

    def keep(self, episode: Episode) -> None:
        """Write an episode down. Any thread may call this."""

    def keep_grades(self, episodes: Sequence[Episode]) -> None:
        """Write down what a group's rewards gave its episodes. Any thread may call this."""


def run_jobs(
    pool: Pool,
    jobs: Sequence[Job],
    label: str,
    max_failed_share: float = 1.0,
    store: EpisodeStore | None = None,
    opponents: Opponents | None = None,
) -> list[Episode]:
    """Run the episodes that `store` lacks, and return them in the order of the jobs.

    With `opponents`, an episode's score is its share of wins against theirs.

    Raises:
        CopesError: More than `max_failed_share` of all the jobs' episodes have failed, or all.
    """
    total = sum(len(job.examples) for job in jobs)
    failures, finished = FailureLimit(total, max_failed_share), {}
    with closing(_Groups(pool, jobs, failures, store, opponents)) as groups:
        done = total - sum(len(job.examples) for job in groups.jobs)
        with progress.counting(label, total, done) as advance:
            for index, episodes in pool.run(groups.jobs, groups.keep):
                finished[index] = episodes
                advance(len(episodes))
                groups.raise_any_error()
        groups.finish(f"{label}: grading groups")
    played = (episode for index in sorted(finished) for episode in finished[index])
    return [groups.graded.get(each.place, each).unless_waiting() for each in played]


class _Groups:
    """Keeps episodes as they end, and has each problem's graded once they are all there."""

    def __init__(
        self,
        pool: Pool,
        jobs: Sequence[Job],
        failures: FailureLimit,
        store: EpisodeStore | None,
        opponents: Opponents | None,
    ) -> None:
        self._pool, self._failures, self._store, self._opponents = pool, failures, store, opponents
        self._step = pool.step
        asked = {job.place(at): each for job in jobs for at, each in enumerate(job.examples)}
        self._examples = {place.problem: example for place, example in asked.items()}
        self.jobs = [
            job.only([at for at in range(len(job.examples)) if not store.has(job.place(at))])
            if store
            else job
            for job in jobs
        ]
        """The episodes that are still to be played."""
        self.graded: dict[Place, Episode] = {}
        self._left = Counter(
            job.place(at).problem for job in self.jobs for at in range(len(job.examples))
        )
        self._lock = threading.Lock()
        self._threads = DaemonExecutor(GROUP_THREADS)
        self._futures: list[Future[None]] = []
        self._errors: list[BaseException] = []
        self._postponed: list[list[Episode]] = []
        self._idle_since: float | None = None
        self._gathered: defaultdict[int, list[Episode]] = defaultdict(list)
        for episode in store.grouped() if store else ():
            if episode.place in asked:
                self._gathered[episode.place.problem].append(episode)
        for problem in list(self._gathered):
            self._grade_if_complete(problem)

    def keep(self, episode: Episode) -> None:
        self._failures.add(episode.failure)
        if self._opponents is not None and episode.grade.forfeit:
            self.graded[episode.place] = episode = against_opponent(episode, self._opponents)
        if self._store:
            self._store.keep(episode)
        with self._lock:
            self._left[problem := episode.place.problem] -= 1
            if episode.is_waiting:
                self._gathered[problem].append(episode)
            self._grade_if_complete(problem)

    def raise_any_error(self) -> None:
        if self._errors:
            raise self._errors[0]

    def finish(self, label: str) -> None:
        """Wait for the groups that are still being graded, and then for any that were postponed."""
        self._idle_since = time.perf_counter()
        while futures := self._futures:
            with progress.counting(label, len(futures)) as advance:
                for _ in as_completed(futures):
                    self.raise_any_error()
                    advance()
            postponed, self._postponed = self._postponed, []
            self._futures = [self._threads.submit(self._grade, each, False) for each in postponed]

    def close(self) -> None:
        self._threads.shutdown()
        for future in self._futures:
            future.cancel()

    def _grade_if_complete(self, problem: int) -> None:
        if not self._left[problem]:
            group = sorted(self._gathered.pop(problem, ()), key=lambda each: each.place)
            if any(each.is_waiting for each in group):
                self._futures.append(self._threads.submit(self._grade, group, True))

    def _grade(self, group: list[Episode], may_postpone: bool) -> None:
        if self._errors:
            return
        try:
            example = self._examples[group[0].place.problem]
            group = self._pool.groups.grade(
                example, group, self._step, self._opponents, may_postpone
            )
            group[0] = self._with_time_waited(group[0])
            if self._store:
                self._store.keep_grades(group)
            for episode in group:
                self.graded[episode.place] = episode
                self._failures.add(episode.failure)
        except Postponed:
            self._postponed.append(group)
        except BaseException as error:
            self._errors.append(error)

    def _with_time_waited(self, episode: Episode) -> Episode:
        """Charge to an episode the time for which every replica has waited for grades."""
        with self._lock:
            if (since := self._idle_since) is None:
                return episode
            self._idle_since = now = time.perf_counter()
        seconds = episode.costs.get("time.grading", 0) + (now - since) * self._pool.size
        return replace(episode, costs={**episode.costs, "time.grading": seconds})
