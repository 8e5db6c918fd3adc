"""What memory depends on, read from the values of a language model's config."""

from collections.abc import Mapping
from typing import Any

# The residual stream, the norms, attention under FlashAttention and the MLP, in 16 bits
# (Korthikanti et al. 2022).
ACTIVATION_BYTES_PER_UNIT = 34
# The logits and their softmax, in 16 bits.
BYTES_PER_LOGIT = 4

_ALIASES = {
    "hidden_size": ("n_embd", "d_model"),
    "num_hidden_layers": ("n_layer", "n_layers", "num_layers"),
    "num_attention_heads": ("n_head", "n_heads", "num_heads"),
    "max_position_embeddings": ("n_positions", "max_seq_len", "seq_length"),
    "layer_types": ("layers_block_type",),
}
_WITHOUT_CACHE = ("linear_attention", "mamba", "conv", "recurrent", "mlp", "moe")
_WINDOWS = {"sliding_attention": "sliding_window", "chunked_attention": "attention_chunk_size"}


class Shape:
    def __init__(self, config: Mapping[str, Any]) -> None:
        text = config.get("text_config")
        self._values = text if isinstance(text, Mapping) else config
        self.hidden: int = self.get("hidden_size") or 0
        self.layers: int = self.get("num_hidden_layers") or 0

    def get(self, key: str) -> Any:
        values = (self._values.get(name) for name in (key, *_ALIASES.get(key, ())))
        return next((value for value in values if value is not None), None)

    def cache_bytes(self, tokens: int, bytes_per_value: int = 2) -> int:
        """Return the size of one episode's KV cache, without recurrent layers' fixed states."""
        windows = (
            self.get(_WINDOWS[kind]) if kind in _WINDOWS else None for kind in self._caches()
        )
        cached = sum(min(tokens, window or tokens) for window in windows)
        return cached * self._cache_width() * bytes_per_value

    def full_cache_bytes(self, tokens: int, bytes_per_value: int) -> int:
        """Return the size that the KV cache would have if every layer had full attention."""
        return tokens * self.layers * self._cache_width() * bytes_per_value

    @property
    def has_plain_attention(self) -> bool:
        """Whether every layer attends to all earlier tokens, by softmax alone."""
        extras = ("attn_logit_softcapping", "alibi", "state_size", "num_kv_shared_layers")
        is_full = self._caches() == ["full_attention"] * self.layers
        return is_full and not any(map(self.get, extras))

    def backward_bytes(self, tokens: int) -> int:
        """Return a lower bound on what backpropagation keeps, without checkpointing."""
        activations = ACTIVATION_BYTES_PER_UNIT * self.hidden * self.layers
        return tokens * (activations + BYTES_PER_LOGIT * int(self.get("vocab_size") or 0))

    def checkpointed_bytes(self, tokens: int) -> int:
        """Return what backpropagation keeps with checkpointing, if the loss is taken in chunks.

        That is each layer's input in 16 bits, and the activations of the layer being recomputed.
        """
        return tokens * self.hidden * (2 * self.layers + ACTIVATION_BYTES_PER_UNIT)

    def _caches(self) -> list[str]:
        """Return the kind of each layer that has a cache of its own."""
        if not (kinds := self.get("layer_types")):
            period = self.get("full_attention_interval") or self.get("attn_layer_period") or 1
            slides = self.get("sliding_window") and self.get("use_sliding_window") is not False
            kinds = ["sliding_attention" if slides else "full_attention"] * (self.layers // period)
        own = kinds[: len(kinds) - (self.get("num_kv_shared_layers") or 0)]
        return [kind for kind in own if kind not in _WITHOUT_CACHE]

    def _cache_width(self) -> int:
        if latent := self.get("kv_lora_rank"):
            return int(latent + (self.get("qk_rope_head_dim") or 0))
        if not (heads := self.get("num_attention_heads")):
            return 0
        if self.get("multi_query") and not self.get("new_decoder_architecture"):
            cached_heads = 1
        else:
            cached_heads = self.get("num_key_value_heads") or self.get("num_kv_heads") or heads
        return int(2 * cached_heads * (self.get("head_dim") or self.hidden // heads))
