"""The work that is sent to a replica, and what comes back."""

import statistics
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from copes.data.example import Example
from copes.envs.protocol import GREEDY, EpisodeLog, Role, Sampling, Stop, Turn
from copes.errors import CopesError
from copes.rewards.protocol import Grade
from copes.rollouts.failures import EpisodeFailure
from copes.strategy import Member
from copes.strategy.forks import Fork


def add_up(tallies: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Return each name's sum. Unlike `Counter`'s `+`, it keeps sums of zero and below."""
    sums: Counter[str] = Counter()
    for tally in tallies:
        sums.update(tally)
    return dict(sums)


@dataclass(frozen=True)
class Job:
    """One episode for each example, all under the same weights."""

    examples: tuple[Example, ...]
    member: Member | None = None
    """The member that plays the episodes, or None for the current model."""
    sampling: Sampling = GREEDY
    seeds: tuple[int, ...] = ()
    """One for each example. It decides the samples, and is offered to the environment."""
    transcripts: int = 0
    """The text of this many of the first episodes comes back."""
    token_ids: bool = False
    """Whether every episode's tokens come back."""
    perturb_prompt: bool = True
    """If false, the current model reads the prompt for a member that is in a slot."""
    shares_batch: bool = False
    """Whether the member goes into a slot, so that a replica should get several such jobs."""
    reset_seeds: tuple[int, ...] = ()
    """If set, an environment in Gymnasium's form gets these, so that samples share their game."""

    def only(self, positions: Sequence[int]) -> Self:
        """Return the job of the examples at these ascending positions."""
        return replace(
            self,
            examples=tuple(self.examples[position] for position in positions),
            seeds=tuple(self.seeds[position] for position in positions) if self.seeds else (),
            reset_seeds=tuple(self.reset_seeds[at] for at in positions if self.reset_seeds),
            transcripts=sum(position < self.transcripts for position in positions),
        )


@dataclass(frozen=True)
class EpisodeResult:
    """How one episode ended, and what it cost."""

    grade: Grade
    stop: Stop | None
    """The reason why the episode ended, or None if it failed."""
    calls: Mapping[str, int]
    invalid_calls: int
    tokens: Mapping[str, int]
    """prompt, generated, tool, and reused from a cache."""
    transcript: list[tuple[Role, str]] | None = None
    token_ids: list[tuple[Role, list[int]]] | None = None
    forks: tuple[Fork, ...] = ()
    retries: int = 0
    failure: EpisodeFailure | None = None
    """The reason why the episode is unscored, if the user's code failed at every try."""
    turns: tuple[Turn, ...] = ()
    reset_seed: int | None = None
    """An episode in Gymnasium's form has these two beside its transcript."""

    @classmethod
    def failed(cls, error: CopesError) -> Self:
        return cls(Grade("", 0, 0, applies=False), None, {}, 0, {}, failure=EpisodeFailure(error))

    @classmethod
    def of(cls, episode: EpisodeLog, grade: Grade, transcript: bool, token_ids: bool) -> Self:
        """Describe an episode that has stopped, with its text and its tokens if they are wanted."""
        assert episode.stop is not None
        return cls(
            grade=grade,
            stop=episode.stop,
            calls=dict(episode.calls),
            invalid_calls=episode.invalid_calls,
            tokens={
                "prompt": episode.count("prompt"),
                "generated": episode.count("model"),
                "tool": episode.count("tool"),
                "reused": episode.reused_tokens,
            },
            transcript=episode.transcript() if transcript else None,
            token_ids=episode.contexts() if token_ids else None,
            forks=tuple(episode.forks),
            turns=tuple(episode.turns) if transcript else (),
            reset_seed=episode.reset_seed,
        )

    def tally(self) -> dict[str, float]:
        """Return its counts under dotted names, to be added up across episodes."""
        return {
            "episodes": 1,
            "score": self.grade.score,
            f"stops.{self.stop}" if self.stop else "failed": 1,
            **({"retries": self.retries} if self.retries else {}),
            **(
                {"without_model": 1}
                if self.stop is Stop.FINISHED and not self.tokens["generated"]
                else {}
            ),
            "invalid_calls": self.invalid_calls,
            "used_tool": int(bool(self.calls)),
            **({} if self.grade.applies else {"unscored": 1}),
            **{f"metrics.{name}": value for name, value in self.grade.metrics.items()},
            **{f"metric_episodes.{name}": 1 for name in self.grade.metrics},
            **{f"tool_calls.{tool}": count for tool, count in self.calls.items()},
            **{f"tokens.{kind}": count for kind, count in self.tokens.items()},
        }

    def record(self, example: Example) -> dict[str, Any]:
        """Return it as a run folder stores it."""
        played = {"seed": self.reset_seed, "turns": [turn._asdict() for turn in self.turns]}
        return {
            "question": example.question,
            "answers": list(example.answers),
            "extracted": self.grade.extracted,
            "score": self.grade.score,
            "reward": self.grade.reward,
            "metrics": dict(self.grade.metrics),
            **({} if self.grade.applies else {"unscored": True}),
            **({} if self.grade.correct is None else {"correct": self.grade.correct}),
            **({"extra": dict(self.grade.extra)} if self.grade.extra else {}),
            "stop": str(self.stop or "failed"),
            "tool_calls": dict(self.calls),
            "tokens": dict(self.tokens),
            "transcript": [{"role": role, "text": text} for role, text in self.transcript or ()],
            **(played if self.turns else {}),
        }


OnEpisode = Callable[[int, int, EpisodeResult], None]
"""Gets a job's index, an example's position in it, and the result. Any thread may call it."""


@dataclass(frozen=True)
class FinishedEpisode:
    """What a replica reports as each episode ends."""

    job: int
    position: int
    result: EpisodeResult
    costs: Mapping[str, float]
    """The replica's `time.*` seconds and `tool_cache_hits` since its last report."""


@dataclass(frozen=True)
class JobResult:
    results: tuple[EpisodeResult, ...]
    """The episodes' results, in the order of the job's examples."""
    costs: Mapping[str, float]
    """The sum of its episodes' costs. Jobs that share a batch split its costs arbitrarily."""

    @property
    def reward(self) -> float:
        return statistics.fmean(result.grade.reward for result in self.results)

    def trajectories(self, job: Job) -> list[dict[str, Any]]:
        """Return the records of the episodes whose text came back."""
        pairs = zip(job.examples, self.results, strict=True)
        return [result.record(example) for example, result in pairs if result.transcript]

    def tally(self) -> dict[str, float]:
        """Return sums over the episodes, under dotted names, to be added up across jobs."""
        return add_up([self.costs, *(result.tally() for result in self.results)])


class JobCollector:
    """The one path by which results come back, from this process or from a cluster.

    It passes each episode to `on_episode`, and puts jobs' results together from episodes that
    finish in any order and in any thread.
    """

    def __init__(self, jobs: Sequence[Job], on_episode: OnEpisode | None = None) -> None:
        self._jobs = jobs
        self._on_episode = on_episode
        self._lock = threading.Lock()
        self._episodes: list[dict[int, FinishedEpisode]] = [{} for _ in jobs]
        self.done = deque(
            (index, JobResult((), {})) for index, job in enumerate(jobs) if not job.examples
        )
        """Each whole job's index and result, for the caller to take."""

    def missing(self, index: int) -> list[int]:
        """Return the positions of the job's unfinished episodes."""
        positions = range(len(self._jobs[index].examples))
        return [position for position in positions if position not in self._episodes[index]]

    def add(self, finished: FinishedEpisode) -> None:
        if on_episode := self._on_episode:
            on_episode(finished.job, finished.position, finished.result)
        with self._lock:
            episodes = self._episodes[finished.job]
            episodes[finished.position] = finished
            if len(episodes) == len(self._jobs[finished.job].examples):
                costs = add_up(each.costs for each in episodes.values())
                results = tuple(episodes[position].result for position in range(len(episodes)))
                self.done.append((finished.job, JobResult(results, costs)))

    def abandon(self) -> None:
        """Stop passing episodes on, since the caller has stopped listening."""
        self._on_episode = None


@dataclass(frozen=True)
class UpdateResult:
    """What a replica says of an update."""

    kept: float
    """The share of it that rounding kept."""
    checksum: str
