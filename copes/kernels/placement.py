"""Where an engine keeps a tensor's elements, checked and cut into what the kernels write."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from copes.errors import UserError
from copes.kernels.extension import native

DTYPES = {torch.bfloat16: "bfloat16", torch.float16: "float16", torch.float32: "float32"}


def check_tensor(name: str, tensor: torch.Tensor) -> None:
    """Refuse what the kernels could not write in place."""
    if not isinstance(tensor, torch.Tensor):
        raise UserError(f"{name} is a {type(tensor).__name__}: pass a torch tensor")
    if torch.nn.parameter.is_lazy(tensor):
        raise UserError(f"{name} has no values yet: run the model once first")
    if tensor.dtype not in DTYPES:
        raise UserError(
            f"{name} is {tensor.dtype}: cast it to bfloat16, float16 or float32, or leave it out"
        )
    if tensor.device.type not in ("cpu", "cuda"):
        raise UserError(f"{name} is on {tensor.device}: move it to the CPU or a CUDA device")
    is_wrapper = type(tensor).__torch_dispatch__ is not torch.Tensor.__torch_dispatch__
    if tensor.layout != torch.strided or tensor.is_nested or tensor.is_neg() or is_wrapper:
        raise UserError(f"{name} is sparse, packed or distributed: pass a plain dense tensor")
    if tensor.numel() == 0:
        return
    end = tensor.storage_offset() * tensor.element_size() + _span_bytes(tensor)
    if tensor.untyped_storage().nbytes() < end:
        raise UserError(f"the memory of {name} was freed: load the model again")
    if tensor.data_ptr() % tensor.element_size():
        raise UserError(f"{name} is not aligned to its element size: pass a clone of it")


def check_base(name: str, tensor: torch.Tensor) -> None:
    check_tensor(name, tensor)
    if tensor.device.type != "cpu":
        raise UserError(f"the base of {name} is on {tensor.device}: move it to the CPU")


def identity(tensor: torch.Tensor) -> tuple[object, ...]:
    """Equal for tensors that are the same view of the same memory."""
    return tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def check_disjoint(named: Iterable[tuple[str, torch.Tensor]]) -> None:
    """Refuse views that share an element, with each other or within themselves."""
    views = [(name, tensor) for name, tensor in named if tensor.numel()]
    views.sort(key=lambda view: (str(view[1].device), view[1].data_ptr()))
    open_views: list[tuple[str, torch.Tensor]] = []
    for name, tensor in views:
        if _overlaps_itself(tensor):
            raise UserError(f"elements of {name} overlap in memory: pass a clone of it")
        open_views = [view for view in open_views if _extends_past_start(view[1], tensor)]
        for other_name, other in open_views:
            if np.shares_memory(_address_array(other), _address_array(tensor)):
                raise UserError(f"{other_name} and {name} overlap in memory: leave one of them out")
        open_views.append((name, tensor))


def _span_bytes(tensor: torch.Tensor) -> int:
    """Return the bytes from the start of the first element to the end of the last."""
    steps = zip(tensor.shape, tensor.stride(), strict=True)
    return (1 + sum((size - 1) * stride for size, stride in steps)) * tensor.element_size()


def _extends_past_start(earlier: torch.Tensor, later: torch.Tensor) -> bool:
    end = earlier.data_ptr() + _span_bytes(earlier)
    return earlier.device == later.device and end > later.data_ptr()


def _overlaps_itself(tensor: torch.Tensor) -> bool:
    if tensor.is_contiguous():
        return False
    # Two indices of one element first differ in some dimension; shift one of them to 0 there.
    addresses = _address_array(tensor)
    for _ in range(tensor.dim()):
        if np.shares_memory(addresses[:1], addresses[1:]):
            return True
        addresses = addresses[0, ...]
    return False


def _address_array(tensor: torch.Tensor) -> np.ndarray:
    """Return an array at the tensor's addresses, for NumPy's overlap test. Never read it."""
    size = tensor.element_size()
    interface = {
        "version": 3,
        "data": (tensor.data_ptr(), True),
        "typestr": f"<u{size}",
        "shape": tuple(tensor.shape),
        "strides": tuple(stride * size for stride in tensor.stride()),
    }
    return np.asarray(SimpleNamespace(__array_interface__=interface))


@dataclass(frozen=True)
class Placement:
    """A view of an engine's parameter that holds part or all of a checkpoint tensor.

    `live[i, j, ...]` is element `offset + i * strides[0] + j * strides[1] + ...` of the tensor
    `name`, counted in row-major order. Where `live` has another dtype than the base, it gets the
    value rounded to the base's dtype and then cast.
    """

    name: str
    live: torch.Tensor
    offset: int
    strides: tuple[int, ...]


def whole(name: str, live: torch.Tensor) -> Placement:
    """Return the placement in which `live` holds all of the tensor `name`, in the same shape."""
    strides, stride = [], 1
    for size in reversed(live.shape):
        strides.append(stride)
        stride *= size
    return Placement(name, live, 0, tuple(reversed(strides)))


def is_mirror(placement: Placement, base: torch.Tensor) -> bool:
    """Return whether the live tensor is laid out exactly as the whole base is."""
    live = placement.live
    is_alike = (live.dtype, live.numel(), placement.offset) == (base.dtype, base.numel(), 0)
    steps = zip(live.shape, live.stride(), placement.strides, strict=False)
    return is_alike and live.is_contiguous() and all(n == 1 or a == b for n, a, b in steps)


class _Axis(NamedTuple):
    size: int
    stride: int
    live_stride: int


def native_dtype(dtype: torch.dtype) -> Any:
    return getattr(native().Dtype, DTYPES[dtype])


def segments(placement: Placement, tensor: Any, size: int) -> Iterator[Any]:
    """Cut a placement into segments of the extension's `tensor`, which has `size` elements."""
    live = placement.live
    axes = _axes(placement, size)
    columns = axes.pop() if axes and axes[-1].stride == 1 else _Axis(1, 1, 1)
    # The longest of the other axes makes the rows, which leaves the fewest segments.
    *outer, rows = sorted(axes) or [_Axis(1, 0, 0)]
    for index in itertools.product(*(range(axis.size) for axis in outer)):
        steps = list(zip(index, outer, strict=True))
        yield native().Segment(
            tensor,
            placement.offset + sum(i * axis.stride for i, axis in steps),
            rows.size,
            columns.size,
            rows.stride,
            live.data_ptr() + sum(i * axis.live_stride for i, axis in steps) * live.element_size(),
            native_dtype(live.dtype),
            rows.live_stride,
            columns.live_stride,
        )


def _axes(placement: Placement, size: int) -> list[_Axis]:
    """Return the view's axes in the checkpoint's order, merged wherever both sides allow it."""
    live, strides = placement.live, placement.strides
    if len(strides) != live.dim():
        raise UserError(
            f"a placement of {placement.name} has {len(strides)} strides for {live.dim()} "
            "dimensions: give one for each"
        )
    axes = [axis for axis in map(_Axis, live.shape, strides, live.stride()) if axis.size > 1]
    reaches = [(axis.size - 1) * axis.stride for axis in axes]
    first = placement.offset + sum(reach for reach in reaches if reach < 0)
    last = placement.offset + sum(reach for reach in reaches if reach > 0)
    if first < 0 or last >= size:
        raise UserError(
            f"a placement covers elements {first} to {last} of {placement.name}, which has "
            f"{size}: fix its offset or strides"
        )
    merged: list[_Axis] = []
    for axis in sorted(axes, key=lambda axis: (axis.stride == 1, -axis.stride)):
        if merged and merged[-1][1:] == (axis.size * axis.stride, axis.size * axis.live_stride):
            axis = axis._replace(size=axis.size * merged.pop().size)
        merged.append(axis)
    return merged
