"""Earlier members' outputs, offered as guesses at what the next member will write.

The engine checks every guess against the model, so a wrong one costs time and changes nothing.
"""

from collections import OrderedDict
from collections.abc import Sequence

# A prompt is known by its end, so that looking it up does not cost its whole length.
PROMPT_TAIL = 256
# The long context tells repeated phrases apart; the short one finds the way back after a change.
CONTEXTS = (8, 2)
# Where no earlier member wrote this, the sequence may be repeating something of its own.
ECHO_CONTEXTS = (4, 2)
ECHO_WINDOW = 2048
MAX_ECHO_TOKENS = 7
MAX_DRAFT_TOKENS = 16
# Drafts pay while a pass is bound by reading the weights, which is up to about this many rows.
DRAFT_ROWS = {"cpu": 128, "cuda": 512}

_Continuations = dict[tuple[int, ...], tuple[tuple[int, ...], int]]


def _context(output: Sequence[int], end: int, length: int) -> tuple[int, ...]:
    return tuple(output[max(0, end - length) : end])


def echo(tokens: Sequence[int], limit: int) -> tuple[int, ...]:
    """Return what followed the last few of `tokens` when they last occurred in the sequence."""
    recent = tokens[-ECHO_WINDOW:]
    text = "".join(map(chr, recent))  # A character a token, for the speed of `rfind`.
    for length in ECHO_CONTEXTS:
        if (start := text.rfind(text[-length:], 0, -1)) >= 0:
            return tuple(recent[start + length : start + length + min(limit, MAX_ECHO_TOKENS)])
    return ()


class Drafts:
    def __init__(self, capacity: int = 1_000_000) -> None:
        """Holds at most `capacity` contexts; the prompts used longest ago go first."""
        self._capacity = capacity
        self._size = 0
        self._by_prompt: OrderedDict[int, _Continuations] = OrderedDict()

    def remember(self, prompt: Sequence[int], output: Sequence[int]) -> None:
        key = hash(tuple(prompt[-PROMPT_TAIL:]))
        known = self._by_prompt.setdefault(key, {})
        self._by_prompt.move_to_end(key)
        self._size -= len(known)
        tokens = tuple(output)
        # Backwards, so that a context which occurs twice leads to its first continuation.
        for end in reversed(range(len(tokens))):
            for length in CONTEXTS:
                known[_context(tokens, end, length)] = tokens, end
        self._size += len(known)
        while self._size > self._capacity:
            self._size -= len(self._by_prompt.popitem(last=False)[1])

    def propose(self, prompt: Sequence[int], output: Sequence[int], limit: int) -> tuple[int, ...]:
        """Up to `limit` tokens that followed the end of `output` the last time."""
        known = self._by_prompt.get(hash(tuple(prompt[-PROMPT_TAIL:])), {})
        for length in CONTEXTS:
            if found := known.get(_context(output, len(output), length)):
                tokens, start = found
                return tokens[start : start + limit]
        return ()
