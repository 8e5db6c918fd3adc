"""The fixed text by which a base is recognised, and on which an engine is checked."""

from typing import Any

from copes.engines.protocol import Engine, EngineSpec, Fingerprint
from copes.engines.tokenizer import load_tokenizer
from copes.errors import UserError

TEXT = (
    "The harbour lay quiet that morning. Mara counted 17 boats, took 3 crates of lemons to the "
    "market, and asked: what is the capital of Peru?\ndef add(a, b):\n    return a + b"
)
MAX_TOKENS = 64


def fingerprint_tokens(spec: EngineSpec, tokenizer: Any) -> tuple[int, ...]:
    if spec.fingerprint:
        return spec.fingerprint.tokens
    return tuple(tokenizer.encode(TEXT)[: max(min(MAX_TOKENS, spec.context_length - 1), 2)])


def take_fingerprint(engine: Engine, spec: EngineSpec) -> Fingerprint:
    """Return the base's fingerprint, and refuse a base that does not have the one in `spec`."""
    tokens = fingerprint_tokens(spec, load_tokenizer(spec.model))
    found = Fingerprint.of(tokens, engine.logprobs(tokens))
    if spec.fingerprint and (gap := spec.fingerprint.mismatch(found)):
        raise UserError(
            f"{spec.model} is not the base that the run began with ({gap}): name the original"
        )
    return found
