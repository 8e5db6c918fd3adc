"""What a base computes for a fixed text, by which it is known where its weights cannot be read."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from copes.engines.probe import check_finite
from copes.engines.protocol import EngineSpec

TEXT = (
    "The harbour lay quiet that morning. Mara counted 17 boats, took 3 crates of lemons to the "
    "market, and asked: what is the capital of Peru?\ndef add(a, b):\n    return a + b"
)
MAX_TOKENS = 64
# The mean difference in log-probability that hardware and dtype may make. docs/server.md has the
# measurements on either side of it.
TOLERANCE = 0.12


def fingerprint_tokens(spec: EngineSpec, tokenizer: Any) -> tuple[int, ...]:
    if spec.fingerprint:
        return spec.fingerprint.tokens
    return tuple(tokenizer.encode(TEXT)[: max(min(MAX_TOKENS, spec.context_length - 1), 2)])


@dataclass(frozen=True)
class Fingerprint:
    tokens: tuple[int, ...]
    logprobs: tuple[float, ...]
    """The log-probability of each token except the first."""

    @classmethod
    def of(cls, tokens: Sequence[int], logprobs: Sequence[float]) -> Self:
        check_finite(logprobs)
        return cls(tuple(tokens), tuple(round(each, 2) for each in logprobs))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        return cls(tuple(record["tokens"]), tuple(record["logprobs"]))

    def mismatch(self, other: "Fingerprint") -> str | None:
        """Return how far off the other is, in words, if rounding cannot explain that."""
        pairs = zip(self.logprobs, other.logprobs, strict=True)
        gap = statistics.fmean(abs(ours - theirs) for ours, theirs in pairs)
        return f"its log-probabilities are off by {gap:.2g} on average" if gap > TOLERANCE else None
