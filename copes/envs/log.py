"""What was said in an episode, what it cost, and why it ended."""

from collections import Counter
from collections.abc import Sequence
from enum import StrEnum
from typing import Literal

from copes.chat.codec import Codec
from copes.engines.protocol import Completion
from copes.strategy.forks import Fork

Role = Literal["prompt", "model", "tool"]


class Stop(StrEnum):
    FINISHED = "finished"
    """The model ended its turn without a call, or a user's agent returned."""
    TOOL_LIMIT = "tool_limit"
    INVALID_CALLS = "invalid_calls"
    TOKEN_LIMIT = "token_limit"
    CONTEXT_LIMIT = "context_limit"
    LOOP = "loop"


class EpisodeLog:
    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self.stop: Stop | None = None
        self.tokens: list[int] = []
        self.segments: list[tuple[Role, int]] = []
        """Who wrote each run of tokens, and its length. A prompt starts a conversation afresh."""
        self.outputs: list[str] = []
        """The model's own text, a turn each: all that is graded."""
        self.calls: Counter[str] = Counter()
        self.invalid_calls = 0
        self.reused_tokens = 0
        self.forks: list[Fork] = []
        self.prompt_length = 0
        """How many tokens of the latest request come before the model's first."""

    def append(self, role: Role, tokens: Sequence[int]) -> None:
        self.tokens += tokens
        self.segments.append((role, len(tokens)))

    def append_completion(self, completion: Completion) -> None:
        self.append("model", completion.tokens)
        self.reused_tokens += completion.reused_tokens
        self.forks += completion.forks

    def count(self, role: Role) -> int:
        return sum(length for who, length in self.segments if who == role)

    def token_ids(self) -> list[tuple[Role, list[int]]]:
        """Return each run of tokens, with who wrote it."""
        parts, start = [], 0
        for role, length in self.segments:
            parts.append((role, self.tokens[start : start + length]))
            start += length
        return parts

    def transcript(self) -> list[tuple[Role, str]]:
        """Return exactly what the model saw and wrote."""
        return [(role, self._codec.decode(tokens)) for role, tokens in self.token_ids()]
