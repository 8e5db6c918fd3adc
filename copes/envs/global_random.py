"""Gives each episode its own state of the global `random` and `numpy.random`.

A group's members have to play the same game, also where the user's code draws from these.
"""

import logging
import random
import threading
import time
import types
from collections.abc import Coroutine, Generator, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

State = tuple[Any, Any]

# Calls that swap the state have to take turns. Once an environment's slow calls have taken this
# long in all without a single draw, they run concurrently.
MAX_SERIALISED_SECONDS = 1.0
SLOW_CALL_SECONDS = 0.005

_lock = threading.Lock()
log = logging.getLogger(__name__)


class DrawWatch:
    """Knows whether the calls of a user's environment have to take turns."""

    def __init__(self, name: str, is_local: bool) -> None:
        self._name, self._is_local = name, is_local
        self.takes_turns = is_local
        self._has_drawn = False
        self._seconds = 0.0

    def note_turn(self, has_drawn: bool, seconds: float) -> None:
        self._has_drawn |= has_drawn
        self._seconds += seconds if seconds > SLOW_CALL_SECONDS else 0
        self.takes_turns = self._has_drawn or self._seconds < MAX_SERIALISED_SECONDS

    def note_unseeded_draw(self) -> None:
        if self._is_local and not self._has_drawn:
            self._has_drawn = self.takes_turns = True
            log.warning(
                "%s drew global random numbers only after many slow calls, so a few members played "
                "different games, and its calls take turns from now on: draw from "
                "random.Random(seed) instead",
                self._name,
            )


class EpisodeRandom:
    """The state of one episode, which is swapped in for a call of its environment."""

    def __init__(self, watch: DrawWatch, seed: int) -> None:
        self._watch, self._seed = watch, seed
        self._own: State | None = None

    @contextmanager
    def active(self) -> Iterator[None]:
        watch = self._watch
        if watch.takes_turns:
            with _lock:
                if watch.takes_turns:
                    before = self._own or _seeded_state(self._seed)
                    outer, start = _swap(before), time.perf_counter()
                    try:
                        yield
                    finally:
                        self._own = _swap(outer)
                        watch.note_turn(_differ(before, self._own), time.perf_counter() - start)
                    return
        before = _state()
        yield
        if _differ(before, _state()):
            watch.note_unseeded_draw()


class AgentRandom:
    """Swaps the states of `random` and `numpy.random` whenever an agent's coroutine runs.

    That cannot cover the tasks and threads that an agent starts, so it warns if they draw.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._has_warned = False

    @types.coroutine
    def run(self, agent: Coroutine[Any, Any, Any], seed: int) -> Generator[Any, Any, Any]:
        own = _seeded_state(seed)
        resume, value = agent.send, None
        outer: State | None = None
        while True:
            before, outer = outer, _swap(own)
            if before and not self._has_warned and _differ(before, outer):
                self._warn()
            try:
                awaited = resume(value)
            except StopIteration as returned:
                return returned.value
            finally:
                own = _swap(outer)
            try:
                resume, value = agent.send, (yield awaited)
            except BaseException as error:  # Such as a cancellation, which the agent handles.
                resume, value = agent.throw, error

    def _warn(self) -> None:
        self._has_warned = True
        log.warning(
            "a task or a thread drew global random numbers while %s waited. If they decide the "
            "game, members play different ones: give the rollout a third parameter seed, and draw "
            "from random.Random(seed)",
            self._name,
        )


def _seeded_state(seed: int) -> State:
    return random.Random(seed).getstate(), np.random.RandomState(seed).get_state()


def _state() -> State:
    return random.getstate(), np.random.get_state()


def _swap(state: State) -> State:
    before = _state()
    random.setstate(state[0])
    np.random.set_state(state[1])
    return before


def _differ(one: State, other: State) -> bool:
    (_, keys, *position), (_, other_keys, *other_position) = one[1], other[1]
    return bool(one[0] != other[0] or position != other_position or (keys != other_keys).any())
