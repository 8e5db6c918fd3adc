"""Linear layers that compute from their own weights on vLLM's CPU build, as they do on a GPU.

The CPU build packs each weight into a copy that cannot be written, and packing all of them again
for every member costs more than a packed product saves.
"""

from typing import Any

import torch
from vllm.model_executor.layers.linear import UnquantizedLinearMethod
from vllm.model_executor.layers.vocab_parallel_embedding import UnquantizedEmbeddingMethod

# For so few rows BLAS spends its time repacking the right-hand matrix, so the weight goes left.
FEW_ROWS = range(4, 48)


class _Unpacked:
    def process_weights_after_loading(self, layer: Any) -> None:
        """Nothing is packed."""

    def apply(self, layer: Any, x: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
        weight: torch.Tensor = layer.weight
        if x.ndim != 2 or len(x) not in FEW_ROWS or x.dtype != torch.float32:
            return torch.nn.functional.linear(x, weight, bias)
        product = (weight @ x.T).T.contiguous()
        return product if bias is None else product.add_(bias)


class _Linear(_Unpacked, UnquantizedLinearMethod):  # type: ignore[misc]
    pass


class _Embedding(_Unpacked, UnquantizedEmbeddingMethod):  # type: ignore[misc]
    pass


def keep_unpacked(model: Any, linear_layers: bool) -> None:
    """Give the model's plain layers these methods, before vLLM processes their weights.

    The output head always gets them: vLLM's reload leaves a tied head's packed copy as it was.
    """
    replacements: dict[type, type] = {UnquantizedEmbeddingMethod: _Embedding}
    if linear_layers:
        replacements[UnquantizedLinearMethod] = _Linear
    for layer in model.modules():
        replacement = replacements.get(type(getattr(layer, "quant_method", None)))
        # Convolutions borrow the linear method, but their kernels expect what it does to them.
        if replacement and layer.weight.ndim == 2:
            layer.quant_method = replacement()
