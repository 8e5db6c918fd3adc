"""What a server has to show before it gets an episode, at start-up and after each failure."""

import asyncio
import itertools
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from pathlib import Path

from copes.engines import probe
from copes.engines.fingerprint import fingerprint_tokens
from copes.engines.protocol import EngineSpec, Fingerprint
from copes.engines.server.client import Client, Json, Unavailable
from copes.engines.server.files import AdapterFiles
from copes.engines.server.options import HOPPER_WARNING, KEY_VARIABLE, is_local, serve_command
from copes.engines.server.requests import logprobs_body, logprobs_of
from copes.engines.server.settings import SERVER_POPULATION
from copes.engines.tokenizer import load_tokenizer, tokenizer_folder
from copes.engines.vllm.arguments import HOPPER, miscompiles_lora
from copes.errors import UserError
from copes.utils.hardware import gpus_for
from copes.utils.progress import warn_once
from copes.weights.checkpoint import Checkpoint, is_hub_name
from copes.weights.lora import LoraFactors

# Tokenizers differ in how they split digits, spaces and other scripts.
SAMPLE_TEXT = "The 12345 naïve cafés\n\n    return x_y;  東京 🙂"
SAMPLED_TOKENS = 256
# vLLM's CPU build gives a request for the bare model the last slot's adapter, while others run.
BARE_TRIES = 5
LONG_REQUEST_TOKENS = 256
_ARCHITECTURE = ("model_type", "hidden_size", "num_hidden_layers", "vocab_size")

log = logging.getLogger(__name__)


