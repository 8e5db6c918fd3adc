"""Chooses the tokens that a step learns from, and has the engine read them."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, groupby
from typing import Self

import torch

from copes.engines.protocol import Request
from copes.engines.transformers.grammar import Grammars
from copes.rollouts.episode import Episode, Grammar
from copes.weights.reading import MAX_READ_TOKENS, Passage, Reading

# The engine returns the values of this many tokens at a time.
TOKENS_PER_READ = 1024
# A token whose other candidates have less probability than this has next to no gradient.
CERTAIN = 1e-3


@dataclass(frozen=True, eq=False)
class Turn:
    """A run of tokens that the model wrote, from `start` on in a sequence."""

    sequence: tuple[int, ...]
    start: int
    grammar: Grammar | None


@dataclass
class Choice:
    """A token that the model wrote after a certain text, in one episode or in several."""

    turn: Turn
    position: int
    episodes: list[int] = field(default_factory=list)
    """Their positions among the episodes that are read."""


@dataclass(frozen=True)
class Sample:
    """The values of the chosen tokens. Each had the same chance of being chosen."""

    reading: Reading
    """A candidate that a grammar barred has a log-probability of minus infinity."""
    episodes: torch.Tensor
    """How often each episode has each token, as [tokens, episodes]."""
    share: float = 1.0
    """The chance that an uncertain token is among these."""

    @property
    def counts(self) -> torch.Tensor:
        return self.episodes.sum(1)

    def choices(self, temperature: float) -> torch.Tensor:
        """Return each token's count, times the chance that two draws of it would differ."""
        chances = (self.reading.logprobs / temperature).softmax(-1)
        return self.counts * (1 - chances.square().sum(-1)).clamp(min=0)

    def __getitem__(self, rows: torch.Tensor) -> Self:
        return type(self)(self.reading[rows], self.episodes[rows], self.share)


def distinct_choices(episodes: Sequence[Episode]) -> list[Choice]:
    """Return what the model wrote in the episodes, sequence by sequence.

    Episodes that begin alike share those choices, which are then read only once.
    """
    nodes: dict[tuple[int, object], int] = {}
    choices: dict[int, Choice] = {}
    for number, episode in enumerate(episodes):
        grammars = iter(episode.grammars)
        for runs in episode.sequences():
            sequence = tuple(chain.from_iterable(run for _, run in runs))
            node, start = -1, 0
            for role, run in runs:
                turn = Turn(sequence, start, next(grammars, None) if role == "model" else None)
                if role != "model":
                    node = nodes.setdefault((node, tuple(run)), len(nodes))
                for position, token in enumerate(run if role == "model" else (), start):
                    node = nodes.setdefault((node, (token, turn.grammar)), len(nodes))
                    choices.setdefault(node, Choice(turn, position)).episodes.append(number)
                start += len(run)
    return list(choices.values())


def read_sample(
    episodes: Sequence[Episode],
    read: Callable[[Sequence[Passage]], Reading],
    grammars: Grammars,
    seed: int,
    most: int,
) -> Sample | None:
    """Read what the model wrote a piece at a time, and return all or an unbiased sample of it.

    Beyond `most` tokens, the sample is of those of which the model was uncertain.
    """
    chance, choices = random.Random(seed), distinct_choices(episodes)
    window = _window(choices, MAX_READ_TOKENS, chance)
    kept, keys, eligible = None, torch.zeros(0), 0
    for first in range(0, len(window), TOKENS_PER_READ):
        piece = _read(window[first : first + TOKENS_PER_READ], len(episodes), read, grammars)
        if len(window) > most:
            piece = piece[piece.reading.logprobs.softmax(-1)[:, 0] < 1 - CERTAIN]
        eligible += len(piece.counts)
        # Those with the lowest random keys are a uniform sample, however many more are to come.
        keys = torch.cat([keys, torch.tensor([chance.random() for _ in piece.counts])])
        rows = keys.argsort()[:most].sort().values
        kept, keys = (piece if kept is None else _joined(kept, piece))[rows], keys[rows]
    if kept is None or not eligible:
        return None
    share = len(window) / len(choices) * len(keys) / eligible
    return replace(kept, share=share)


def _window(choices: Sequence[Choice], size: int, chance: random.Random) -> Sequence[Choice]:
    """Return at most `size` choices, each with the same chance, from as few sequences as can be."""
    if len(choices) <= size:
        return choices
    sequences = [list(each) for _, each in groupby(choices, lambda c: id(c.turn.sequence))]
    chance.shuffle(sequences)
    circle, start = [c for each in sequences for c in each], chance.randrange(len(choices))
    return circle[: max(start + size - len(circle), 0)] + circle[start : start + size]


def _read(
    choices: Sequence[Choice],
    episodes: int,
    read: Callable[[Sequence[Passage]], Reading],
    grammars: Grammars,
) -> Sample:
    passages = []
    for _, group in groupby(choices, lambda choice: id(choice.turn.sequence)):
        together = list(group)
        tokens = together[0].turn.sequence[: together[-1].position + 1]
        passages.append(Passage(tokens, tuple(choice.position for choice in together)))
    reading = read(passages)
    barred = torch.cat(list(_barred(choices, reading.candidates, grammars)))
    reading = replace(reading, logprobs=reading.logprobs.masked_fill(barred, -torch.inf))
    owners = [torch.tensor(each.episodes).bincount(minlength=episodes) for each in choices]
    return Sample(reading, torch.stack(owners).float())


def _barred(
    choices: Sequence[Choice], candidates: torch.Tensor, grammars: Grammars
) -> Iterator[torch.Tensor]:
    """Yield, turn by turn, which of the candidates a grammar did not let the model write."""
    first = 0
    for turn, group in groupby(choices, lambda choice: choice.turn):
        positions = [choice.position for choice in group]
        rows, first = candidates[first : first + len(positions)], first + len(positions)
        barred = torch.zeros_like(rows, dtype=torch.bool)
        if turn.grammar:
            request = Request((), 1, grammar=turn.grammar.text, end_tokens=turn.grammar.end_tokens)
            constraint, done = grammars.constraint(request), turn.start
            assert constraint is not None
            for row, position in enumerate(positions):
                for token in turn.sequence[done:position]:
                    constraint.accept(token)
                allowed, done = constraint.mask(torch.zeros(int(rows.max()) + 1)), position
                barred[row] = allowed[rows[row]].isinf()
        yield barred


def _joined(first: Sample, second: Sample) -> Sample:
    reading = Reading.joined([first.reading, second.reading])
    return Sample(reading, torch.cat([first.episodes, second.episodes]))
