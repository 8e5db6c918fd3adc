"""Where a library's loader puts a checkpoint's elements, found by watching it.

The loader is handed stand-ins that have a shape and no data. Each slice, transpose, cast,
concatenation and copy of them is followed as arithmetic on strides, so no model needs a table.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from copes.kernels.placement import Placement
from copes.weights.layout import TensorSpec

Parts = dict[str, set[tuple[int, int]]]
"""For each tensor its distinct parts, as first element and size. Sets of several ranks unite."""

_ATEN = torch.ops.aten
_COPIES = (_ATEN.clone.default, _ATEN._to_copy.default)


@dataclass(frozen=True)
class _Strided:
    """The addresses `offset + i * strides[0] + j * strides[1] + ...`."""

    offset: int
    strides: tuple[int, ...]

    @classmethod
    def of(cls, tensor: torch.Tensor) -> _Strided:
        return cls(int(tensor.storage_offset()), tensor.stride())


@dataclass(frozen=True)
class _Piece:
    """Elements of the checkpoint tensor `name` that lie in some storage."""

    name: str
    shape: tuple[int, ...]
    stored: _Strided
    source: _Strided


class Trace(TorchDispatchMode):
    """While active, follows the stand-ins. A copy of one into a real tensor moves no data."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._pieces: dict[StorageWeakRef, list[_Piece]] = defaultdict(list)
        self.read: set[str] = set()
        """The tensors whose values the loader used, whether or not they could be followed."""

    def stand_in(self, spec: TensorSpec) -> torch.Tensor:
        tensor = torch.empty(spec.shape, dtype=getattr(torch, spec.dtype), device="meta")
        walk = _Strided.of(tensor)
        self._pieces[storage_of(tensor)].append(_Piece(spec.name, spec.shape, walk, walk))
        return tensor

    def copy(self, target: torch.Tensor, source: torch.Tensor) -> None:
        """Note that `target` now holds the elements of `source`, as far as they can be followed."""
        shape, read, written = tuple(target.shape), _Strided.of(source), _Strided.of(target)
        if source.shape != target.shape:
            read = _Strided.of(source.expand(shape))
        if 0 in shape:
            return
        pieces = self._pieces[storage_of(target)]
        for piece in tuple(self._pieces.get(storage_of(source), ())):
            if origin := _translate(shape, read, piece.shape, piece.stored, piece.source):
                moved = _Piece(piece.name, shape, written, origin)
            elif stored := _translate(piece.shape, piece.stored, shape, read, written):
                moved = _Piece(piece.name, piece.shape, stored, piece.source)
            else:
                continue
            if moved not in pieces:
                pieces.append(moved)

    def names_in(self, tensor: torch.Tensor) -> set[str]:
        """Return the checkpoint tensors that have elements in this tensor's memory."""
        return {piece.name for piece in self._pieces.get(storage_of(tensor), ())}

    def placements(self, tensors: Iterable[torch.Tensor]) -> list[Placement]:
        """Return what was copied into these tensors' memory. Tied tensors count once."""
        return [
            Placement(
                piece.name,
                tensor.detach().as_strided(piece.shape, piece.stored.strides, piece.stored.offset),
                piece.source.offset,
                piece.source.strides,
            )
            for storage, tensor in {storage_of(tensor): tensor for tensor in tensors}.items()
            for piece in self._pieces.get(storage, ())
        ]

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if not func.is_view:
            self.read.update(*(self.names_in(each) for each in tensors_in(args) if each.is_meta))
        if func is _ATEN.copy_.default and args[1].is_meta:
            self.copy(args[0], args[1])
            return args[0]
        if func in _COPIES and args[0].is_meta:
            copy = torch.empty_like(args[0], dtype=kwargs.get("dtype"), **_format(kwargs))
            self.copy(copy, args[0])
            return copy
        result = func(*args, **kwargs)
        if func in (_ATEN.cat.default, _ATEN.stack.default) and result.is_meta:
            dim = args[1] if len(args) > 1 else kwargs.get("dim", 0)
            for slot, part in zip(_slots(func, result, args[0], dim), args[0], strict=True):
                self.copy(slot, part)
        elif func._schema.is_mutable and args and _is_stand_in(args[0]):
            # Arithmetic in place: what the storage holds is no longer the checkpoint's.
            self._pieces.pop(storage_of(args[0]), None)
        return result


