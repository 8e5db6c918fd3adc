"""A linear layer on the CPU, with float32 arithmetic on a weight of any float dtype."""

import functools
from typing import Any

import torch

from copes.errors import CopesError
from copes.kernels.extension import cpu_path, native
from copes.kernels.threads import kernel_threads


def linear(x: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor | None = None) -> torch.Tensor:
    """Return `x @ weight.T + bias` in float32, without autograd.

    `x` is [..., in] and `bias` is [out]. `weight` is [out, in], in float32, bfloat16 or float16,
    and no copy of it is kept. A row's output does not depend on the other rows or on the number
    of threads; its last bits vary among CPU paths.

        logits = linear(hidden, model.lm_head.weight)
    """
    dtype = _native_dtypes().get(weight.dtype)
    if dtype is None or not (x.is_cpu and weight.is_cpu and (bias is None or bias.is_cpu)):
        raise CopesError("linear takes tensors on the CPU, and a float32, bf16 or fp16 weight")
    shape = weight.shape
    if (
        len(shape) != 2
        or x.shape[-1:] != shape[1:]
        or not (bias is None or bias.shape == shape[:1])
    ):
        shapes = ", ".join(str(list(each.shape)) for each in (x, weight, bias) if each is not None)
        raise CopesError(f"the shapes of x, weight and bias do not fit together: {shapes}")
    outputs, inputs = shape
    x, weight = x.float().contiguous(), weight.contiguous()
    bias = None if bias is None else bias.float().contiguous()
    out = x.new_empty((*x.shape[:-1], outputs))
    if outputs:
        native().linear(
            x.data_ptr(),
            weight.data_ptr(),
            dtype,
            0 if bias is None else bias.data_ptr(),
            out.data_ptr(),
            out.numel() // outputs,
            inputs,
            outputs,
            cpu_path(),
            kernel_threads(),
        )
    return out


@functools.cache
def _native_dtypes() -> dict[torch.dtype, Any]:
    return {getattr(torch, name): dtype for name, dtype in native().Dtype.__members__.items()}
