"""Global random numbers of its own for each of the agents that share one event loop."""

import random
import types
from collections.abc import Coroutine, Generator
from typing import Any

import numpy as np


@types.coroutine
def with_own_random(agent: Coroutine[Any, Any, Any], seed: int) -> Generator[Any, Any, Any]:
    """Await `agent`, with `random` and `numpy.random` in its own state whenever it runs."""
    own = random.Random(seed).getstate(), np.random.RandomState(seed).get_state()
    resume, value = agent.send, None
    while True:
        outer = _swap(own)
        try:
            awaited = resume(value)
        except StopIteration as returned:
            return returned.value
        finally:
            own = _swap(outer)
        try:
            resume, value = agent.send, (yield awaited)
        except BaseException as error:  # Such as a cancellation, which is the agent's to handle.
            resume, value = agent.throw, error


def _swap(state: tuple[Any, Any]) -> tuple[Any, Any]:
    before = random.getstate(), np.random.get_state()
    random.setstate(state[0])
    np.random.set_state(state[1])
    return before
