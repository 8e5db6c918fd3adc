"""The command and the options with which a stock `vllm serve` runs a model as our worker does."""

import ipaddress
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import urlsplit

from copes.engines.vllm.arguments import lora_target, padded_rank

# Without --host, vLLM listens on every interface.
LOOPBACK = "127.0.0.1"
KEY_VARIABLE = "VLLM_API_KEY"
# vLLM does not start with more sequences than its cache has blocks for their recurrent states, and
# its default is 256 or 1,024. This many take half a gigabyte for Qwen3.5-4B.
RECURRENT_SEQUENCES = 32
HOPPER_WARNING = (
    "on a Hopper GPU, such as an H100 or H200, the LoRA kernels of vLLM 0.32 may compute ranks "
    "above 1 wrongly"
)

_TOWER_KEY = re.compile("vision_|visual|audio_")
_RECURRENT_KEY = re.compile("mamba_|ssm_|state_size|linear_(key|attn)_|conv_L_cache|attn_type_list")


def serve_command(
    model: str,
    context: int,
    lora_rank: int | None,
    slots: int,
    modules: Iterable[str] = (),
    url: str = f"http://{LOOPBACK}:8000",
    key_variable: str | None = None,
    config: Mapping[str, Any] | None = None,
) -> str:
    """Return the command for a server at `url` that holds `slots` adapters on these modules.

    `config` has the values of the model's config file, which decide what else it needs.

    Whoever reaches such a server can make it read files, and vLLM's key does not guard every
    route that loads an adapter. So even one for another host listens on loopback, and has a key.
    """
    words = ["vllm", "serve", model, "--max-model-len", str(context), "--generation-config", "vllm"]
    words += model_options(config or {})
    if lora_rank:
        words.insert(0, "VLLM_ALLOW_RUNTIME_LORA_UPDATING=1")
        words += ["--max-loras", str(slots), *lora_options(lora_rank, modules)]
    parts = urlsplit(url)
    words += ["--host", str(parts.hostname) if is_local(url) else LOOPBACK]
    words += ["--port", str(parts.port)] if parts.port and parts.scheme == "http" else []
    if is_local(url) and not key_variable:
        return shlex.join(words)
    name = key_variable if key_variable and key_variable.isidentifier() else KEY_VARIABLE
    # vLLM takes an empty key for none, so the shell has to refuse an unset variable.
    return f'{shlex.join(words)} --api-key "${{{name}:?}}"'


def is_local(url: str) -> bool:
    host = urlsplit(url).hostname
    try:
        return ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return host == "localhost"


def model_options(config: Mapping[str, Any]) -> list[str]:
    """Return the options that a model needs, given the values of its config file."""
    text = config.get("text_config")
    keys = [*config, *(text if isinstance(text, Mapping) else ())]
    words = ["--language-model-only"] if any(map(_TOWER_KEY.match, config)) else []
    if any(map(_RECURRENT_KEY.match, keys)):
        words += ["--max-num-seqs", str(RECURRENT_SEQUENCES)]
    if "linear_key_head_dim" in keys:  # FlashInfer's kernel for it needs a CUDA toolkit.
        words += ["--gdn-prefill-backend", "triton"]
    # Mistral's repositories also hold files in its own format, which vLLM would prefer. Their
    # query and key matrices are in another order than those that an adapter was trained beside.
    if re.search("mi(ni)?[sx]tral|pixtral", str(config.get("model_type"))):
        words += ["--config-format", "hf", "--load-format", "hf", "--tokenizer-mode", "hf"]
    return words


def lora_options(lora_rank: int, modules: Iterable[str]) -> list[str]:
    words = ["--enable-lora", "--max-lora-rank", str(padded_rank(lora_rank))]
    # Without this, vLLM gives every kind of layer the memory of the largest rank.
    kinds = list(dict.fromkeys(map(lora_target, modules)))
    return [*words, "--lora-target-modules", *kinds] if kinds else words
