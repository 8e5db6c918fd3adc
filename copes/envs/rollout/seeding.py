"""Global random numbers of its own for each of the agents that share one event loop."""

import logging
import random
import types
from collections.abc import Coroutine, Generator
from typing import Any

import numpy as np

State = tuple[Any, Any]

log = logging.getLogger(__name__)


class OwnRandom:
    """Swaps the states of `random` and `numpy.random` whenever an agent's coroutine runs.

    That cannot cover the tasks and threads that an agent starts, so it warns if they draw.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._has_warned = False

    @types.coroutine
    def run(self, agent: Coroutine[Any, Any, Any], seed: int) -> Generator[Any, Any, Any]:
        own = random.Random(seed).getstate(), np.random.RandomState(seed).get_state()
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


def _swap(state: State) -> State:
    before = random.getstate(), np.random.get_state()
    random.setstate(state[0])
    np.random.set_state(state[1])
    return before


def _differ(one: State, other: State) -> bool:
    return bool(one[0] != other[0] or one[1][2:] != other[1][2:])  # NumPy's position in its keys.
