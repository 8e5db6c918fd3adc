"""Lets the current model read a prompt once for all members, who act only after it.

vLLM applies one adapter to a whole request, and keys every cached block on that adapter. Two
patches change this for requests that ask: the scheduler keys the prompt's blocks on its reader, and
each worker gives the prompt's tokens the reader's slot. Both rest on private interfaces, so they
are used only if `check_sharing` passes.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from copes.engines.protocol import Request
from copes.engines.vllm.arguments import lora_id
from copes.errors import first_line

_KEY = "copes_shared_prompt"


class _Shared(NamedTuple):
    tokens: int
    lora_id: int
    """vLLM's number for the adapter that reads them."""
    reader: int
    """Our name for that adapter. It keys the cache, because `lora_id` is reused with its slot."""


def shared_prompt(request: Request) -> dict[str, Any] | None:
    """Return the `extra_args` of a request's sampling parameters, which both patches can see."""
    if not request.shared_tokens:
        return None
    reader = request.shared_lora
    return {_KEY: [request.shared_tokens, lora_id(reader), reader.name if reader else 0]}


def share_blocks() -> str | None:
    """Patch the scheduler in this process. Return why that cannot be done, or None."""
    try:
        from vllm.v1.core import kv_cache_utils

        original = kv_cache_utils.generate_block_hash_extra_keys
    except (ImportError, AttributeError) as error:
        return f"this release hashes its cache in another way ({first_line(error)})"

    def extra_keys(request: Any, start: int, end: int, media: int) -> Any:
        if (shared := _shared(request)) is None:
            return original(request, start, end, media)
        # The salt names the member. A block that holds any of its tokens is its alone.
        member = (request.cache_salt, shared.tokens) if end > shared.tokens else ()
        return ((_KEY, shared.reader, *member),), media

    kv_cache_utils.generate_block_hash_extra_keys = extra_keys
    return None


def share_tokens(runner: Any) -> str | None:
    """Patch a worker's model runner, V1 or V2. Return why that cannot be done, or None."""
    is_v2 = hasattr(runner, "lora_state")
    batch: Any = runner.lora_state if is_v2 else getattr(runner, "input_batch", None)
    if not hasattr(batch, "make_lora_inputs"):
        return "this release maps tokens to adapters in another way"
    execute, make_inputs, prompts = runner.execute_model, batch.make_lora_inputs, _PromptsInPass()

    def execute_model(scheduled: Any, *arguments: Any, **options: Any) -> Any:
        prompts.follow(scheduled)
        return execute(scheduled, *arguments, **options)

    def make_lora_inputs(*arguments: Any, **options: Any) -> Any:
        by_sample, by_token, requests = make_inputs(*arguments, **options)
        order = arguments[0] if is_v2 else batch.req_ids
        return by_sample, prompts.remap(order, by_token), requests

    runner.execute_model, batch.make_lora_inputs = execute_model, make_lora_inputs
    return None


class _PromptsInPass:
    """Knows, from the scheduler's output alone, which tokens of a pass belong to shared prompts."""

    def __init__(self) -> None:
        self._shared: dict[str, _Shared] = {}
        self._counts: Mapping[str, int] = {}
        self._unread: dict[str, int] = {}

    def follow(self, scheduled: Any) -> None:
        for name in scheduled.finished_req_ids:
            self._shared.pop(name, None)
        for request in scheduled.scheduled_new_reqs:
            if shared := _shared(request):
                self._shared[request.req_id] = shared
        self._counts = scheduled.num_scheduled_tokens
        self._unread = {
            name: shared.tokens - start
            for name, start in scheduled_starts(scheduled).items()
            if (shared := self._shared.get(name)) and start < shared.tokens
        }

    def remap(self, order: Iterable[str], by_token: Sequence[int]) -> Sequence[int]:
        """Return each token's adapter, given the requests in the order of their tokens."""
        if not self._unread:
            return by_token
        mapped, first = list(by_token), 0
        for name in order:
            if count := min(self._unread.get(name, 0), self._counts[name]):
                mapped[first : first + count] = [self._shared[name].lora_id] * count
            first += self._counts[name]
        return tuple(mapped)


def scheduled_starts(scheduled: Any) -> dict[str, int]:
    """Return the position at which each request's tokens in a pass begin."""
    cached, new = scheduled.scheduled_cached_reqs, scheduled.scheduled_new_reqs
    starts = dict(zip(cached.req_ids, cached.num_computed_tokens, strict=True))
    return starts | {request.req_id: request.num_computed_tokens for request in new}


def _shared(request: Any) -> _Shared | None:
    values = (getattr(request.sampling_params, "extra_args", None) or {}).get(_KEY)
    return _Shared(*values) if values else None
