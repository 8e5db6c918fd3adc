"""Earlier members' outputs as drafts, through vLLM's interface for custom proposers."""

from typing import Any

from copes.engines.drafts import DRAFT_ROWS, PROMPT_TAIL, Drafts


class Proposer:
    def __init__(self, vllm_config: Any) -> None:
        self.drafts = Drafts()
        # Set by the worker after the first pass. `propose` is not told where a prompt ends or how
        # a request samples.
        self.runner: Any = None
        self._longest: int = vllm_config.speculative_config.num_speculative_tokens
        self._context_length: int = vllm_config.model_config.max_model_len
        self._rows = DRAFT_ROWS.get(vllm_config.device_config.device_type, 0)

    def load_model(self, *arguments: Any, **options: Any) -> None:
        """Do nothing. vLLM calls this on every proposer, and ours has no model."""

    def propose(
        self, sampled: list[list[int]], lengths: Any, tokens: Any, **options: Any
    ) -> list[list[int]]:
        limit = min(self._longest, self._rows // max(1, len(sampled)))
        return [
            self._draft(row, tokens[row, : lengths[row]], limit) if new and self.runner else []
            for row, new in enumerate(sampled)
        ]

    def _draft(self, row: int, tokens: Any, limit: int) -> list[int]:
        request = self.runner.requests[self.runner.input_batch.req_ids[row]]
        # A draft would change which random numbers a seeded request draws.
        if request.sampling_params.temperature != 0:
            return []
        prompt = request.prompt_token_ids
        left = request.sampling_params.max_tokens - (len(tokens) - len(prompt))
        limit = max(0, min(limit, left, self._context_length - len(tokens)))
        written = tokens[len(prompt) :].tolist()
        # What follows a draft's last token is not guessed, so that token needs no row.
        return list(self.drafts.propose(prompt[-PROMPT_TAIL:], written, limit)[:-1])
