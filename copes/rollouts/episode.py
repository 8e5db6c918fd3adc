"""A finished episode: what a replica returns, a journal keeps, and a rule learns from."""

import json
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple, Self

from copes.chat.messages import Message
from copes.data.digest import plain_value
from copes.data.example import Example
from copes.envs.protocol import EpisodeLog, Role, Stop, Turn
from copes.errors import CopesError
from copes.rewards.protocol import Grade, fill_groups, worst_reward, worst_score
from copes.rewards.transcripts import as_chat
from copes.rollouts.failures import EpisodeFailure
from copes.strategy.forks import Fork
from copes.strategy.shaping import all_equal

# A saved episode has its row's columns beside these keys. A column with such a name gets a prefix.
RECORD_KEYS = frozenset(
    {"step", "split", "problem", "sample", "question", "answers", "gold", "subject", "extracted"}
    | {"score", "reward", "metrics", "unscored", "forfeit", "correct", "is_win_rate", "extra"}
    | {"stop", "tool_calls", "tokens", "messages", "transcript", "seed", "turns", "shortened"}
)


class Place(NamedTuple):
    """Which of the episodes of a step, a validation or a benchmark this is."""

    problem: int
    sample: int = 0
    """The index of the member that plays it, or else of the sample."""


class Grammar(NamedTuple):
    """What one turn's output had to follow, as its `Request` gave it."""

    text: str
    end_tokens: tuple[int, ...]


@dataclass(frozen=True)
class Episode:
    """How one episode ended, and what it cost."""

    grade: Grade
    stop: Stop | None
    """The reason why the episode ended, or None if it failed."""
    calls: Mapping[str, int] = field(default_factory=dict)
    invalid_calls: int = 0
    tokens: Mapping[str, int] = field(default_factory=dict)
    """The counts of prompt, generated and tool tokens, and of those reused from a cache."""
    transcript: list[tuple[Role, str]] | None = None
    messages: list[Message] | None = None
    """The same episode in OpenAI's chat form."""
    token_ids: list[tuple[Role, list[int]]] | None = None
    """Each run of tokens, with who wrote it. A prompt starts a new sequence."""
    grammars: tuple[Grammar | None, ...] = ()
    """Beside `token_ids`, the grammar of each of the model's runs, if any had one."""
    digest: int = 0
    """A hash of the model's text, which shows whether two episodes went the same way."""
    forks: tuple[Fork, ...] = ()
    retries: int = 0
    failure: EpisodeFailure | None = None
    """The reason why the episode is unscored, if the user's code failed at every try."""
    turns: tuple[Turn, ...] = ()
    reset_seed: int | None = None
    """An episode in Gymnasium's form has these two beside its transcript."""
    place: Place = Place(0)  # noqa: RUF009 (a named tuple is immutable)
    costs: Mapping[str, float] = field(default_factory=dict)
    """The replica's `time.*` seconds and `tool_cache_hits` since the episode before this one. One
    episode of each group also has the `judge.*` counts."""
    alone: Grade | None = None
    """The grade with which it waited for its group, in case that has to be graded again."""

    @classmethod
    def failed(cls, error: CopesError) -> Self:
        return cls(Grade("", 0, 0, applies=False), None, failure=EpisodeFailure(error))

    @classmethod
    def of(cls, log: EpisodeLog, grade: Grade, transcript: bool, token_ids: bool) -> Self:
        """Describe an episode that has stopped, with its text and its tokens if they are wanted."""
        assert log.stop is not None or grade.forfeit
        chat = as_chat([*log.prompt_messages(), *log.completion_messages()]) if transcript else None
        return cls(
            grade=grade,
            stop=log.stop or Stop.ERROR,
            calls=dict(log.calls),
            invalid_calls=log.invalid_calls,
            tokens={
                "prompt": log.count("prompt"),
                "generated": log.count("model"),
                "tool": log.count("tool"),
                "reused": log.reused_tokens,
            },
            transcript=log.transcript() if transcript else None,
            messages=chat,
            token_ids=log.contexts() if token_ids else None,
            digest=zlib.crc32(ascii(log.outputs).encode()),
            forks=tuple(log.forks),
            turns=tuple(log.turns) if transcript else (),
            reset_seed=log.reset_seed,
        )

    @property
    def reward(self) -> float | None:
        """The reward, or None if the episode is unscored."""
        return self.grade.reward if self.grade.applies else None

    @property
    def is_waiting(self) -> bool:
        """Whether the rewards that see its whole group have yet to grade it."""
        return self.grade.evidence is not None

    def with_group_grade(self, grade: Grade) -> Self:
        return replace(self, grade=grade, alone=self.alone or self.grade)

    def unless_waiting(self) -> Self:
        """Return it as a failed episode if its group could not be graded."""
        unscored = Grade("", 0, 0, applies=False)
        return replace(self, grade=unscored, stop=None) if self.is_waiting else self

    @property
    def scores_worst(self) -> bool:
        """Whether it ended with no score of its own. Among negative scores, a 0 would flatter."""
        grade = self.grade
        lacks_score = bool(grade.forfeit) or (self.stop is not None and not grade.applies)
        return lacks_score and not grade.is_win_rate

    def sequences(self) -> list[list[tuple[Role, list[int]]]]:
        """Return `token_ids` as the sequences that the model saw, each from its own prompt on."""
        runs = self.token_ids or []
        starts = [at for at, (role, _) in enumerate(runs) if role == "prompt"]
        return [runs[start:stop] for start, stop in pairwise([*starts, len(runs)])]

    def record(self, example: Example) -> dict[str, Any]:
        """Return it for people to read, as a run's trajectories and an evaluation store it."""
        played = {"seed": self.reset_seed, "turns": [turn._asdict() for turn in self.turns]}
        gold = next(iter(example.answers), None) if example.gold is None else example.gold
        record = {
            "question": example.question,
            "answers": list(example.answers),
            "gold": _as_json(gold),
            **({"subject": example.subject} if example.subject else {}),
            "extracted": self.grade.extracted,
            "score": self.grade.score,
            "reward": self.grade.reward,
            "metrics": dict(self.grade.metrics),
            **({} if self.grade.applies else {"unscored": True}),
            **({"forfeit": self.grade.forfeit} if self.grade.forfeit else {}),
            **({} if self.grade.correct is None else {"correct": self.grade.correct}),
            **({"is_win_rate": True} if self.grade.is_win_rate else {}),
            **({"extra": dict(self.grade.extra)} if self.grade.extra else {}),
            "stop": str(self.stop or "failed"),
            "tool_calls": dict(self.calls),
            "tokens": dict(self.tokens),
            "messages": self.messages or [],
            "transcript": [{"role": role, "text": text} for role, text in self.transcript or ()],
            **(played if self.turns else {}),
        }
        for name, value in _as_json(dict(example.row or example.columns)).items():
            if name not in RECORD_KEYS:
                record[name] = value
            elif name not in record or record[name] != value:
                record[f"row_{name}"] = value
        return record

    def to_json(self) -> dict[str, Any]:
        """Return every field that is set, as a journal stores it. A failure is not kept."""
        fields = vars(self) | {"grade": asdict(self.grade), "failure": None, "alone": None}
        return {name: value for name, value in fields.items() if value not in (None, (), {})}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        restored = {
            "grade": Grade.from_json(stored["grade"]),
            "stop": Stop(stored["stop"]) if "stop" in stored else None,
            "place": Place(*stored["place"]),
            "grammars": tuple(
                each and Grammar(each[0], tuple(each[1])) for each in stored.get("grammars", ())
            ),
            "forks": tuple(starmap(Fork, stored.get("forks", ()))),
            "turns": tuple(starmap(Turn, stored.get("turns", ()))),
        }
        runs = {key: [*map(tuple, stored[key])] for key in {"transcript", "token_ids"} & {*stored}}
        return cls(**{**stored, **restored, **runs})


