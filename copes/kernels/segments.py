"""Where an engine keeps a tensor's elements, cut into the matrices that the kernels write."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from copes.errors import UserError
from copes.kernels.extension import native
from copes.kernels.tensors import DTYPES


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
    """`live` holds all of the tensor `name`, in the same shape."""
    strides, stride = [], 1
    for size in reversed(live.shape):
        strides.append(stride)
        stride *= size
    return Placement(name, live, 0, tuple(reversed(strides)))


class _Axis(NamedTuple):
    size: int
    stride: int
    live_stride: int


def native_dtype(dtype: torch.dtype) -> Any:
    return getattr(native().Dtype, DTYPES[dtype])


def segments(placement: Placement, tensor: Any, size: int) -> Iterator[Any]:
    """The placement's segments of the extension's `tensor`, which has `size` elements."""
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
    """In the checkpoint's order, and merged wherever both sides allow it."""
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
