"""Runs a model's linear layers on the CPU kernel, in float32 whatever the weights' dtype."""

import platform
from typing import Any

import torch

from copes.kernels.extension import cpu_path
from copes.kernels.linear import linear

# Weights outside linear layers and embeddings are held in float32, up to this share of all.
MOST_WIDENED = 0.25


class CpuLinear(torch.nn.Linear):
    """A linear layer whose output is float32. It keeps no copy of the weight, which may change."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        weight, bias = self.weight, self.bias
        if torch.is_grad_enabled() or not weight.is_cpu:
            return torch.nn.functional.linear(input.float(), weight.float(), bias)
        return linear(input, weight, bias)


def use_cpu_kernel(model: Any) -> None:
    """Give the model's linear layers to the kernel, unless torch has the faster arithmetic.

    A 16-bit model's weights keep their values, and its activations become float32.
    """
    if model.device.type != "cpu" or cpu_path() == "scalar" or has_arithmetic(model.dtype):
        return
    layers = [each for each in model.modules() if type(each) is torch.nn.Linear]
    if model.dtype is torch.float32:
        _set_class(layers, CpuLinear)
        return
    embeddings = [each for each in model.modules() if isinstance(each, torch.nn.Embedding)]
    kept = {id(each.weight) for each in (*layers, *embeddings)}
    others = [(each, each.dtype) for each in model.parameters() if id(each) not in kept]
    if sum(each.numel() for each, _ in others) > MOST_WIDENED * model.num_parameters():
        return
    _set_class(layers, CpuLinear)
    hooks = [each.register_forward_hook(_widen_output) for each in embeddings]
    for parameter, _ in others:
        parameter.data = parameter.data.float()
    if not _runs(model):
        _set_class(layers, torch.nn.Linear)
        for hook in hooks:
            hook.remove()
        for parameter, dtype in others:
            parameter.data = parameter.data.to(dtype)


def has_arithmetic(dtype: torch.dtype) -> bool:
    """Return whether `dtype` has 16 bits, and the processor multiplies it natively."""
    if dtype is torch.float32 or not torch.backends.mkldnn.is_available():
        return False
    if dtype is torch.float16:
        return bool(torch.ops.mkldnn._is_mkldnn_fp16_supported())
    # oneDNN also claims bfloat16 on plain AVX-512, where it emulates it.
    is_emulated = platform.machine() == "x86_64" and not torch.cpu._is_avx512_bf16_supported()
    return bool(torch.ops.mkldnn._is_mkldnn_bf16_supported()) and not is_emulated


def describe_dtype(model: Any, dtype: str) -> str:
    """Return `dtype` for the start-up line, with what the processor makes of it."""
    if model.device.type != "cpu" or dtype == "float32" or has_arithmetic(getattr(torch, dtype)):
        return dtype
    if any(isinstance(each, CpuLinear) for each in model.modules()):
        return f"{dtype} (computed in float32: this processor has no {dtype} arithmetic)"
    return f"{dtype} (slow: this processor has no {dtype} arithmetic, so float32 is faster)"


def _set_class(layers: list[torch.nn.Linear], kind: type[torch.nn.Linear]) -> None:
    for layer in layers:
        layer.__class__ = kind


def _widen_output(layer: Any, inputs: Any, output: torch.Tensor) -> torch.Tensor:
    return output.float()


@torch.no_grad()
def _runs(model: Any) -> bool:
    """Return whether the dtypes agree: some models multiply by a layer's weight themselves."""
    tokens = torch.zeros(1, 2, dtype=torch.long)
    try:
        cache = getattr(model(input_ids=tokens, use_cache=True), "past_key_values", None)
        model(input_ids=tokens[:, :1], past_key_values=cache, use_cache=True)
    except RuntimeError:
        return False
    return True
