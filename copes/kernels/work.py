"""Members and updates, checked and put in the extension's terms."""

import operator
from collections.abc import Sequence
from typing import Any, Protocol

from copes.errors import UserError
from copes.kernels.coordinates import Coordinates
from copes.kernels.extension import native

_MAX_SUBSPACES = 2**20
# With this bound no sum of noise overflows float32, so a finite weight never becomes NaN.
_MAX_FACTOR = 2.0**64


class Partitioned(Protocol):
    @property
    def subspaces(self) -> int: ...
    @property
    def partition_seed(self) -> int: ...


class Seeded(Protocol):
    @property
    def seed(self) -> int: ...
    @property
    def subspace(self) -> int: ...


class MemberLike(Partitioned, Seeded, Protocol):
    @property
    def scale(self) -> float: ...


class DirectionLike(Seeded, Protocol):
    @property
    def coefficient(self) -> float: ...


class UpdateLike(Partitioned, Protocol):
    @property
    def directions(self) -> Sequence[DirectionLike]: ...
    @property
    def rounding(self) -> str: ...
    @property
    def rounding_seed(self) -> int: ...


def native_write(
    coordinates: Coordinates, member: MemberLike | None, held: MemberLike | None
) -> Any:
    """The write that takes live memory from `held` to `member`.

    A `member` of None is the base. A `held` of None is anything, so every element is written.
    """
    ranks = native().Ranks
    restored = ranks(0, coordinates.chunks)
    if member is None:
        partition = native().Partition(0, 1, coordinates.chunks, coordinates.chunk_bits)
        return native().Write(partition, ranks(0, 0), restored, 0, 0, 0.0)
    partition = _partition(coordinates, member)
    seed, subspace = _stream(member, member.subspaces)
    if held and (held.partition_seed, held.subspaces) == (member.partition_seed, member.subspaces):
        restored = partition.ranks_of(held.subspace)
    scale = _factor("scale", member.scale)
    return native().Write(partition, partition.ranks_of(subspace), restored, seed, subspace, scale)


def native_update(coordinates: Coordinates, update: UpdateLike) -> Any:
    if update.rounding not in ("nearest", "stochastic"):
        raise UserError(f"rounding {update.rounding!r} is unknown: use nearest or stochastic")
    partition = _partition(coordinates, update)
    directions = [
        native().Direction(*_stream(d, update.subspaces), _factor("coefficient", d.coefficient))
        for d in update.directions
    ]
    rounding_seed = _whole("rounding_seed", update.rounding_seed, 0, 2**64 - 1)
    return native().Update(partition, directions, update.rounding == "stochastic", rounding_seed)


def _partition(coordinates: Coordinates, record: Partitioned) -> Any:
    return native().Partition(
        _whole("partition_seed", record.partition_seed, 0, 2**64 - 1),
        _whole("subspaces", record.subspaces, 1, _MAX_SUBSPACES),
        coordinates.chunks,
        coordinates.chunk_bits,
    )


def _stream(record: Seeded, subspaces: int) -> tuple[int, int]:
    seed = _whole("seed", record.seed, 0, 2**64 - 1)
    return seed, _whole("subspace", record.subspace, 0, subspaces - 1)


def _whole(name: str, value: int, least: int, most: int) -> int:
    if not hasattr(value, "__index__") or not least <= operator.index(value) <= most:
        raise UserError(f"{name} is {value!r}: use a whole number from {least} to {most}")
    return operator.index(value)


def _factor(name: str, value: float) -> float:
    if not abs(value) <= _MAX_FACTOR:
        raise UserError(f"{name} is {value}: use a sigma and an alpha that are finite and small")
    return float(value)
