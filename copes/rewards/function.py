"""One of the user's reward functions, called in whichever form it has.

TRL and verl call a reward on the main thread. On any other, `signal.signal` raises, and many
rewards would catch that and score every answer 0.

Episodes are graded one at a time, as they end. A reward such as "the shortest of the group" would
then give them all the same value, and the run would learn nothing from it without a word.
"""

import functools
import inspect
import math
import random
import signal
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import cloudpickle

from copes.data.example import Example
from copes.errors import UserError
from copes.rewards.forms import OWN, TRL, BadValue, Call, Form, Graded, Log, Value, form_of, numbers
from copes.rewards.protocol import GraderError
from copes.utils.process import FunctionProcess
from copes.utils.user_code import Caller, is_loaded_file

_attempts = threading.local()

PAIRS_OF_A_KIND = 3
"""A pair's kind is whether its episodes share their question, their text and their reward."""
REPEATS = 4
_QUESTIONS_KEPT = 128

Rewards = list[float | None]

_TRL_ADVICE = (
    "it gets one completion a call, as text if the row's prompt column is text and else as messages"
)


class MainThreadFallback:
    """Calls `function` here until it tries to set a handler, and from then on in a process."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._process = FunctionProcess(functools.partial(_call_and_report, function))
        self._needs_process = False
        _note_attempts()

    def __call__(self, call: Call) -> Any:
        if not self._needs_process:
            _attempts.seen = False
            try:
                result = self._function(*call.args, **call.kwargs)
                if not _attempts.seen:
                    return result
            except Exception:
                if not _attempts.seen:
                    raise
            for name, module in sys.modules.copy().items():
                if is_loaded_file(name):  # The process cannot import it by that name.
                    cloudpickle.register_pickle_by_value(module)
            self._needs_process = True
        call.log.metrics, call.log.extra = {}, {}
        result, call.log.metrics, call.log.extra = self._process(call)
        return result

    def close(self) -> None:
        self._process.close()


def _call_and_report(function: Callable[..., Any], call: Call) -> list[Any]:
    return [function(*call.args, **call.kwargs), call.log.metrics, call.log.extra]


@functools.cache
def _note_attempts() -> None:
    """Wrap `signal.signal`, which acts as before: nothing else tells of an error that is caught."""
    original = signal.signal

    @functools.wraps(original)
    def noting(*args: Any, **kwargs: Any) -> Any:
        _attempts.seen = True
        return original(*args, **kwargs)

    signal.signal = noting


class BatchCheck:
    """Grades a few pairs of real episodes again as one batch, and compares."""

    def __init__(self, name: str, rewards: Callable[[Sequence[Graded]], Rewards]) -> None:
        self._name = name
        self._rewards = rewards
        self._lock = threading.Lock()
        self._tried: Counter[tuple[bool, ...]] = Counter()
        self._latest: dict[str, tuple[Graded, float | None]] = {}
        self._random = random.Random(0)

    def add(self, graded: Graded, reward: float | None) -> None:
        """Note an episode's reward on its own. Raise UserError if a batch would change it."""
        if not (partner := self._partner(graded, reward)):
            return
        pair = [partner[0], graded]
        alone, together = [partner[1], reward], self._rewards(pair)
        if not _are_close(alone, together) and all(
            # A judge that samples, or a function with a state, differs from itself too.
            _are_close(alone, [each for one in pair for each in self._rewards([one])])
            and _are_close(together, self._rewards(pair))
            for _ in range(REPEATS)
        ):
            raise UserError(
                f"the reward {self._name} gives two episodes {alone} apart and {together} in one "
                "batch, but episodes are graded one at a time: make each value depend on its own "
                "episode alone, since training already compares a group's rewards"
            )

    def _partner(self, graded: Graded, reward: float | None) -> tuple[Graded, float | None] | None:
        question = graded.example.question
        with self._lock:
            last = next(reversed(self._latest.values()), None)
            partner = self._latest.pop(question, last)
            self._latest[question] = graded, reward
            if len(self._latest) > _QUESTIONS_KEPT:
                # Not the oldest, or no question of a large batch would last to the next member.
                del self._latest[self._random.choice(list(self._latest))]
            if partner is None:
                return None
            other, its_reward = partner
            if (other.state, other.example.row.keys()) != (graded.state, graded.example.row.keys()):
                return None  # One batch could not tell the function what each was told.
            kind = (
                other.example.question == question,
                other.text == graded.text,
                its_reward == reward,
            )
            self._tried[kind] += 1
            return partner if self._tried[kind] <= PAIRS_OF_A_KIND else None


