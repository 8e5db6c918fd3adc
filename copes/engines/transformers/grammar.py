"""Constrained decoding by xgrammar, the library that vLLM uses for it."""

from typing import Any

import numpy as np
import torch

from copes.engines.protocol import EngineError, Request
from copes.utils.imports import require

CACHE_BYTES = 2**28


class Constraint:
    """Which tokens one output's grammar allows next."""

    def __init__(self, matcher: Any, vocabulary: int) -> None:
        self._matcher = matcher
        self._bits = torch.empty(1, (vocabulary + 31) // 32, dtype=torch.int32)

    def mask(self, logits: torch.Tensor) -> torch.Tensor:
        self._matcher.fill_next_token_bitmask(self._bits)
        allowed = np.unpackbits(self._bits.numpy().view(np.uint8), bitorder="little").view(bool)
        barred = torch.from_numpy(~allowed[: len(logits)]).to(logits.device)
        return logits.masked_fill(barred, -torch.inf)

    def accept(self, token: int) -> None:
        if not self._matcher.accept_token(token):
            raise EngineError("no token fits the request's schema: simplify the schema")


class Grammars:
    def __init__(self, tokenizer: Any, vocabulary: int) -> None:
        self._tokenizer = tokenizer
        self._vocabulary = vocabulary
        self._compiler: Any = None

    def constraint(self, request: Request) -> Constraint | None:
        if request.grammar is None:
            return None
        xgrammar = require("xgrammar", "structured")
        if self._compiler is None:
            tokens = xgrammar.TokenizerInfo.from_huggingface(
                self._tokenizer, vocab_size=self._vocabulary
            )
            self._compiler = xgrammar.GrammarCompiler(
                tokens, max_threads=torch.get_num_threads(), cache_limit_bytes=CACHE_BYTES
            )
        compiled = self._compiler.compile_structural_tag(request.grammar)
        ends = list(request.end_tokens) or None
        return Constraint(
            xgrammar.GrammarMatcher(compiled, override_stop_tokens=ends), self._vocabulary
        )
