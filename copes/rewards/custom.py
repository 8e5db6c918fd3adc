"""A task whose reward is the user's own function, or a weighted sum of several and a judge."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from copes.data.example import Example
from copes.errors import UserError
from copes.rewards.extraction import extract
from copes.rewards.forms import A_NUMBER, GROUP, OWN, TRL, Graded, TrainerState, in_range
from copes.rewards.function import RewardFunction
from copes.rewards.judge.settings import JudgeSettings
from copes.rewards.protocol import LEVEL, EpisodeView, Evidence, Grade
from copes.utils.caller import Caller
from copes.utils.user_code import Function, function_name

JUDGE = "judge"
"""The judge's name among the rewards."""


@dataclass(frozen=True)
class RewardSpec:
    functions: tuple[Function, ...]
    weights: tuple[float, ...] | None = None
    """One for each function, and then the judge's. Unset, each is 1."""
    max_steps: int = 0
    """The run's number of steps, which TRL's rewards read from `trainer_state`."""
    judge: JudgeSettings | None = None
    seed: int = 0
    """It decides the order in which the judge sees a group's episodes."""
    leaves_groups: bool = False
    """Whether the rewards that need a group are left to the trainer. Otherwise each episode is a
    group of its own."""


class RewardTask:
    """Adds up the rewards that apply to an episode. docs/rewards.md describes their forms."""

    def __init__(
        self,
        reward: Function | RewardSpec,
        timeout: float | None = None,
        step: Callable[[], int] = lambda: 0,
    ) -> None:
        self.spec = spec = reward if isinstance(reward, RewardSpec) else RewardSpec((reward,))
        self._caller = Caller(timeout)
        self._step = step
        judges = [JUDGE] if spec.judge else []
        self.functions = {
            name: RewardFunction(function, name, self._caller)
            for function, name in zip(spec.functions, _names(spec.functions, judges), strict=True)
        }
        names = [*self.functions, *judges]
        self.weights = dict(zip(names, spec.weights or (1.0,) * len(names), strict=True))
        if None in map(in_range, self.weights.values()):
            raise UserError(
                f"reward_weights is {list(self.weights.values())}: give {A_NUMBER} for each"
            )

    def check(self, examples: Sequence[Example]) -> set[str]:
        """Return the names of the forms in use. Raise UserError if a parameter has no value."""
        shapes, functions = _shapes(examples), self.functions.values()
        for function in functions:
            function.check(shapes)
        if self.spec.judge:
            self.spec.judge.api_key()
        return {function.form(each).name for function in functions for each in shapes}

    def relative(self, example: Example) -> list[str]:
        """Return the names of the rewards whose values mean something only within a group."""
        names = [name for name, each in self.functions.items() if each.form(example) is GROUP]
        return [*names, JUDGE] if self.spec.judge else names

    def grade(
        self,
        example: Example,
        outputs: Sequence[str],
        used_tool: bool,
        episode: EpisodeView | None = None,
    ) -> Grade:
        graded = self.graded(example, outputs, used_tool, episode, self._step())
        parts = {
            name: self.call(name, [graded])[0]
            for name, function in self.functions.items()
            if not (self.spec.leaves_groups and function.needs_group(graded))
        }
        if self.spec.judge and not self.spec.leaves_groups:
            parts[JUDGE] = Grade("", LEVEL, LEVEL)
        if len(parts) == len(self.weights):
            return self.total(graded, parts)
        assert episode is not None
        messages = episode.prompt_messages(), episode.completion_messages()
        needs_ids = any(each.form(example) is TRL for each in self.functions.values())
        evidence = replace(
            Evidence.of(outputs, used_tool, *messages),
            ids=episode.completion_ids() if needs_ids else [],
            had_instance=graded.instance is not None,
            parts=parts,
            answer=episode.answer,
        )
        return Grade(graded.extracted, 0, 0, applies=False, evidence=evidence)

    def graded(
        self,
        example: Example,
        outputs: Sequence[str],
        used_tool: bool,
        episode: EpisodeView | None,
        step: int,
    ) -> Graded:
        state = TrainerState(step, self.spec.max_steps)
        extracted = (episode.answer if episode else None) or extract(outputs).text
        return Graded(example, outputs, extracted, used_tool, episode, state)

    def call(self, name: str, episodes: Sequence[Graded]) -> list[Grade]:
        """Return what one function gives each of the episodes."""
        return [
            Grade("", value.score, value.reward, value.metrics, extra=logged)
            if value
            else Grade("", 0, 0, applies=False, extra=logged)
            for value, logged in self.functions[name](episodes)
        ]

    def total(self, graded: Graded, parts: Mapping[str, Grade]) -> Grade:
        """Return the weighted sum of what these rewards, by name, gave an episode."""
        is_list = len(self.weights) > 1
        values: list[tuple[float, Grade]] = []
        metrics: dict[str, float] = {}
        for name in (name for name in self.weights if name in parts and parts[name].applies):
            part, prefix = parts[name], f"{name}/" if is_list else ""
            values.append((self.weights[name], part))
            function = self.functions.get(name)
            if is_list or (function and function.form(graded.example) not in (OWN, GROUP)):
                metrics[name] = part.reward
            metrics |= {prefix + key: number for key, number in part.metrics.items()}
        # A sum that reaches 1 need not be a right answer: it may be all for the format.
        is_sum = list(self.weights.values()) != [1.0] and "accuracy" not in metrics
        return Grade(
            graded.extracted,
            score=math.fsum(weight * value.score for weight, value in values),
            reward=math.fsum(weight * value.reward for weight, value in values),
            metrics=metrics,
            applies=bool(values),
            correct=values[0][1].score >= 1 if is_sum and values else None,
            extra={
                (f"{name}/" if is_list and name in self.functions else "") + key: text
                for name, part in parts.items()
                for key, text in part.extra.items()
            },
        )

    def close(self) -> None:
        self._caller.close()
        for function in self.functions.values():
            function.close()


def check_reward(task: str | Function | RewardSpec, examples: Sequence[Example]) -> set[str]:
    """Do `RewardTask.check` for a user's reward, and nothing for a built-in task."""
    if isinstance(task, str):
        return set()
    with closing(RewardTask(task)) as opened:
        return opened.check(examples)


def is_relative(task: str | Function | RewardSpec, examples: Sequence[Example]) -> bool:
    """Return whether a reward only compares episodes, so that a model's score is a win rate."""
    if isinstance(task, str):
        return False
    with closing(RewardTask(task)) as opened:
        return any(map(opened.relative, _shapes(examples)))


def with_partial_credit(
    grade: Grade, credit: float | None, outputs: Sequence[str], used_tool: bool
) -> Grade:
    """Add `agent.partial_credit` to the reward."""
    if not credit or not grade.applies:
        return grade
    # A right answer gets it all, so that the credit never puts a wrong one ahead.
    share = 1 if grade.score >= 1 else (extract(outputs).has_block + used_tool) / 2
    return replace(grade, reward=grade.reward + credit * share)


def _shapes(examples: Sequence[Example]) -> list[Example]:
    """Return one example for each set of columns."""
    return list({(bool(each.answers), *each.row): each for each in examples}.values())


def _names(functions: Sequence[Function], others: Sequence[str]) -> Iterator[str]:
    """Yield a name for each function's metric, no two alike."""
    taken = {"score", *others} if len(functions) + len(others) > 1 else set()
    for function in functions:
        name = stem = function_name(function)
        count = 1
        while name in taken:
            count += 1
            name = f"{stem}_{count}"
        taken.add(name)
        yield name
