"""Keeps an engine's batch full of (member, problem) episodes, with tools and graders beside it."""

import itertools
import logging
import math
import queue
import sched
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from copes.engines.protocol import Engine, EpisodeCache
from copes.envs.factory import EnvironmentFactory, close_all
from copes.envs.protocol import Environment, Observation
from copes.errors import CopesError
from copes.rewards.protocol import Evidence, Grade, GraderError
from copes.rollouts.controls import Controls, Recording
from copes.rollouts.episode import Episode, Grammar
from copes.rollouts.failures import (
    FailureSettings,
    GivenUp,
    Tries,
    names_an_outage,
    warn_of_close,
    with_output,
)
from copes.rollouts.jobs import Job, Report
from copes.rollouts.policy import Policy
from copes.utils.progress import Stopwatch

# A pass costs nearly as much for one sequence as for many, so one that is about to start waits a
# moment for quick tools: at most this share of the last pass, and this many seconds.
GATHER_SHARE = 0.15
GATHER_SECONDS = 0.03
# Behind slow tools or graders, no more than this many batches of episodes are open.
OPEN_BATCHES = 4
# An episode may be looping if it can write this many tokens, and no turn has ended for this long.
MIN_LOOPING_TOKENS = 4096
STALL_SECONDS = 300
LOOP_FIX = "speed.cut_loops=true ends such an episode, and agent.max_tokens bounds it"
# For the whole process, since an engine's cache outlives a scheduler.
_EPISODE_NUMBERS = itertools.count(1)

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _OpenEpisode:
    job: int
    position: int
    environment: Environment
    recording: Recording
    tries: Tries
    max_tokens: int = 0
    """What its latest request may write."""
    grammars: list[Grammar | None] = field(default_factory=list)
    """The grammar of each of its requests."""
    number: int = field(default_factory=lambda: next(_EPISODE_NUMBERS))


_Handler = Callable[[_OpenEpisode, Future[Any]], None]


