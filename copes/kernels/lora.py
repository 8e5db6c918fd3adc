"""Draws the factors of a low-rank member."""

import functools
from collections.abc import Mapping
from typing import Any

import torch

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