def source_view(placement: Placement, tensor: torch.Tensor) -> torch.Tensor:
    """Return the elements of the checkpoint's `tensor` that `placement` holds, in its shape."""
    return tensor.as_strided(placement.live.shape, placement.strides, placement.offset)


def elements_held(placements: Iterable[Placement]) -> Parts:
    parts = defaultdict(set)
    for placement in placements:
        parts[placement.name].add((placement.offset, placement.live.numel()))
    return dict(parts)


def unreached(layout: Iterable[TensorSpec], held: Parts) -> list[str]:
    """Return the tensors of which some element is held nowhere."""
    return [
        spec.name for spec in layout if sum(size for _, size in held.get(spec.name, ())) < spec.size
    ]


def tensors_in(values: Any) -> list[torch.Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


def storage_of(tensor: torch.Tensor) -> StorageWeakRef:
    # The weak reference also keeps the storage's address from being used again.
    return StorageWeakRef(tensor.untyped_storage())


def _is_stand_in(value: Any) -> bool:
    # An empty view, such as the padding of a vocabulary that needs none, stands for nothing.
    return getattr(value, "is_meta", False) and value.numel() > 0


def _format(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {"memory_format": kwargs.get("memory_format") or torch.preserve_format}


def _slots(
    func: Any, whole: torch.Tensor, parts: Sequence[torch.Tensor], dim: int
) -> Sequence[torch.Tensor]:
    if func is _ATEN.stack.default:
        return whole.unbind(dim)
    slots: Sequence[torch.Tensor] = whole.split([part.shape[dim] for part in parts], dim)
    return slots


def _translate(
    shape: tuple[int, ...], walk: _Strided, box: tuple[int, ...], old: _Strided, new: _Strided
) -> _Strided | None:
    """Return where `walk` leads once the elements of `box` have moved from `old` to `new`.

    Return None unless its addresses stay inside the box, and strides can still describe them.
    """
    axes = list(_merged_axes(box, old, new))

    def indices(distance: int) -> list[int] | None:
        found = []
        for _, stride, _ in axes:
            index, distance = divmod(distance, stride)
            found.append(index)
        return None if distance else found

    def moved(index: list[int]) -> int:
        return sum(count * stride for count, (_, _, stride) in zip(index, axes, strict=True))

    first = indices(walk.offset - old.offset) if walk.offset >= old.offset else None
    if first is None:
        return None
    last, strides = first, []
    for size, stride in zip(shape, walk.strides, strict=True):
        step = indices(stride if size > 1 else 0)
        if step is None:
            return None
        last = [index + (size - 1) * count for index, count in zip(last, step, strict=True)]
        strides.append(moved(step))
    if any(index >= size for index, (size, _, _) in zip(last, axes, strict=True)):
        return None
    return _Strided(new.offset + moved(first), tuple(strides))


def _merged_axes(
    box: tuple[int, ...], old: _Strided, new: _Strided
) -> Iterator[tuple[int, int, int]]:
    """Size, old stride and new stride, slowest axis first. Axes that run on in both are one."""
    axes = [axis for axis in zip(box, old.strides, new.strides, strict=True) if axis[0] > 1]
    axes = sorted((axis for axis in axes if axis[1]), key=lambda axis: -axis[1])
    carried = 1
    for index, (size, before, after) in enumerate(axes):
        following = axes[index + 1] if index + 1 < len(axes) else None
        if following and (before, after) == (
            following[0] * following[1],
            following[0] * following[2],
        ):
            carried *= size
        else:
            yield size * carried, before, after
            carried = 1