class Scheduler:
    """Admits episodes in the jobs' order. Only the caller of `step` touches the engine.

    An episode waits, then alternates between generating (in the engine) and acting (in its
    environment), and is then graded. Acting and grading happen in other threads, whose results
    come back through `_arrivals`. The thread that graded an episode calls `report` with it, so
    that it reaches the journal without waiting for a pass to end.

    If the user's reward fails, the episode is graded again after a pause. If any other of the
    user's code fails, the episode waits again, and starts from its seed. After each failure,
    `controls` show whether that code still works on other episodes.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        engine: Engine,
        policy: Policy,
        environments: EnvironmentFactory,
        report: Callable[[Report], None],
        failures: FailureSettings,
        controls: Controls,
        has_judge: bool = False,
    ) -> None:
        self._jobs = jobs
        self._engine = engine
        self._end_episode = engine.end_episode if isinstance(engine, EpisodeCache) else None
        self._policy = policy
        self._environments = environments
        self._report = report
        self._waiting = deque(
            (index, position, Tries())
            for index, job in enumerate(jobs)
            for position in range(len(job.examples))
        )
        """Each episode's job, its position there, and its earlier tries."""
        self._postponed: list[tuple[_OpenEpisode, CopesError]] = []
        self._controls = controls
        self._has_judge = has_judge
        self._failures = failures
        self._paused = sched.scheduler(time.monotonic, lambda _: None)
        self._keys = itertools.count()
        self._generating: dict[int, _OpenEpisode] = {}
        self._acting = 0
        self._open: set[_OpenEpisode] = set()
        self._arrivals: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._counting = threading.Lock()
        self._gather_until = 0.0
        self._last_completion = time.monotonic()
        self._stopwatch = Stopwatch()
        self._cache_hits = environments.tool_cache_hits

    @property
    def is_done(self) -> bool:
        return self._is_idle and not self._postponed

    @property
    def _is_idle(self) -> bool:
        return not self._waiting and not self._open and self._paused.empty()

    def close(self) -> None:
        """Close the episodes that an error, or a caller who stopped listening, left open."""
        close_all([episode.environment for episode in self._open])
        self._open.clear()

    def step(self) -> None:
        """Run one pass of the engine, or else wait for a tool or a grader."""
        if self._is_idle:
            self._retry_postponed()
        next_retry = self._paused.run(blocking=False)
        self._admit()
        if self._generating:
            self._generate()
        elif not self._is_idle:
            with self._stopwatch.timing("tools" if self._acting else "grading"):
                self._receive(timeout=next_retry)
        with self._stopwatch.timing("tools"):
            while self._receive(self._gather_until - time.perf_counter() if self._acting else 0):
                pass

    def _admit(self) -> None:
        full, most = self._engine.max_running, OPEN_BATCHES * self._engine.max_running
        while self._waiting and len(self._generating) < full and len(self._open) < most:
            index, position, tries = self._waiting[0]
            job, retries = self._jobs[index], tries.total
            with self._stopwatch.timing("weights"):
                episodes = 1 if retries else len(job.examples)
                if (retries or position == 0) and not self._policy.acquire(job.member, episodes):
                    return
            self._waiting.popleft()
            seed = job.seeds[position] if job.seeds else 0
            seeds = seed, job.reset_seeds[position] if job.reset_seeds else None
            recording = Recording(job.examples[position], job.sampling, *seeds)
            environment = recording.open(self._environments)
            episode = _OpenEpisode(index, position, environment, recording, tries)
            self._open.add(episode)
            self._observe(episode, environment.reset())

    def _generate(self) -> None:
        with self._stopwatch.timing("generation"):
            completions = self._engine.step()
        if not completions:
            self._warn_of_stall()
        else:
            self._last_completion = time.monotonic()
            window = min(GATHER_SECONDS, GATHER_SHARE * self._stopwatch.last)
            self._gather_until = time.perf_counter() + window
        for key, completion in completions:
            episode = self._generating.pop(key)
            episode.recording.turns.append(completion)
            self._observe(episode, episode.environment.step(completion))

    def _warn_of_stall(self) -> None:
        # With a full batch the engine is just busy, and nobody waits for a straggler.
        stragglers = self._generating.values()
        is_stalled = time.monotonic() - self._last_completion > STALL_SECONDS
        if not is_stalled or 4 * len(stragglers) > self._engine.max_running:
            return
        if (most := max(each.max_tokens for each in stragglers)) >= MIN_LOOPING_TOKENS:
            self._last_completion = math.inf  # Once for each stall.
            log.warning(
                "for %.0f minutes the step has waited for %d unfinished turns, which may be "
                "repeating themselves for up to %s tokens: in a new run, %s",
                *(STALL_SECONDS / 60, len(stragglers), f"{most:,}", LOOP_FIX),
            )

    def _observe(self, episode: _OpenEpisode, future: Future[Observation]) -> None:
        if future.done():
            self._schedule(episode, future)
        else:
            self._acting += 1
            self._await(episode, future, self._after_acting)

    def _after_acting(self, episode: _OpenEpisode, future: Future[Observation]) -> None:
        self._acting -= 1
        self._schedule(episode, future)

    def _schedule(self, episode: _OpenEpisode, future: Future[Observation]) -> None:
        """Send the episode to the engine for its next turn or, if it has ended, to the grader."""
        job, error = self._jobs[episode.job], future.exception()
        if isinstance(error, CopesError):
            self._release_engine(episode)
            self._recover(episode, error)
            return
        if (request := future.result()) is None:
            self._release_engine(episode)
            self._start_grading(episode)
            return
        # The prompt's last token gives the first of the answer, so it is the member's.
        shared_tokens = 0 if job.perturb_prompt else episode.environment.log.prompt_length - 1
        request = self._policy.route(
            replace(request, episode=episode.number), job.member, shared_tokens
        )
        grammar = Grammar(request.grammar, request.end_tokens) if request.grammar else None
        episode.grammars.append(grammar)
        key = next(self._keys)
        if not self._generating:
            self._last_completion = time.monotonic()
        self._generating[key], episode.max_tokens = episode, request.max_tokens
        self._engine.submit(key, request)

    def _release_engine(self, episode: _OpenEpisode) -> None:
        if self._end_episode:
            self._end_episode(episode.number)
        self._policy.release(self._jobs[episode.job].member)

    def _start_grading(self, episode: _OpenEpisode) -> None:
        self._in_thread(episode, self._grade, self._after_grading)

    def _after_grading(self, episode: _OpenEpisode, future: Future[None]) -> None:
        if isinstance(error := future.exception(), CopesError):
            self._recover(episode, error)
        else:
            future.result()
            self._open.remove(episode)

    def _recover(self, episode: _OpenEpisode, error: CopesError) -> None:
        """Ask for a control if the model's answer may have caused the failure, and then go on."""
        # Without a further try, nothing can show that a failure comes back.
        may_forfeit = self._failures.retries > 0 and bool(episode.recording.turns)
        if error.fault and may_forfeit and not names_an_outage(error):
            code, error = error.fault.code, with_output(error, episode.environment.log.outputs)
            if self._controls.can_check(code):
                checked = self._controls.check(code)
                self._await(
                    episode,
                    checked,
                    lambda it, done: self._retry_or_give_up(it, error, done.result()),
                )
                return
            episode.tries.lacked_control = True
        self._retry_or_give_up(episode, error, control_worked=False)

    def _retry_or_give_up(
        self, episode: _OpenEpisode, error: CopesError, control_worked: bool
    ) -> None:
        outcome = episode.tries.after_failure(error, control_worked, self._failures)
        if outcome is GivenUp.FORFEITED:
            self._finish_in_thread(episode, self._result(episode, Grade.forfeited(str(error))))
        elif outcome is GivenUp.UNSCORED:
            self._finish_in_thread(episode, Episode.failed(error))
        elif outcome is GivenUp.POSTPONED:
            self._postponed.append((episode, error))
            self._in_thread(episode, self._close, self._after_grading)
        elif isinstance(error, GraderError):
            self._paused.enter(outcome, 0, self._start_grading, (episode,))
        else:
            self._in_thread(episode, self._close, partial(self._requeue, outcome))

    def _retry_postponed(self) -> None:
        postponed, self._postponed = self._postponed, []
        for episode, error in postponed:
            if error.fault and self._controls.can_check(error.fault.code):
                episode.tries.total += 1
                self._waiting.append((episode.job, episode.position, episode.tries))
            else:
                self._open.add(episode)
                self._finish_in_thread(episode, Episode.failed(error))

    def _finish_in_thread(self, episode: _OpenEpisode, result: Episode) -> None:
        self._in_thread(episode, partial(self._finish, result=result), self._after_grading)

    def _requeue(self, pause: float, episode: _OpenEpisode, closed: Future[None]) -> None:
        closed.result()
        self._open.remove(episode)
        # At the back: its member may have to wait for one whose episodes are further ahead.
        place = episode.job, episode.position, episode.tries
        self._paused.enter(pause, 0, self._waiting.append, (place,))

    def _in_thread(
        self, episode: _OpenEpisode, work: Callable[[_OpenEpisode], None], then: _Handler
    ) -> None:
        self._await(episode, self._environments.threads.submit(work, episode), then)

    def _await(self, episode: _OpenEpisode, future: Future[Any], then: _Handler) -> None:
        future.add_done_callback(lambda done: self._arrivals.put(partial(then, episode, done)))

    def _receive(self, timeout: float | None) -> bool:
        try:
            handle = self._arrivals.get(timeout=timeout and max(timeout, 0))
        except queue.Empty:
            return False
        handle()
        return True

    def _grade(self, episode: _OpenEpisode) -> None:
        grade, played = episode.environment.grade(), episode.environment.log
        if self._has_judge and not grade.evidence and not grade.forfeit:
            # A user's agent grades itself, so no task has kept anything for the judge.
            messages = played.prompt_messages(), played.completion_messages()
            evidence = Evidence.of(played.outputs, bool(played.calls), *messages)
            grade = replace(grade, evidence=evidence)
        result = self._result(episode, grade)
        episode.tries.after_success()
        if (grade.applies or grade.evidence) and not grade.forfeit:
            parts = grade.evidence.parts.values() if grade.evidence else ()
            reward = grade.reward + sum(part.reward for part in parts)
            self._controls.add(episode.recording, reward, list(result.calls))
        self._finish(episode, result)

    def _result(self, episode: _OpenEpisode, grade: Grade) -> Episode:
        job = self._jobs[episode.job]
        is_kept = episode.position < job.transcripts
        result = Episode.of(episode.environment.log, grade, is_kept, job.token_ids)
        if job.token_ids and any(episode.grammars):
            result = replace(result, grammars=tuple(episode.grammars))
        return result

    def _finish(self, episode: _OpenEpisode, result: Episode) -> None:
        self._close(episode)
        place = self._jobs[episode.job].place(episode.position)
        result = replace(result, retries=episode.tries.total, place=place, costs=self._costs())
        self._report(Report(episode.job, episode.position, result))

    def _close(self, episode: _OpenEpisode) -> None:
        try:
            episode.environment.close()
        except CopesError as error:
            warn_of_close(error)

    def _costs(self) -> dict[str, float]:
        costs = {f"time.{part}": seconds for part, seconds in self._stopwatch.take().items()}
        with self._counting:
            before, self._cache_hits = self._cache_hits, self._environments.tool_cache_hits
            hits = self._cache_hits - before
        return costs | {"tool_cache_hits": hits}
