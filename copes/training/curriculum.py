"""Chooses each step's problems from the ledger: fresh ones, and informative ones again."""

import itertools
from dataclasses import replace

from copes.data.example import Example
from copes.runs.ledger import Ledger
from copes.runs.problems import Problems


class Curriculum:
    """Keeps a problem on which members differed for up to `revisits` more steps.

    The limit keeps the batch from narrowing to a few problems.
    """

    def __init__(self, problems: Problems, ledger: Ledger, revisits: int | None) -> None:
        self._problems = problems
        self._ledger = ledger
        self._revisits = revisits or 0
        self._size = min(ledger.header.settings["batch_size"], len(problems.train))
        # In the order of the first batch size, so that a later one goes on from the same place.
        dealt = replace(problems, batch_size=self._size)
        self._fresh = itertools.chain.from_iterable(map(dealt.batch, itertools.count(1)))
        self._step = 0
        self._batch: list[tuple[Example, int]] = []
        """Each problem, and how often it has been revisited."""

    def batch(self, step: int) -> tuple[Example, ...]:
        """Return the batch of `step`, counted from 1. Steps may not go back."""
        while self._step < step:
            self._advance()
        return tuple(example for example, _ in self._batch)

    def _advance(self) -> None:
        steps = self._ledger.steps
        size = self._problems.batch_size
        if self._step < len(steps):
            size = steps[self._step].changed.get("batch_size", self._size)
        self._size = min(size, len(self._problems.train))
        informative = steps[self._step - 1].informative if self._step else ()
        again = (self._batch[position] for position in informative)
        kept = [(example, count + 1) for example, count in again if count < self._revisits]
        self._batch = kept[: self._size]
        held = {id(example) for example, _ in self._batch}  # Equal rows are two problems.
        while len(self._batch) < self._size:
            if id(example := next(self._fresh)) not in held:
                held.add(id(example))
                self._batch.append((example, 0))
        self._step += 1
