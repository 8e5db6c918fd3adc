"""The protocol's requests and completions, in vLLM's terms."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from vllm.lora.request import LoRARequest
from vllm.sampling_params import (
    RepetitionDetectionParams,
    RequestOutputKind,
    SamplingParams,
    StructuredOutputsParams,
)

from copes.engines.protocol import (
    LOOP_COPIES,
    MAX_LOOP_PERIOD,
    MIN_LOOP_PERIOD,
    Completion,
    EngineError,
    Finish,
    Lora,
    Request,
    TokenLogprobs,
)
from copes.engines.tokenizer import through_first_stop
from copes.engines.vllm.arguments import lora_id
from copes.engines.vllm.sharing import shared_prompt

_FINISHES = {"length": Finish.LENGTH, "repetition": Finish.LOOP}
# vLLM's default limit on the log-probabilities that it returns for one position.
_LIKELIEST = 20


class Requests:
    def __init__(self, llm: Any, cut_loops: bool) -> None:
        self._llm = llm
        self._ids = map(str, itertools.count())
        self._unfinished: dict[str, tuple[int, Request]] = {}
        self._outputs: dict[str, Any] = {}
        self._loops = (
            RepetitionDetectionParams(
                max_pattern_size=MAX_LOOP_PERIOD,
                min_pattern_size=MIN_LOOP_PERIOD,
                min_count=LOOP_COPIES,
            )
            if cut_loops
            else None
        )

    @property
    def are_finished(self) -> bool:
        return not self._unfinished

    def add(self, key: int, request: Request, extra_args: Mapping[str, Any] | None = None) -> None:
        request_id = self._send(
            request.tokens,
            request.lora,
            max_tokens=request.max_tokens,
            temperature=request.temperature,
            top_p=request.top_p,
            top_k=request.top_k,
            logprobs=request.top_logprobs,
            structured_outputs=request.grammar
            and StructuredOutputsParams(structural_tag=request.grammar),
            # vLLM takes a signed 64-bit seed.
            seed=request.seed % 2**63 if request.temperature else None,
            stop=list(request.stop),
            stop_token_ids=list(request.end_tokens),
            detokenize=bool(request.stop),
            skip_special_tokens=False,
            spaces_between_special_tokens=False,
            repetition_detection=self._loops,
            extra_args={**(shared_prompt(request) or {}), **(extra_args or {})},
        )
        self._unfinished[request_id] = key, request

    def step(self) -> list[tuple[int, Completion]]:
        self._advance()
        outputs, self._outputs = self._outputs, {}
        finished = []
        for request_id, output in outputs.items():
            key, request = self._unfinished.pop(request_id)
            finished.append((key, self._completion(request, output)))
        return finished

    def abort(self) -> None:
        self._llm.abort_request(list(self._unfinished))
        self._unfinished.clear()
        self._outputs.clear()

    def logprobs(self, tokens: Sequence[int], loras: Iterable[Lora | None]) -> list[list[float]]:
        requests = (Request(tuple(tokens), 1, lora=lora) for lora in loras)
        sent = [self._send_one(request, prompt_logprobs=0) for request in requests]
        return [self._await_logprobs(request_id, tokens) for request_id in sent]

    def prompt_logprobs(self, request: Request) -> list[float]:
        """Return the log-probabilities of the request's own tokens, which use no cache."""
        return self._await_logprobs(self._send_one(request, prompt_logprobs=0), request.tokens)

    def next_logprobs(self, request: Request) -> tuple[dict[int, float], int]:
        """Return the likeliest next tokens' log-probabilities, and how many tokens were cached."""
        output = self._await(self._send_one(request, logprobs=_LIKELIEST))
        (row,) = output.outputs[0].logprobs
        return {token: each.logprob for token, each in row.items()}, output.num_cached_tokens or 0

    def _send_one(self, request: Request, **options: Any) -> str:
        options |= {"max_tokens": 1, "temperature": 0, "detokenize": False}
        return self._send(
            request.tokens, request.lora, extra_args=shared_prompt(request), **options
        )

    def _await(self, request_id: str) -> Any:
        while request_id not in self._outputs:
            self._advance()
        return self._outputs.pop(request_id)

    def _await_logprobs(self, request_id: str, tokens: Sequence[int]) -> list[float]:
        rows = self._await(request_id).prompt_logprobs
        return [row[token].logprob for token, row in zip(tokens[1:], rows[1:], strict=True)]

    def _send(self, tokens: Sequence[int], lora: Lora | None, **options: Any) -> str:
        request_id = next(self._ids)
        sampling = SamplingParams(
            ignore_eos=True, output_kind=RequestOutputKind.FINAL_ONLY, **options
        )
        prompt = {"type": "token", "prompt_token_ids": list(tokens)}
        adapter = None
        if lora is not None:
            # The path is never read, but a relative one could be taken for a name on the hub.
            adapter = LoRARequest(f"slot-{lora.slot}", lora_id(lora), os.devnull)
            # The prefix cache does not key on an adapter's contents, and since vLLM 0.35 an id
            # cannot take another name. The salt keeps a slot's last cache from its next occupant.
            prompt["cache_salt"] = f"lora-{lora.name}"
        self._llm.add_request(request_id, prompt, sampling, lora_request=adapter)
        return request_id

    def _advance(self) -> None:
        self._outputs |= {out.request_id: out for out in self._llm.step() if out.finished}

    def _completion(self, request: Request, output: Any) -> Completion:
        tokens, reason = tuple(output.outputs[0].token_ids), output.outputs[0].finish_reason
        if reason != "stop" and reason not in _FINISHES:
            raise EngineError(f"vLLM gave up a request ({reason}): COPES_DEBUG=1 shows its log")
        if request.stop:
            tokens = through_first_stop(tokens, request.stop, self._llm.tokenizer.decode)
        ended = tokens[-1] in request.end_tokens
        finish = Finish.END if ended else _FINISHES.get(reason, Finish.STOP)
        logprobs = tuple(
            TokenLogprobs.among(
                {key: each.logprob for key, each in row.items()}, token, request.top_logprobs or 0
            )
            for token, row in zip(tokens, output.outputs[0].logprobs or (), strict=False)
        )
        return Completion(tokens, finish, output.num_cached_tokens or 0, logprobs=logprobs)
