"""What the trainer needs of a task, and what it makes of an episode that gets no reward."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn, Protocol, Self

from copes.chat.messages import Message
from copes.data.example import Example
from copes.errors import CopesError
from copes.rewards.transcripts import literal
from copes.utils.syntax import python_literal

LEVEL = 0.5
"""What a relative reward gives an episode that is no better and no worse than the others."""


class GraderError(CopesError):
    """The grader or the reward function broke."""


@dataclass(frozen=True)
class Grade:
    extracted: str
    score: float
    """Accuracy or F1, from 0 to 1: what validation reports."""
    reward: float
    """What training maximises."""
    metrics: Mapping[str, float] = field(default_factory=dict)
    """Further measures of the answer, such as QA's accuracy, em and f1."""
    applies: bool = True
    """False if every reward function gave None. The score and the reward are then 0."""
    correct: bool | None = None
    """What pass@k counts, where the score does not tell."""
    extra: Mapping[str, str] = field(default_factory=dict)
    """Text that a reward logged, which is kept with the episode."""
    forfeit: str = ""
    """The error, if the user's code could not take the model's answer. The episode then counts as
    the worst outcome, which only the other episodes can tell: see `worst_score`."""
    evidence: "Evidence | None" = None
    """Set while the episode waits for the rewards that see its whole group. Until then, the rest
    of this grade is only what its environment gave it."""
    is_win_rate: bool = False
    """Whether the score is its share of wins against another model's episode. The reward then
    leaves out the relative rewards, so that the episode can be an opponent in its turn."""

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        if evidence := stored.get("evidence"):
            parts = {name: cls.from_json(each) for name, each in evidence["parts"].items()}
            stored = {**stored, "evidence": Evidence(**evidence | {"parts": parts})}
        return cls(**stored)

    @classmethod
    def forfeited(cls, error: str) -> Self:
        return cls("", 0.0, 0.0, correct=False, forfeit=error)


def worst_score(scores: Iterable[float]) -> float:
    """Return what a forfeited episode scores, given all the scores that it is compared with."""
    return min([0.0, *scores])


def worst_reward(rewards: Sequence[float]) -> float:
    """Do as `worst_score`, but stay below rewards that are all equal, so that training can tell."""
    worst = worst_score(rewards)
    return worst - max(-worst, 1.0) if rewards and worst == max(rewards) else worst


class EpisodeView(Protocol):
    """An episode that has ended, as TRL shows one to a reward."""

    @property
    def instance(self) -> object:
        """The object of a user's environment class, or None."""

    @property
    def answer(self) -> str | None:
        """The JSON that ended the episode under `agent.schema`, or None."""

    def prompt_messages(self) -> list[Message]: ...

    def completion_messages(self) -> list[Message]:
        """Return the model's turns, with the tools' results between them."""

    def completion_ids(self) -> list[int]: ...


class _ClosedInstance:
    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"{name} is gone with its episode: give the reward a parameter environments"
        )


@dataclass(frozen=True)
class Evidence:
    """An `EpisodeView` that outlasts its episode, and can cross machines and go into a journal."""

    outputs: list[str]
    used_tool: bool
    messages: str
    """The `repr` of the prompt's messages and the completion's. JSON would lose a tool's tuples."""
    ids: list[int] = field(default_factory=list)
    had_instance: bool = False
    parts: Mapping[str, Grade] = field(default_factory=dict)
    """What each reward that sees one episode at a time gave it, by the reward's name."""
    answer: str | None = None

    @classmethod
    def of(
        cls,
        outputs: Sequence[str],
        used_tool: bool,
        prompt: Sequence[Message],
        completion: Sequence[Message],
    ) -> Self:
        return cls(list(outputs), used_tool, repr(literal([list(prompt), list(completion)])))

    @property
    def instance(self) -> object:
        return _ClosedInstance() if self.had_instance else None

    def prompt_messages(self) -> list[Message]:
        return list(python_literal(self.messages)[0])

    def completion_messages(self) -> list[Message]:
        return list(python_literal(self.messages)[1])

    def completion_ids(self) -> list[int]:
        return list(self.ids)


class Task(Protocol):
    def grade(
        self,
        example: Example,
        outputs: Sequence[str],
        used_tool: bool,
        episode: EpisodeView | None = None,
    ) -> Grade:
        """Grade the model's own text, one string a turn. Blocks; safe from any thread."""

    def close(self) -> None: ...


def fill_unscored(rewards: Sequence[float | None], if_all: float = 0.0) -> list[float]:
    """Replace each None among one problem's rewards by the others' mean, which favours no one."""
    given = [reward for reward in rewards if reward is not None]
    mean = statistics.fmean(given) if given else if_all
    return [mean if reward is None else reward for reward in rewards]


def fill_groups(groups: Sequence[Sequence[float | None]], has_failures: bool) -> list[list[float]]:
    """Do `fill_unscored` for each of a step's problems.

    A problem on which every episode failed gets the step's mean, so as not to pass for unsolved.
    """
    given = [reward for group in groups for reward in group if reward is not None]
    usual = statistics.fmean(given) if given and has_failures else 0.0
    return [fill_unscored(group, usual) for group in groups]