class Inspector:
    """Raises UserError if a server was started wrongly, and Unavailable if it fails."""

    def __init__(self, spec: EngineSpec, files: AdapterFiles | None) -> None:
        self._spec = spec
        self._files = files
        self._base = Checkpoint.open_if_here(spec.model)
        self._labels = itertools.count()
        self._warned_sources: set[str] = set()
        self._tokenizer = load_tokenizer(spec.model)
        folder = tokenizer_folder(spec)
        # Token ids go in and come out, so the server need not know a starting adapter's tokenizer.
        self.decode = (self._tokenizer if folder == spec.model else load_tokenizer(folder)).decode
        self.vocabulary: int = max(len(self._tokenizer), self._base.shape.get("vocab_size") or 0)
        self.fingerprint = spec.fingerprint
        """The run's, or else that of the first server that passes."""
        self._tokens = fingerprint_tokens(spec, self._tokenizer)
        self.wanted_slots = min(spec.slots.count, SERVER_POPULATION) if spec.slots else 0

    def command(self, url: str) -> str:
        spec = self._spec
        lora_rank, modules = spec.slots.lora_rank if spec.slots else None, spec.trainable.matrices
        variable = spec.server.api_key_env if spec.server else None
        command = serve_command(
            *(spec.model, spec.context_length, lora_rank, self.wanted_slots, modules, url),
            key_variable=variable,
            config=self._base.config,
        )
        if is_local(url):
            return command
        key = "" if variable else f"set server.api_key_env={KEY_VARIABLE}, and "
        return f"{command} ({key}reach it through an SSH tunnel or a proxy on its host)"

    async def check_model(self, client: Client, cards: Sequence[Json]) -> str:
        """Return the name of the served model, if it and its tokenizer may be the run's."""
        card = next((card for card in cards if not card.get("parent")), {})
        name, context = card.get("id"), card.get("max_model_len")
        if not isinstance(name, str) or not isinstance(context, int):
            raise self._refusal(client, "does not describe its model as vLLM does")
        self._check_source(client, str(card.get("root")))
        if context < self._spec.context_length:
            raise self._refusal(
                client,
                f"takes {context:,} tokens, and the run's context is {self._spec.context_length:,}",
                f"set context_length={context}, or ",
            )
        count = len(self._tokenizer)
        tokens = [*range(0, count, count // SAMPLED_TOKENS + 1), count - 1]
        ours = self._tokenizer.encode(SAMPLE_TEXT, add_special_tokens=False)
        text = self._tokenizer.decode(tokens)
        try:
            is_same = await client.tokenize(name, SAMPLE_TEXT) == ours
            is_same = is_same and await client.detokenize(name, tokens) == text
        except Unavailable as error:
            if error.status == HTTPStatus.NOT_FOUND:
                raise self._refusal(client, f"does not show its tokenizer ({error})") from None
            if error.status != HTTPStatus.BAD_REQUEST:
                raise
            is_same = False
        if not is_same:
            raise self._refusal(client, f"has another tokenizer than {self._spec.model}")
        return name

    async def check_fingerprint(self, client: Client, model: str) -> None:
        found = Fingerprint.of(self._tokens, await self._logprobs(client, model, self._tokens))
        if self.fingerprint and (gap := self.fingerprint.mismatch(found)):
            raise self._refusal(client, f"serves another base than the run began with ({gap})")
        self.fingerprint = self.fingerprint or found

    async def check_kernels(self, client: Client) -> None:
        """Refuse LoRA kernels that are known to be wrong. No route shows a server's GPU."""
        assert self._spec.slots is not None
        version = await client.version()
        if not version or not miscompiles_lora(version, HOPPER, self._spec.slots.lora_rank):
            return
        fix = "serve with vLLM 0.33 or later, or use an adapter of rank 1"
        gpus = gpus_for("auto") if is_local(client.url) else []
        if any(gpu.capability == HOPPER for gpu in gpus):
            raise UserError(f"{client.url} runs vLLM {version:.20}, and {HOPPER_WARNING}: {fix}")
        if not gpus:
            warn_once(f"{HOPPER_WARNING}: if {client.url} is on one, {fix}")

    async def load_zero(self, client: Client) -> str:
        """Load an adapter that changes nothing, and return its name."""
        assert self._files is not None
        name = self._files.name(f"zero{next(self._labels)}")
        await self._load(client, name, self._factors(frozenset()))
        return name

    async def check_adapters(self, client: Client, model: str, zero: str) -> None:
        """Show that the `zero` adapter does not move the logits, and that each layer's does."""
        assert self._files is not None
        tokens = self._tokens
        unmoved = await self._logprobs(client, zero, tokens)
        for tries_left in reversed(range(BARE_TRIES)):
            bare = Fingerprint.of(tokens, await self._logprobs(client, model, tokens))
            if not (gap := bare.mismatch(Fingerprint.of(tokens, unmoved))):
                break
            if not tries_left:
                raise self._refusal(client, f"moves its logits for an adapter of zeros ({gap})")
            await asyncio.sleep(1)
        # Where others use the server, rounding varies with the batch. That is no effect.
        noise, moves = 0.0, {}
        for index, module in enumerate(self._spec.trainable.matrices):
            if index % 8 == 0:
                again = await self._logprobs(client, zero, tokens)
                noise = max(noise, 2 * probe.distance(unmoved, again))
            name = self._files.name(f"probe{next(self._labels)}")
            await self._load(client, name, self._factors(frozenset([module])))
            moves[module] = probe.distance(unmoved, await self._logprobs(client, name, tokens))
            await client.unload(name)
            self._files.delete(name)
        if unused := [module for module, move in moves.items() if move <= noise]:
            raise self._refusal(
                client,
                f"loads adapters for {probe.name_some(unused)}, but they do not move its logits",
                "leave them out with weights.exclude, or ",
            )

    async def count_slots(self, client: Client, zero: str) -> int:
        """Return how many of our adapters may run at once."""
        slots = await client.max_loras()
        if self.wanted_slots > 1 and (
            slots == 1 or not (slots or await self._runs_two_adapters_at_once(client, zero))
        ):
            raise self._refusal(client, "has one LoRA slot, so members would run one at a time")
        return slots or self.wanted_slots

    async def _runs_two_adapters_at_once(self, client: Client, zero: str) -> bool:
        """Return whether a short request can overtake a long one that has another adapter."""
        assert self._files is not None
        other, room = await self.load_zero(client), self._spec.context_length - len(self._tokens)
        short = logprobs_body(self._tokens) | {"prompt_logprobs": None}
        long = short | {"max_tokens": min(LONG_REQUEST_TOKENS, room), "ignore_eos": True}
        running = asyncio.ensure_future(client.complete(zero, long))
        try:
            # The first may reach the server before the long request has started.
            await client.complete(zero, short)
            await client.complete(other, short)
            has_overtaken = not running.done()
        finally:
            # Its own error must not take the place of a cancellation.
            await asyncio.gather(running, return_exceptions=True)
        running.result()
        await client.unload(other)
        self._files.delete(other)
        return has_overtaken or room < LONG_REQUEST_TOKENS // 8

    def _check_source(self, client: Client, source: str) -> None:
        """Compare what the server says that it loaded with the run's model, as far as can be."""
        ours, model = self._base, self._spec.model
        theirs = None
        if os.path.isabs(source):
            with suppress(UserError):
                theirs = Checkpoint.open(source)
        if theirs is not None:
            differs = any(ours.shape.get(key) != theirs.shape.get(key) for key in _ARCHITECTURE)
            differs |= ours.quantisation != theirs.quantisation or ours.differs_from(theirs) is True
        else:
            differs = is_hub_name(source) and is_hub_name(model) and source.lower() != model.lower()
        if differs:
            raise self._refusal(client, f"serves {source!r:.120}, which is not {model}")
        is_shown = source == model or (theirs and ours.differs_from(theirs) is False)
        is_named_alike = Path(model).name.lower() in source.lower()
        if not (
            is_shown or is_named_alike or self._spec.fingerprint or source in self._warned_sources
        ):
            self._warned_sources.add(source)
            log.warning(
                "%s serves %.120r, whose weights cannot be compared here: check that it is %s",
                *(client.url, source, model),
            )

    def _factors(self, modules: frozenset[str]) -> LoraFactors:
        assert self._spec.slots is not None
        lora_rank = self._spec.slots.lora_rank
        member = replace(probe.MEMBER, rank=lora_rank, scale=probe.SCALE_FOR_ONE_TENSOR)
        return LoraFactors(member, modules)

    async def _load(self, client: Client, name: str, factors: LoraFactors) -> None:
        assert self._files is not None
        path = self._files.write(name, factors)
        with suppress(Unavailable):  # Only a failure that comes again shows a wrong set-up.
            return await client.load(name, path)
        try:
            await client.load(name, path)
        except Unavailable as error:
            self._files.delete(name)
            if (refusal := self._load_refusal(client, error)) is None:
                raise
            raise refusal from None

    def _load_refusal(self, client: Client, error: Unavailable) -> UserError | None:
        """Return why the server did not load an adapter, unless that may pass."""
        assert self._files is not None
        text = str(error)
        if self._files.owner in text or "Permission denied" in text:
            return self._refusal(
                client,
                f"cannot read server.folder {self._files.shared}",
                "name a folder that the server's user can read at the same path, or mount it and ",
            )
        if error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.METHOD_NOT_ALLOWED):
            return self._refusal(client, "does not load adapters while it runs")
        if "max_lora_rank" in text:
            return self._refusal(client, "has slots of too small a rank for this adapter")
        if "lora_manager" in text or "not enabled" in text:
            return self._refusal(client, "was started without LoRA")
        if error.status in (HTTPStatus.BAD_REQUEST, HTTPStatus.INTERNAL_SERVER_ERROR):
            return self._refusal(client, f"cannot load an adapter for {self._spec.model} ({text})")
        return None

    async def _logprobs(self, client: Client, model: str, tokens: Sequence[int]) -> list[float]:
        return logprobs_of(await client.complete(model, logprobs_body(tokens)), tokens)

    def _refusal(self, client: Client, problem: str, other_fix: str = "") -> UserError:
        return UserError(
            f"{client.url} {problem}: {other_fix}start the server with {self.command(client.url)}"
        )
