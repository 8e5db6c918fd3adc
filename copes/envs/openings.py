"""Tells the problems that an environment draws from its seed apart, by the prompt that opens them.

Different seeds can give the same problem, so seeds alone hold nothing out of training.
"""

import hashlib
import pickle
import random
import threading
from collections.abc import Callable, Collection
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from copes.engines.protocol import Completion
from copes.envs.protocol import Environment, EnvironmentFailure, EpisodeLog, Observation
from copes.rewards.protocol import Grade

# About half of all draws at most are held out, so this many in a row do not happen by chance.
MAX_DRAWS = 64
# A row with the same opening under this many seeds ignores its seed, so redrawing cannot help.
ALIKE_DRAWS = 8

_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def opening_of(first: Observation) -> str | None:
    """Return a digest of an episode's first request, or None if it ended without one."""
    if first is None:
        return None
    return hashlib.sha256(repr(tuple(first.tokens)).encode()).hexdigest()[:16]


class State(NamedTuple):
    """An instance's attributes after `reset`, other than its seed, each one pickled."""

    values: dict[str, bytes]
    generators: dict[str, bytes]


def state_of(instance: object, seed: object) -> State:
    while hasattr(instance, "env"):  # The wrappers of GEM and TextArena hold the game there.
        instance = instance.env
    state = State({}, {})
    for name, value in getattr(instance, "__dict__", {}).items():
        if not (isinstance(value, int) and value == seed):
            with suppress(Exception):  # A connection or a lock says nothing about the problem.
                kind = state.generators if isinstance(value, _GENERATORS) else state.values
                kind[name] = pickle.dumps(value)
    return state


class Redrawn:
    """A training episode that takes the next seed while its opening is a validation problem's."""

    def __init__(
        self, open_draw: Callable[[int], Environment], avoided: Collection[str], threads: Executor
    ) -> None:
        self._open_draw, self._avoided, self._threads = open_draw, avoided, threads
        self._draw = 0
        self._seen: set[str | None] = set()
        self._environment = open_draw(0)
        self._lock = threading.RLock()
        self._is_closed = False

    @property
    def log(self) -> EpisodeLog:
        return self._environment.log

    def reset(self) -> Future[Observation]:
        started: Future[Observation] = Future()
        self._environment.reset().add_done_callback(partial(self._check, started))
        return started

    def step(self, completion: Completion) -> Future[Observation]:
        return self._environment.step(completion)

    def grade(self) -> Grade:
        return self._environment.grade()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        self._environment.close()

    def _check(self, started: Future[Observation], first: Future[Observation]) -> None:
        try:
            self._seen.add(opening := opening_of(first.result()))
            limit = MAX_DRAWS if len(self._seen) > 1 else ALIKE_DRAWS
            if opening in self._avoided and self._draw < limit:
                self._threads.submit(self._redraw, started)  # Closing may block.
            else:
                started.set_result(first.result())
        except BaseException as error:
            started.set_exception(error)

    def _redraw(self, started: Future[Observation]) -> None:
        try:
            self._environment.close()
            with self._lock:
                if self._is_closed:
                    raise EnvironmentFailure("the episode was abandoned")
                self._draw += 1
                self._environment = self._open_draw(self._draw)
                first = self._environment.reset()
        except BaseException as error:
            started.set_exception(error)
        else:
            first.add_done_callback(partial(self._check, started))
