"""The CPU's linear and attention kernels, and how they share threads with torch."""

import functools
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from copes.errors import CopesError
from copes.kernels.extension import cpu_path, native
from copes.utils.concurrency import usable_cpus

_taken: ContextVar[int | None] = ContextVar("threads taken from torch", default=None)

Span = tuple[Sequence[int], int]
"""A sequence's slots, and how many of the last of them are rows of the forward pass."""

_NO_WINDOW = 2**62


def kernel_threads() -> int:
    """Return torch's number of threads, as it is outside `torch_on_one_thread`."""
    return _taken.get() or torch.get_num_threads()


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """Leave the other threads to the kernels.

    Each of torch's operations waits for all of its threads, so one busy core stalls them all.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    token = _taken.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _taken.reset(token)


def fit_threads_to_quota() -> None:
    """Lower torch's number of threads to the usable CPUs, unless OMP_NUM_THREADS sets it."""
    if not os.environ.get("OMP_NUM_THREADS") and (cpus := usable_cpus()) < torch.get_num_threads():
        torch.set_num_threads(cpus)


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


def is_supported(*tensors: torch.Tensor) -> bool:
    """Return whether `PagedAttention` takes tensors of these dtypes and devices."""
    return all(each.dtype is torch.float32 and each.is_cpu for each in tensors)


class PagedAttention:
    """Causal attention for the rows of `spans`, in their order. One instance serves every layer.

    Sequences that start with the same slots have those scored together, as a matrix product.
    Here two sequences share two slots, and have one and two rows:

        attend = PagedAttention([([0, 1, 2], 1), ([0, 1, 3, 4], 2)])
        output = attend(queries, keys, values)
    """

    def __init__(self, spans: Sequence[Span]) -> None:
        try:
            self._plan = native().AttentionPlan(spans)
        except ValueError as error:
            raise CopesError(str(error)) from error

    def __call__(
        self,
        queries: torch.Tensor,
        keys: torch.Tensor,
        values: torch.Tensor,
        scale: float | None = None,
        window: int | None = None,
    ) -> torch.Tensor:
        """Return the output, [rows, query heads, value size], without autograd.

        `queries` is [query heads, rows, size]; `keys` and `values` are [heads, slots, size], and
        each of their heads serves a run of query heads. `scale` defaults to `size ** -0.5`.
        With a sliding `window`, a row sees only that many slots, of which its own is the last.
        The last bits vary among CPU paths.
        """
        self._check(queries, keys, values)
        if window is not None and window < 1:
            raise CopesError(f"a sliding window holds at least one token, not {window}")
        heads, rows, size = queries.shape
        output = queries.new_empty(rows, heads, values.shape[2])
        # The list keeps any copies alive during the call.
        inputs = [x if x.stride(2) == 1 else x.contiguous() for x in (queries, keys, values)]
        self._plan.attend(
            *map(_heads, inputs),
            size**-0.5 if scale is None else scale,
            min(window or _NO_WINDOW, _NO_WINDOW),
            output.data_ptr(),
            cpu_path(),
            kernel_threads(),
        )
        return output

    def _check(self, queries: torch.Tensor, keys: torch.Tensor, values: torch.Tensor) -> None:
        if not is_supported(queries, keys, values):
            raise CopesError("paged attention takes only float32 tensors on the CPU")
        rows, slots = self._plan.rows, self._plan.pool_size
        if not (
            queries.dim() == keys.dim() == values.dim() == 3
            and queries.shape[1] == rows
            and queries.shape[2] == keys.shape[2] > 0
            and keys.shape[0] == values.shape[0] > 0
            and queries.shape[0] % keys.shape[0] == 0
            and min(keys.shape[1], values.shape[1]) >= slots
        ):
            shapes = ", ".join(str(list(each.shape)) for each in (queries, keys, values))
            raise CopesError(
                "the shapes of queries, keys and values do not fit each other, "
                f"or {rows} rows and {slots} slots: {shapes}"
            )


def _heads(tensor: torch.Tensor) -> Any:
    heads, _, size = tensor.shape
    return native().Heads(tensor.data_ptr(), heads, size, tensor.stride(0), tensor.stride(1))