def _are_close(first: Rewards, second: Rewards) -> bool:
    # Loosely, since padding moves the last digits of a reward model in half precision.
    return all(
        a is b if a is None or b is None else math.isclose(a, b, rel_tol=0.02, abs_tol=1e-3)
        for a, b in zip(first, second, strict=True)
    )


class RewardFunction:
    def __init__(self, function: Callable[..., Any], name: str, caller: Caller) -> None:
        self.name = name
        self._function = function
        self._caller = caller
        try:
            self._parameters = inspect.signature(function).parameters
        except (TypeError, ValueError):
            raise UserError(f"the reward {function!r:.80} is not a Python function") from None
        self._is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
        self._turn = threading.Lock()
        self._fallback = MainThreadFallback(function)
        self._batch_check = BatchCheck(name, self._rewards)

    def form(self, example: Example) -> Form:
        return form_of(self._parameters, example)

    def check(self, examples: Sequence[Example]) -> None:
        """Raise UserError if a parameter cannot be supplied for the examples. Calls nothing."""
        columns = {name for example in examples for name in example.row}
        for example in examples:
            self._bind([Graded(example)], {*columns, "environments"})

    def __call__(self, graded: Graded) -> tuple[Value | None, Mapping[str, str]]:
        """Return its verdict, or None if it does not apply, and the text that it logged."""
        (value,), log = self._values([graded])
        if self.form(graded.example).is_batch and graded.instance is None:
            self._batch_check.add(graded, value.reward if value else None)
        if value and log.metrics:
            value = replace(value, metrics=numbers(log.metrics))
        return value, log.extra

    def close(self) -> None:
        self._fallback.close()

    def _rewards(self, episodes: Sequence[Graded]) -> list[float | None]:
        return [value.reward if value else None for value in self._values(episodes)[0]]

    def _values(self, episodes: Sequence[Graded]) -> tuple[list[Value | None], Log]:
        graded, name = episodes[0], f"the reward {self.name}"
        form, call = self.form(graded.example), self._bind(episodes)
        where = (
            f"on the question {graded.example.question!r:.200} "
            f"with {graded.extracted!r:.200} extracted"
        )
        if form is OWN or self._is_async:
            work = functools.partial(self._function, *call.args, **call.kwargs)
        else:
            work = functools.partial(self._fallback, call)
        # A batch function was written for a trainer that never calls it twice at once.
        with self._turn if form.is_batch and not self._is_async else nullcontext():
            advice = _TRL_ADVICE if form is TRL else ""
            result = self._caller.call(work, name, where, error=GraderError, fix=advice)
        try:
            results = _listed(result, len(episodes)) if form.is_batch else [result]
            return list(map(form.value, results)), call.log
        except BadValue:
            raise GraderError(
                f"{name} returned {result!r:.80} {where}: return {form.returns}"
            ) from None

    def _bind(self, episodes: Sequence[Graded], columns: set[str] | None = None) -> Call:
        """`columns` are those that any row has. Unset, any name is taken to be one."""
        example, call = episodes[0].example, Call([], {}, Log())
        form = self.form(example)
        offered = form.offered(episodes, call.log)
        for name, parameter in self._parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                call.kwargs.update(offered)
            elif parameter.kind is not parameter.VAR_POSITIONAL:
                value = offered.get(name, parameter.default)
                if value is parameter.empty and form is TRL and name in (columns or {name}):
                    # A `datasets.Dataset` has None where a row lacks a column.
                    value = offered[name] = [None] * len(episodes)
                if value is parameter.empty:
                    raise self._lacking(name, example, offered)
                if parameter.kind is parameter.POSITIONAL_ONLY:
                    call.args.append(value)
                elif name in offered:
                    call.kwargs[name] = value
        return call

    def _lacking(self, parameter: str, example: Example, offered: Iterable[str]) -> UserError:
        more = "" if example.row else ", or set task=custom to keep the data's columns"
        return UserError(
            f"the reward {self.name} has a parameter {parameter} that the row of "
            f"{example.question!r:.60} cannot supply: use {', '.join(offered)}{more}"
        )


def _listed(result: Any, count: int) -> list[Any]:
    if isinstance(result, str | bytes | Mapping):
        raise BadValue
    try:
        results = list(result)
    except TypeError:
        raise BadValue from None
    if len(results) != count:
        raise BadValue
    return results
