"""vLLM's default loader, watched: where it puts each tensor, and what it derives from them.

The CPU build packs each weight into a copy that cannot be written, and packing all of them again
for every member costs more than a packed product saves.
"""

from contextlib import ExitStack
from copy import copy
from typing import Any
from weakref import WeakKeyDictionary

import torch
from vllm.model_executor.layers.linear import UnquantizedLinearMethod
from vllm.model_executor.layers.vocab_parallel_embedding import UnquantizedEmbeddingMethod
from vllm.model_executor.model_loader import register_model_loader
from vllm.model_executor.model_loader.default_loader import DefaultModelLoader
from vllm.platforms import current_platform

from copes.engines.vllm.arguments import (
    DEPTHS_KEY,
    FROZEN_LOAD_FORMAT,
    LOAD_FORMAT,
    RESERVED_KEY,
    wants_reload,
)
from copes.engines.vllm.lora import allow_lora_on_any_model, prepare_for_adapter, prepare_for_lora
from copes.engines.vllm.weights import Derivations, Loading
from copes.errors import first_line
from copes.weights.checkpoint import Checkpoint
from copes.weights.tracing import Trace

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


LOADINGS: WeakKeyDictionary[Any, Loading] = WeakKeyDictionary()


class _SafetensorsLoader(DefaultModelLoader):  # type: ignore[misc]
    def __init__(self, load_config: Any) -> None:
        plain = copy(load_config)
        plain.load_format = "safetensors"
        super().__init__(plain)


class TracingLoader(_SafetensorsLoader):
    def __init__(self, load_config: Any) -> None:
        super().__init__(load_config)
        self._watching = ExitStack()
        self._reloading = False
        self._has_slots = False

    def load_model(self, vllm_config: Any, model_config: Any, **options: Any) -> Any:
        self._reloading = wants_reload(vllm_config.additional_config)
        self._has_slots = vllm_config.lora_config is not None
        # The watch starts in load_weights and has to last through the processing that follows it.
        with self._watching:
            model = super().load_model(vllm_config, model_config, **options)
        if size := vllm_config.additional_config.get(RESERVED_KEY):
            device = next(model.parameters()).device
            LOADINGS[model].reserved.append(torch.empty(size, dtype=torch.uint8, device=device))
        return model

    def load_weights(self, model: Any, model_config: Any) -> None:
        if current_platform.is_cpu():
            keep_unpacked(model, linear_layers=not self._reloading)
        trace, failure = Trace(), None
        specs = Checkpoint.open(model_config.model).specs.values()
        # Before the real load, which then overwrites whatever the stand-ins left behind.
        try:
            with trace:
                model.load_weights((spec.name, trace.stand_in(spec)) for spec in specs)
        except Exception as error:  # A loader that looks at values fails in its own way.
            failure = first_line(error)
        shapes = {spec.name: spec.shape for spec in specs}
        adapters = prepare_for_lora(model, trace, shapes) if self._has_slots else {}
        derivations = self._watching.enter_context(Derivations(trace))
        LOADINGS[model] = Loading(trace, derivations, failure, adapters)
        super().load_weights(model, model_config)


class FrozenLoader(_SafetensorsLoader):
    """Loads a base as `vllm serve` does, and gets it ready for an adapter's slots."""

    def load_model(self, vllm_config: Any, model_config: Any, **options: Any) -> Any:
        model = super().load_model(vllm_config, model_config, **options)
        depths = vllm_config.additional_config[DEPTHS_KEY]
        prepare_for_adapter(model, vllm_config.lora_config, depths)
        return model


allow_lora_on_any_model()
register_model_loader(LOAD_FORMAT)(TracingLoader)
register_model_loader(FROZEN_LOAD_FORMAT)(FrozenLoader)
