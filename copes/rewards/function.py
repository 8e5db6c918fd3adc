"""One of the user's reward functions, called in whichever form it has.

TRL and verl call a reward on the main thread, where a signal can interrupt even native code. So
one of theirs that sets a handler moves to a process of its own.
"""

import functools
import hashlib
import inspect
import json
import logging
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import cloudpickle

from copes.data.example import Example
from copes.errors import UserError
from copes.rewards.forms import (
    GROUP,
    OWN,
    TRL,
    BadValue,
    Call,
    Form,
    Graded,
    Log,
    Value,
    form_of,
    numbers,
)
from copes.rewards.protocol import GraderError
from copes.utils.alarms import alarm
from copes.utils.caller import Caller
from copes.utils.memo import Memo
from copes.utils.process import FunctionProcess
from copes.utils.user_code import is_loaded_file, without_partial

CACHE_CHARACTERS = 2**26
# `repeatable` is suggested if, among this many episodes, most repeat an earlier one and its value.
WATCHED_EPISODES = 128
MAX_WATCHED_EPISODES = 4096
# A call's time includes waits for the interpreter's lock, which changes hands every 5 ms.
SLOW_SECONDS = 0.01

Verdict = tuple[Value | None, Mapping[str, str]]
"""What a function gave an episode, or None if it does not apply, and the text that it logged."""

log = logging.getLogger(__name__)

_TRL_ADVICE = (
    "it gets a list of completions, as text if the row's prompt column is text and else as messages"
)


