"""Real batches for a reward in a batch form, and the check that batches do not change its values.

Episodes end one at a time, so a batch holds whichever are waiting. A reward such as "the shortest
of the group" would then depend on chance, and the run would learn noise from it without a word.
"""

import math
import random
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Generic, TypeVar

from copes.errors import CopesError, UserError
from copes.rewards.forms import Graded

PAIRS_PER_KIND = 3
"""A pair's kind is whether its episodes share their question, their text and their reward."""
REPEATS = 4
_QUESTIONS_KEPT = 128
# A function that has failed on this many pairs whose episodes it takes alone gets no more batches.
MAX_REFUSED_PAIRS = 3

Rewards = list[float | None]
_Result = TypeVar("_Result")


def can_share_a_batch(first: Graded, second: Graded) -> bool:
    """Return whether one batch can tell a function what each episode alone would."""
    return (first.state, first.example.row.keys()) == (second.state, second.example.row.keys())


class Batcher(Generic[_Result]):
    """Calls `function` with all the episodes that came while its last call ran.

    A batch function was written for a trainer that never calls it twice at once.
    """

    def __init__(self, function: Callable[[Sequence[Graded]], Sequence[_Result]]) -> None:
        self._function = function
        self._turn = threading.RLock()
        self._lock = threading.Lock()
        self._waiting: list[tuple[Graded, Future[tuple[_Result, Sequence[Graded]]]]] = []
        self._has_taken_a_batch = False
        self._refused_pairs = 0

    def __call__(self, graded: Graded) -> tuple[_Result, Sequence[Graded]]:
        """Return the episode's result, and the batch in which it got that."""
        own: Future[tuple[_Result, Sequence[Graded]]] = Future()
        with self._lock:
            self._waiting.append((graded, own))
        while not own.done():
            # Whoever has the turn may be grading this episode, or may go on to later ones.
            if self._turn.acquire(timeout=0.01):
                try:
                    if not own.done():
                        self._run(self._take())
                finally:
                    self._turn.release()
        return own.result()

    def exactly(self, episodes: Sequence[Graded]) -> Sequence[_Result]:
        """Return the results of these episodes as one batch."""
        with self._turn:
            return self._function(episodes)

    @property
    def takes_batches(self) -> bool:
        return self._has_taken_a_batch or self._refused_pairs < MAX_REFUSED_PAIRS

    def _take(self) -> list[tuple[Graded, Future[tuple[_Result, Sequence[Graded]]]]]:
        with self._lock:
            first = self._waiting[0]
            alike = (each for each in self._waiting if can_share_a_batch(first[0], each[0]))
            taken = list(alike) if self.takes_batches else [first]
            futures = {future for _, future in taken}
            self._waiting = [each for each in self._waiting if each[1] not in futures]
        return taken

    def _run(
        self, batch: Sequence[tuple[Graded, Future[tuple[_Result, Sequence[Graded]]]]]
    ) -> bool:
        """Settle the batch's futures, and return whether all got a result."""
        episodes = [graded for graded, _ in batch]
        try:
            results = self._function(episodes)
        except BaseException as error:
            fault = error.fault if isinstance(error, CopesError) else None
            has_always_hung = fault and fault.is_timeout and not fault.code.has_worked
            if len(batch) == 1 or has_always_hung or not isinstance(error, CopesError):
                for _, future in batch:
                    future.set_exception(error)
                return False
            # One episode that the function cannot take must not cost the others their tries.
            half = len(batch) // 2
            are_whole = [self._run(part) for part in (batch[:half], batch[half:])]
            self._refused_pairs += len(batch) == 2 and all(are_whole)
            return all(are_whole)
        self._has_taken_a_batch |= len(batch) > 1
        for (_, future), result in zip(batch, results, strict=True):
            future.set_result((result, episodes))
        return True


@dataclass(frozen=True)
class _Seen:
    graded: Graded
    reward: float | None
    batch: Sequence[Graded]


class BatchCheck:
    """Grades a few pairs of real episodes again as one batch, and compares."""

    def __init__(self, name: str, rewards: Callable[[Sequence[Graded]], Rewards]) -> None:
        self._name = name
        self._rewards = rewards
        self._lock = threading.Lock()
        self._tried: Counter[tuple[bool, ...]] = Counter()
        self._latest: dict[str, _Seen] = {}
        self._random = random.Random(0)

    def add(self, graded: Graded, reward: float | None, batch: Sequence[Graded]) -> None:
        """Note an episode's reward in its `batch`. Raise UserError if another would change it."""
        seen = _Seen(graded, reward, batch)
        if not (partner := self._partner(seen)):
            return
        pair = [partner.graded, graded]
        for each, in_pair in zip((partner, seen), self._rewards(pair), strict=True):
            # A judge that samples, or a function with a state, differs from itself too.
            if not _is_close(each.reward, in_pair) and all(
                _is_close(in_pair, self._reward_in(pair, each.graded))
                and _is_close(each.reward, self._reward_in(each.batch, each.graded))
                for _ in range(REPEATS)
            ):
                raise UserError(
                    f"the reward {self._name} gives an episode {each.reward} in one batch and "
                    f"{in_pair} in another, but a batch holds whichever episodes have just ended: "
                    "make each value depend on its own episode alone, since training already "
                    "compares a group's rewards"
                )

    def _reward_in(self, batch: Sequence[Graded], graded: Graded) -> float | None:
        return next(
            r for each, r in zip(batch, self._rewards(batch), strict=True) if each is graded
        )

    def _partner(self, seen: _Seen) -> _Seen | None:
        question = seen.graded.example.question
        with self._lock:
            last = next(reversed(self._latest.values()), None)
            partner = self._latest.pop(question, last)
            self._latest[question] = seen
            if len(self._latest) > _QUESTIONS_KEPT:
                # Not the oldest, or no question of a large batch would last to the next member.
                del self._latest[self._random.choice(list(self._latest))]
            if partner is None or not can_share_a_batch(partner.graded, seen.graded):
                return None
            kind = (
                partner.graded.example.question == question,
                partner.graded.text == seen.graded.text,
                partner.reward == seen.reward,
            )
            self._tried[kind] += 1
            return partner if self._tried[kind] <= PAIRS_PER_KIND else None


def _is_close(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return first is second
    # Loosely, since padding moves the last digits of a reward model in half precision.
    return math.isclose(first, second, rel_tol=0.02, abs_tol=1e-3)
