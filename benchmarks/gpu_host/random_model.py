"""Checkpoints with the shapes of real models and random weights, for a machine with no network."""

from pathlib import Path
from typing import Any

import torch
import transformers

_QWEN3 = {
    "num_key_value_heads": 8,
    "head_dim": 128,
    "vocab_size": 151936,
    "tie_word_embeddings": True,
}
_SIZES = ("hidden_size", "intermediate_size", "num_hidden_layers", "num_attention_heads")
SHAPES = {
    "qwen3-0.6b": _QWEN3 | dict(zip(_SIZES, (1024, 3072, 28, 16), strict=True)),
    "qwen3-4b": _QWEN3 | dict(zip(_SIZES, (2560, 9728, 36, 32), strict=True)),
    "qwen3-8b": _QWEN3
    | dict(zip(_SIZES, (4096, 12288, 36, 32), strict=True))
    | {"tie_word_embeddings": False},
    "tiny": _QWEN3
    | dict(zip(_SIZES, (32, 64, 3, 2), strict=True))
    | {"num_key_value_heads": 1, "head_dim": 16, "vocab_size": 256},
}


def model_named(name: str, scratch: Path) -> str:
    """Return `name`, or if it is one of `SHAPES`, a folder in `scratch` with such a model."""
    if name not in SHAPES:
        return name
    from tests.support.tiny_models import build_tokenizer  # A packed GPU host has no tests.

    write_model(name, scratch / name, build_tokenizer("gpt2"))
    return str(scratch / name)


def write_model(name: str, folder: Path, tokenizer: Any) -> None:
    config = transformers.Qwen3Config(**SHAPES[name])
    config.vocab_size = max(config.vocab_size, len(tokenizer))
    torch.manual_seed(0)
    with torch.device("cuda" if torch.cuda.is_available() else "cpu"):
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    del model
    torch.cuda.empty_cache()