class MainThreadFallback:
    """Calls `function` here until it tries to set a handler, and from then on in a process."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._process = FunctionProcess(functools.partial(_call_and_report, function))
        self._needs_process = False

    def __call__(self, call: Call) -> Any:
        if not self._needs_process:
            alarm.has_set_handler = False
            try:
                result = self._function(*call.args, **call.kwargs)
                if not alarm.has_set_handler:
                    return result
            except Exception:
                if not alarm.has_set_handler:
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


class _RepeatWatch:
    """Warns once if marking a reward as repeatable would save most of its calls, and some time."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lock = threading.Lock()
        self._values: dict[bytes, Value | None] = {}
        self._calls = self._slow_calls = 0
        self.is_watching = True

    def add(self, key: bytes, value: Value | None, seconds: float) -> None:
        with self._lock:
            self._calls += 1
            self._slow_calls += seconds > SLOW_SECONDS
            if self._values.setdefault(key, value) != value or self._calls > MAX_WATCHED_EPISODES:
                self.is_watching = False
            if self.is_watching and self._calls >= max(WATCHED_EPISODES, 2 * len(self._values) + 1):
                self.is_watching = False
                # A mean would be moved by the few calls whose thread had to wait for another.
                if 2 * self._slow_calls > self._calls:
                    log.warning(
                        "most calls to %s repeated an earlier one: set %s.repeatable = True to "
                        "cache them",
                        self._name,
                        self._name,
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
        self._fallback = MainThreadFallback(function)
        # A batch function was written for a trainer that never calls it twice at once.
        self._turn = threading.Lock()
        holders = (function, without_partial(function))
        is_repeatable = any(getattr(each, "repeatable", False) is True for each in holders)
        self._memo = Memo[Verdict](CACHE_CHARACTERS, _size) if is_repeatable else None
        self._repeats = _RepeatWatch(name)
        code = getattr(inspect.unwrap(holders[1]), "__code__", None)
        # It may also look them up in its `**kwargs`.
        names = (*self._parameters, *(code.co_consts if code else ()))
        self._reads_environments = "environments" in names

    def form(self, example: Example) -> Form:
        return form_of(self._parameters, example)

    def check(self, examples: Sequence[Example]) -> None:
        """Raise UserError if a parameter cannot be supplied for the examples. Calls nothing."""
        columns = {name for example in examples for name in example.row}
        for example in examples:
            self._bind([Graded(example)], {*columns, "environments"})

    def needs_group(self, graded: Graded) -> bool:
        """Return whether the episode has to wait for the others of its problem."""
        if (form := self.form(graded.example)) is GROUP:
            return True
        # An instance lives only as long as its episode, and only in its replica.
        needs_instance = self._reads_environments and graded.instance is not None
        return form.is_batch and not needs_instance and not self._memo

    def __call__(self, episodes: Sequence[Graded]) -> list[Verdict]:
        """Grade one episode or, if the function needs a group, the episodes of one problem."""
        graded = episodes[0]
        if self.needs_group(graded):
            return self._verdicts(episodes)
        is_watched = self._repeats.is_watching and not self.form(graded.example).is_batch
        key = self._key(graded) if self._memo or is_watched else None
        if key and self._memo:
            return [self._memo.get(key, lambda: self._verdicts(episodes)[0])]
        start = time.perf_counter()
        verdicts = self._verdicts(episodes)
        if key:
            self._repeats.add(key, verdicts[0][0], time.perf_counter() - start)
        return verdicts

    def close(self) -> None:
        self._fallback.close()

    def _key(self, graded: Graded) -> bytes | None:
        """Return a digest of all that the function can be given, unless that includes an object."""
        if graded.instance is not None:
            return None
        example, episode = graded.example, graded.episode
        inputs: list[Any] = [example.texts, example.answers, graded.outputs, graded.used_tool]
        if episode and self.form(example) is TRL:
            inputs.append(episode.completion_ids())  # They hold the tools' results too.
        inputs += [graded.transcript()] if "transcript" in self._parameters else []
        inputs += [graded.state.global_step] if "trainer_state" in self._parameters else []
        try:
            return hashlib.sha256(json.dumps(inputs).encode() + pickle.dumps(example.row)).digest()
        except Exception:  # A row from Python may hold anything.
            return None

    def _verdicts(self, episodes: Sequence[Graded]) -> list[Verdict]:
        graded, name = episodes[0], f"the reward {self.name}"
        form, call = self.form(graded.example), self._bind(episodes)
        where = f"on the question {graded.example.question!r:.200} with " + (
            f"{len(episodes)} episodes" if episodes[1:] else f"{graded.extracted!r:.200} extracted"
        )
        turn: AbstractContextManager[object] = nullcontext()
        if form in (OWN, GROUP) or self._is_async:
            work = functools.partial(self._function, *call.args, **call.kwargs)
        else:
            work = functools.partial(self._fallback, call)
            turn = self._turn if form.is_batch else turn
        advice = _TRL_ADVICE if form is TRL else ""
        with turn:
            result = self._caller.call(work, name, where, error=GraderError, fix=advice)
        try:
            values = list(
                map(form.value, _listed(result, len(episodes)) if form.is_batch else [result])
            )
        except BadValue:
            raise GraderError(
                f"{name} returned {result!r:.80} {where}: return {form.returns}"
            ) from None
        if metrics := numbers(call.log.metrics):
            values = [value and replace(value, metrics=metrics) for value in values]
        return [(value, call.log.extra_of(at, len(values))) for at, value in enumerate(values)]

    def _bind(self, episodes: Sequence[Graded], columns: set[str] | None = None) -> Call:
        """Bind the function's arguments. Without `columns`, any name is taken to be a column."""
        example, call = episodes[0].example, Call([], {}, Log())
        form = self.form(example)
        offered = form.offered(episodes, call.log, self._parameters)
        for name, parameter in self._parameters.items():
            if parameter.kind is parameter.VAR_KEYWORD:
                call.kwargs.update(offered)
            elif parameter.kind is not parameter.VAR_POSITIONAL:
                value = offered.get(name, parameter.default)
                if value is parameter.empty and form is TRL and name in (columns or {name}):
                    # A `datasets.Dataset` has None where a row lacks a column.
                    value = offered[name] = [None] * len(episodes)
                if value is parameter.empty:
                    raise self._missing_argument(name, example, offered)
                if parameter.kind is parameter.POSITIONAL_ONLY:
                    call.args.append(value)
                elif name in offered:
                    call.kwargs[name] = value
        return call

    def _missing_argument(
        self, parameter: str, example: Example, offered: Iterable[str]
    ) -> UserError:
        more = "" if example.row else ", or set task=custom to keep the data's columns"
        return UserError(
            f"the reward {self.name} has a parameter {parameter} that the row of "
            f"{example.question!r:.60} cannot supply: use {', '.join(offered)}{more}"
        )


def _size(verdict: Verdict) -> int:
    return sum(map(len, verdict[1].values()))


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
