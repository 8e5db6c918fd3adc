"""Tensors' coordinates, members and updates, checked and put in the extension's terms."""

import hashlib
import math
import operator
from collections.abc import Mapping
from typing import Any

from copes.errors import UserError
from copes.kernels.extension import native
from copes.strategy.records import Direction, Member, Update

_MAX_TENSOR_ELEMENTS = 2**35
_MAX_CHUNKS = 2**31

_MAX_SUBSPACES = 2**20
# The streams of one more would reach that of stochastic rounding.
_MAX_RANK = 2047
# With this bound no sum of noise overflows float32, so a finite weight never becomes NaN.
_MAX_FACTOR = 2.0**64


def tensor_key(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


def check_matrix(name: str, rows: int, columns: int) -> None:
    """Refuse a shape that low-rank noise cannot number."""
    if not (0 <= rows <= _MAX_CHUNKS and 0 <= columns <= _MAX_TENSOR_ELEMENTS):
        raise UserError(f"{name} is {rows} by {columns}: a matrix has from 0 to 2^31 rows")


class Coordinates:
    """Cuts the tensors, given as their sizes by name, into chunks numbered in the names' order."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        # Long chunks stream well, but a small model needs short ones to be split evenly.
        self.chunk_bits = min(max(sum(sizes.values()).bit_length() - 11, 3), 10)
        self.first_chunks: dict[str, int] = {}
        self.chunks = 0
        for name, size in sorted(sizes.items()):
            self.first_chunks[name] = self.chunks
            self.chunks += -(-size >> self.chunk_bits)
            if size > _MAX_TENSOR_ELEMENTS or self.chunks > _MAX_CHUNKS:
                raise UserError(
                    f"{name} goes past 2^35 elements a tensor or 2^41 a model: leave it out"
                )


def native_writes(coordinates: Coordinates, member: Member | None) -> list[Any]:
    """Return the writes that set every element: to the member's, or for None the base's."""
    everything = native().Ranks(0, coordinates.chunks)
    if member is None:
        partition = native().Partition(0, 1, coordinates.chunks, coordinates.chunk_bits)
        return [native().Write(partition, native().Ranks(0, 0), everything, 0, 0, 0.0)]
    if member.rank is None:
        return [_write(coordinates, member, everything)]
    return native_writes(coordinates, None) + native_switch(coordinates, None, member)


def native_switch(coordinates: Coordinates, held: Member | None, member: Member) -> list[Any]:
    """Return the writes of what differs between `member` and `held`, which is None for the base."""
    if held is not None and _partition_key(held) != _partition_key(member):
        return native_writes(coordinates, member)
    if member.rank is not None:
        return [native().LowRankWrite(low_rank_member(member), (held or member).subspace)]
    if held is None:
        return [_write(coordinates, member, native().Ranks(0, 0))]
    return [_write(coordinates, member, partition_of(coordinates, held).ranks_of(held.subspace))]


def native_restore(coordinates: Coordinates, held: Member) -> Any:
    """Return the write that puts the base back in a dense member's subspace."""
    partition = partition_of(coordinates, held)
    return native().Write(
        partition, native().Ranks(0, 0), partition.ranks_of(held.subspace), 0, 0, 0.0
    )


def low_rank_member(member: Member) -> Any:
    partition, rank = _partitioning(member), rank_of(member)
    weight = _checked_factor("scale", member.scale) / math.sqrt(rank)
    return native().LowRankMember(*_stream(member, member.subspaces), *partition, rank, weight)


def rank_of(record: Member | Update) -> int:
    """Return the rank of a record that must have one."""
    return _checked_int("rank", record.rank, 1, _MAX_RANK)


def native_update(coordinates: Coordinates, update: Update) -> Any:
    if update.rounding not in ("nearest", "stochastic"):
        raise UserError(f"rounding {update.rounding!r} is unknown: use nearest or stochastic")
    partition = partition_of(coordinates, update)
    rank = 0 if update.rank is None else rank_of(update)
    root = math.sqrt(rank or 1)
    directions = [
        native().Direction(
            *_stream(d, update.subspaces), _checked_factor("coefficient", d.coefficient) / root
        )
        for d in update.directions
    ]
    rounding_seed = _checked_int("rounding_seed", update.rounding_seed, 0, 2**64 - 1)
    is_stochastic = update.rounding == "stochastic"
    return native().Update(partition, directions, is_stochastic, rounding_seed, rank)


def _write(coordinates: Coordinates, member: Member, restored: Any) -> Any:
    partition = partition_of(coordinates, member)
    seed, subspace = _stream(member, member.subspaces)
    scale = _checked_factor("scale", member.scale)
    return native().Write(partition, partition.ranks_of(subspace), restored, seed, subspace, scale)


def partition_of(coordinates: Coordinates, record: Member | Update) -> Any:
    return native().Partition(*_partitioning(record), coordinates.chunks, coordinates.chunk_bits)


def _partition_key(record: Member | Update) -> tuple[int, int, bool]:
    """Dense noise partitions chunks, and low-rank noise rows."""
    return record.partition_seed, record.subspaces, record.rank is None


def _partitioning(record: Member | Update) -> tuple[int, int]:
    return (
        _checked_int("partition_seed", record.partition_seed, 0, 2**64 - 1),
        _checked_int("subspaces", record.subspaces, 1, _MAX_SUBSPACES),
    )


def _stream(record: Member | Direction, subspaces: int) -> tuple[int, int]:
    seed = _checked_int("seed", record.seed, 0, 2**64 - 1)
    return seed, _checked_int("subspace", record.subspace, 0, subspaces - 1)


def _checked_int(name: str, value: Any, least: int, most: int) -> int:
    if not hasattr(value, "__index__") or not least <= operator.index(value) <= most:
        raise UserError(f"{name} is {value!r}: use a whole number from {least} to {most}")
    return operator.index(value)


def _checked_factor(name: str, value: float) -> float:
    if not abs(value) <= _MAX_FACTOR:
        raise UserError(f"{name} is {value}: use a sigma and an alpha that are finite and small")
    return float(value)
