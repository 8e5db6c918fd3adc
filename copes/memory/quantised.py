"""The bytes of a quantised model's weights, found without fetching them."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from copes.errors import UserError
from copes.memory.sizes import BF16_BYTES
from copes.weights.checkpoint import INDEX, SINGLE_FILE, Checkpoint, read_object
from copes.weights.tensor_file import byte_size
from copes.weights.trained import is_text, takes_low_rank

PLAIN_BITS = 16
# NF4 with double quantisation (Dettmers et al. 2023).
QLORA_BITS = 4.127
# The bits of a weight with its share of a scale, for formats whose configs state only a name.
_NAMED_FORMATS = {"mxfp8": 8.25, "fp8": 8, "int8": 8, "nvfp4": 4.5, "mxfp4": 4.25, "int4": 4.125}
# Each tool has its own key for the layers that it leaves out.
_LEFT_OUT = (
    "ignore",
    "ignored_layers",
    "exclude",
    "exclude_modules",
    "modules_to_not_convert",
    "llm_int8_skip_modules",
)

Rule = tuple[re.Pattern[str], float]
"""A pattern of modules' names, and the bits of their weights."""


@dataclass(frozen=True)
class QuantisedSize:
    method: str
    size: int
    """The size in bytes."""
    is_estimate: bool
    """True if the size comes from the config, since the weights' files were out of reach."""
    cache_value_bytes: int
    """vLLM keeps its KV cache in 8 bits if the checkpoint was calibrated for that."""


def quantised_size(
    model: str, base: Checkpoint, skeleton: Any, parameters: int
) -> QuantisedSize | None:
    """Return the size of the model, which has so many parameters in all, if it is quantised."""
    if (method := base.quantisation) is None:
        return None
    settings = base.quantisation_settings
    has_small_cache = settings.get("kv_cache_scheme") or settings.get("kv_cache_quant_algo")
    cache_value_bytes = 1 if has_small_cache else BF16_BYTES
    size = sum(map(byte_size, base.specs.values()))
    if not size and not Path(model).expanduser().exists():
        size = _size_on_the_hub(model)
    if size:
        return QuantisedSize(method, size, False, cache_value_bytes)
    try:
        saved = _saved_bits(base, skeleton, list(_rules(settings)))
    except (ValueError, TypeError, AttributeError, re.error) as error:
        raise UserError(
            f"the config of {model} does not say how many bits its quantisation ({method}) has: "
            "name the folder that holds the weights"
        ) from error
    return QuantisedSize(
        method, round((PLAIN_BITS * parameters - saved) / 8), True, cache_value_bytes
    )


def _size_on_the_hub(name: str) -> int:
    """Return the size of the weights' files, or 0 if the hub does not give it."""
    from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url

    files = {SINGLE_FILE}
    # The client raises its own errors, its HTTP library's and the file system's.
    with suppress(Exception):
        files = set(read_object(Path(hf_hub_download(name, INDEX)))["weight_map"].values())
    try:
        return sum(get_hf_file_metadata(hf_hub_url(name, file)).size or 0 for file in files)
    except Exception:
        return 0


def _saved_bits(base: Checkpoint, skeleton: Any, rules: list[Rule]) -> float:
    """Return the bits that the rules save in the language model's linear layers and experts."""
    from transformers.core_model_loading import revert_weight_conversion

    @cache
    def bits(module: str) -> float:
        return next((each for pattern, each in rules if pattern.search(module)), PLAIN_BITS)

    matrices = {
        name: matrix.data
        for name, matrix in skeleton.named_parameters()
        if is_text(name, base) and "bias" not in name
        if takes_low_rank(name, matrix.shape) or (".experts." in name and matrix.ndim > 1)
    }
    # A config names the layers as the checkpoint does, which transformers may have changed.
    stored = revert_weight_conversion(skeleton, matrices)
    return float(
        sum(
            matrix.numel() * (PLAIN_BITS - bits(name.removesuffix(".weight")))
            for name, matrix in stored.items()
        )
    )


def _rules(settings: Mapping[str, Any]) -> Iterator[Rule]:
    """Yield rules for the modules, of which the first that matches counts."""
    yield _any_of(name for key in _LEFT_OUT for name in settings.get(key) or ()), PLAIN_BITS
    for pattern, own in (settings.get("dynamic") or {}).items():  # GPTQ's.
        is_left_out = pattern.startswith("-:")
        bits = PLAIN_BITS if is_left_out else _bits({**settings, **own})
        yield _any_of(["re:" + re.sub("^[-+]:", "", pattern)]), bits
    # ModelOpt and AutoRound list the layers that have settings of their own.
    listed = settings.get("quantized_layers") or settings.get("extra_config") or {}
    yield from _by_bits(listed, lambda own: _bits({**settings, **own}))
    if groups := settings.get("config_groups"):
        # A group that names layers goes before one that takes a whole class.
        for group in sorted(groups.values(), key=lambda each: "Linear" in _targets(each)):
            names = ["*"] if "Linear" in _targets(group) else _targets(group)
            yield _any_of(names), _bits(group["weights"]) if group.get("weights") else PLAIN_BITS
    elif not settings.get("quantized_layers"):
        chosen = [
            name for part in settings.get("modules_in_block_to_quantize") or () for name in part
        ]
        yield _any_of(chosen or ["*"]), _bits(settings)


def _targets(group: Mapping[str, Any]) -> list[str]:
    return list(group.get("targets") or ["Linear"])


def _by_bits(listed: Mapping[str, Any], bits_of: Callable[[Any], float]) -> Iterator[Rule]:
    names: dict[float, list[str]] = {}
    for name, own in listed.items():
        names.setdefault(bits_of(own), []).append(name)
    return ((_any_of(alike), bits) for bits, alike in names.items())


def _any_of(names: Iterable[str]) -> re.Pattern[str]:
    """Return a pattern for modules given by `re:` and a regex, or by whole parts of their names.

    In those, `*` is any text. Tools differ on what precedes `layers` in a multimodal model's names.
    """
    regexes, parts = [], []
    for name in names:
        if name.startswith("re:"):
            regexes.append(f"^(?:{name.removeprefix('re:')})")
        else:
            path = re.sub(r"^((model|language_model)\.)+(?=layers\.)", "", name.strip("."))
            parts.append(re.escape(path).replace(r"\*", ".*"))
    whole_parts = [rf"(?:^|\.)(?:{'|'.join(parts)})(?:\.|$)"] if parts else []
    return re.compile("|".join(regexes + whole_parts) or "(?!)")


def _bits(settings: Mapping[str, Any]) -> float:
    """Return the bits of a weight with its share of a scale, or raise ValueError."""
    if settings.get("load_in_4bit"):
        return QLORA_BITS if settings.get("bnb_4bit_use_double_quant") else 4.5
    if settings.get("load_in_8bit"):
        return 8
    if not (bits := settings.get("bits") or settings.get("w_bit") or settings.get("num_bits")):
        name = str(settings.get("quant_algo") or settings.get("quant_method")).lower()
        if known := [each for part, each in _NAMED_FORMATS.items() if part in name]:
            return known[0]
        raise ValueError(name)
    if bits >= PLAIN_BITS or (group := settings.get("group_size") or 0) <= 0:
        return float(min(bits, PLAIN_BITS))
    # A floating format has a scale of 8 bits. An integer one has 16, and may have a zero point.
    if settings.get("type") == "float":
        return float(bits + 8 / group)
    return float(bits + (16 + (0 if settings.get("symmetric") else bits)) / group)