def _as_json(value: Any) -> Any:
    """Return a row's value as strict JSON holds it. A row from Python may hold anything."""
    text = json.dumps(value, default=plain_value, skipkeys=True)
    return json.loads(text, parse_constant=lambda _: None)


def with_worst_outcomes(episodes: Sequence[Episode]) -> list[Episode]:
    """Return a step's or a validation's episodes, with the forfeited ones at its lowest."""
    given = [each.grade for each in episodes if each.grade.applies and not each.grade.forfeit]
    score = worst_score(grade.score for grade in given)
    reward = worst_reward([grade.reward for grade in given])

    def settled(episode: Episode) -> Episode:
        if not episode.scores_worst:
            return episode
        own = reward if episode.grade.forfeit else episode.grade.reward
        return replace(episode, grade=replace(episode.grade, score=score, reward=own))

    return list(map(settled, episodes))


def tally_of(episodes: Iterable[Episode]) -> Counter[str]:
    """Return the sums of the episodes' costs."""
    return summed(episode.costs for episode in episodes)


def summed(tables: Iterable[Mapping[str, float]]) -> Counter[str]:
    sums: Counter[str] = Counter()
    for table in tables:
        sums.update(table)  # Unlike `+`, this keeps sums of zero and below.
    return sums


def by_problem(episodes: Iterable[Episode]) -> dict[int, list[Episode]]:
    """Return each problem's episodes, with both in ascending order."""
    groups = defaultdict(list)
    for episode in sorted(episodes, key=lambda each: each.place):
        groups[episode.place.problem].append(episode)
    return dict(groups)


def informative_problems(episodes: Iterable[Episode]) -> list[int]:
    """Return the problems whose scored episodes differ in reward."""
    rewards = {
        problem: [each.reward for each in group if each.reward is not None]
        for problem, group in by_problem(episodes).items()
    }
    return [problem for problem, given in rewards.items() if given and not all_equal(given)]


def filled_rewards(episodes: Iterable[Episode]) -> dict[Place, float]:
    """Return every episode's reward, with which an unscored one neither helps nor harms."""
    groups = list(by_problem(episodes).values())
    has_failures = any(each.stop is None for group in groups for each in group)
    filled = fill_groups([[each.reward for each in group] for group in groups], has_failures)
    return {
        episode.place: reward
        for group, rewards in zip(groups, filled, strict=True)
        for episode, reward in zip(group, rewards, strict=True)
    }
