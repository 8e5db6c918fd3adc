"""Low-rank terms: drawing a member's factors, and adding each token's term to a layer's output."""

import functools
from collections.abc import Mapping
from typing import Any

import torch

from copes.errors import CopesError
from copes.kernels.extension import cpu_path, native
from copes.kernels.work import check_matrix, low_rank_member, rank_of, tensor_key
from copes.strategy.records import Member


def member_factors(
    shapes: Mapping[str, tuple[int, ...]], member: Member
) -> dict[str, tuple[torch.Tensor, torch.Tensor]]:
    """Return for each matrix `(left [rank, rows], right [rank, columns])`, in float32 on the CPU.

    The member adds `left.T @ right`. `shapes` gives the checkpoint's shapes by name, and tensors
    that are not matrices get no factors. All the factors are views of one new block of memory.
    """
    return split_factors(shapes, flat_factors(shapes, member), rank_of(member))


def flat_factors(shapes: Mapping[str, tuple[int, ...]], member: Member) -> torch.Tensor:
    """Return the values of `member_factors`, one factor after another."""
    work, rank = low_rank_member(member), rank_of(member)
    _, matrices, lengths = _matrices(tuple((name, *shape) for name, shape in shapes.items()))
    values = torch.empty(rank * sum(lengths), dtype=torch.float32, device="cpu")
    native().draw_factors(matrices, work, values.data_ptr(), cpu_path())
    return values


def split_factors(
    shapes: Mapping[str, tuple[int, ...]], values: torch.Tensor, rank: int
) -> dict[str, tuple[torch.Tensor, torch.Tensor]]:
    """Return each matrix's factors as views of `values`, which lie as `flat_factors` has them."""
    names, _, lengths = _matrices(tuple((name, *shape) for name, shape in shapes.items()))
    factors, start = [], values.storage_offset()
    for length in lengths:
        factors.append(values.as_strided((rank, length), (length, 1), start))
        start += rank * length
    return dict(zip(names, zip(factors[::2], factors[1::2], strict=True), strict=True))


@functools.lru_cache(maxsize=8)
def _matrices(tensors: tuple[tuple[Any, ...], ...]) -> tuple[list[str], list[Any], list[int]]:
    """Return the matrices' names, the extension's records of them, and their factors' lengths."""
    names, matrices, lengths = [], [], []
    for name, *shape in tensors:
        if len(shape) == 2:
            check_matrix(name, *shape)
            names.append(name)
            matrices.append(native().Matrix(tensor_key(name), *shape))
            lengths += shape
    return names, matrices, lengths


def add_adapters(
    y: torch.Tensor, x: torch.Tensor, down: torch.Tensor, up: torch.Tensor, slots: torch.Tensor
) -> None:
    """Compute `y[t] += x[t] @ down[slots[t]].T @ up[slots[t]]` in place, without autograd.

    `y` is [tokens, out] and `x` is [tokens, in]. `down` is [slots, rank, in] and `up` is
    [slots, rank, out], in float32. `slots` is int64 [tokens]; slot 0 is the base and is skipped.
    Contiguous float32 on the CPU is one native call. The last bits vary among devices.
    """
    (count, rank, inputs), (tokens, outputs) = down.shape, y.shape
    if (x.shape, up.shape, slots.shape) != ((tokens, inputs), (count, rank, outputs), (tokens,)):
        shapes = ", ".join(str(list(each.shape)) for each in (y, x, down, up, slots))
        raise CopesError(f"the shapes of y, x, down, up and slots do not fit together: {shapes}")
    if not _is_plain(y, x, down, up, slots):
        hidden = torch.bmm(down.index_select(0, slots), x.float().unsqueeze(2))
        change = torch.bmm(hidden.mT, up.index_select(0, slots)).squeeze(1)
        y += change.masked_fill_((slots == 0).unsqueeze(1), 0)
        return
    addresses = y.data_ptr(), x.data_ptr(), down.data_ptr(), up.data_ptr(), slots.data_ptr()
    if not native().add_adapters(*addresses, tokens, inputs, outputs, rank, count, cpu_path()):
        raise IndexError(f"a token's slot is not among the {count} slots")


def _is_plain(
    y: torch.Tensor, x: torch.Tensor, down: torch.Tensor, up: torch.Tensor, slots: torch.Tensor
) -> bool:
    for each in (y, x, down, up):
        if each.dtype is not torch.float32 or not each.is_cpu or not each.is_contiguous():
            return False
    return slots.dtype is torch.int64 and slots.is_cpu and slots.is_contiguous()
