"""A model's tokenizer, and the tokens and strings at which the model's turn ends."""

import bisect
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from copes.engines.protocol import EngineSpec
from copes.errors import UserError
from copes.weights.checkpoint import folder_of
from copes.weights.tokenizer import load_tokenizer as load_tokenizer
from copes.weights.tokenizer import with_files

# More tokens than any one step of vLLM adds to a request.
_OVERRUN = 128


def tokenizer_folder(spec: EngineSpec) -> str:
    """Return the model, or a folder like it with the tokenizer of the run's starting adapter."""
    return with_files(spec.model, spec.trainable.tokenizer_files)


def end_tokens(model: str, tokenizer: Any) -> tuple[int, ...]:
    """Return the end tokens that the model's own files list."""
    found = {tokenizer.eos_token_id}
    folder = folder_of(model, weights=None)
    # As in transformers, the model's config stands in for a missing generation config.
    paths = (folder / "generation_config.json", folder / "config.json")
    if path := next(filter(Path.is_file, paths), None):
        try:
            listed = json.loads(path.read_bytes()).get("eos_token_id")
        except (ValueError, AttributeError) as error:
            raise UserError(f"{path} is not a JSON object: fix it, or fetch it again") from error
        found.update(listed if isinstance(listed, list) else [listed])
    return tuple(sorted(found - {None}))


def through_first_stop(
    tokens: tuple[int, ...],
    stops: Sequence[str],
    decode: Callable[..., str],
    anywhere: bool = False,
) -> tuple[int, ...]:
    """Return the tokens up to the first stop string, which is near their end or else `anywhere`.

    With speculative decoding, a step can run past a stop string, and vLLM trims only the text.
    """
    # A token is at least one byte, so a stop string that began before these ended too early.
    recent = _OVERRUN + max(len(stop.encode()) for stop in stops)
    start = 0 if anywhere else max(0, len(tokens) - recent)

    def stopped(end: int) -> bool:
        text = decode(list(tokens[start:end]), skip_special_tokens=False)
        return any(stop in text for stop in stops)

    return tokens[: bisect.bisect_left(range(len(tokens)), True, lo=start, key=stopped)]
