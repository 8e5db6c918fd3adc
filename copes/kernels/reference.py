"""docs/noise-format.md in slow, obvious NumPy. It shares no code with the kernels.

Weights are flat arrays of their bits: uint16 for bfloat16 and float16, uint32 for float32.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from copes.strategy.records import Member, Update

Array = NDArray[Any]

_WORD = 2**32 - 1
_LOG = ("-0x1.1d1f4p-2", "0x1.693eb8p-26", "0x1.484666p-50", "-0x1.157894p-75", "0x1.3dfd2cp-97")
_COSINE = ("0x1.aa43dep-12", "-0x1.06e5cp-11", "0x1.aeaae4p-14", "-0x1.047a28p-17")
_SINE = ("0x1.4ec9f8p-11", "-0x1.1352ccp-12", "0x1.0ee1eep-15", "-0x1.d8d8ep-20")


def philox(counters: Array, key: int) -> Array:
    """Philox4x32-10 of each row of four words."""
    c0, c1, c2, c3 = counters.astype(np.uint64).T
    k0, k1 = key & _WORD, key >> 32
    for _ in range(10):
        p0, p2 = c0 * 0xD2511F53, c2 * 0xCD9E8D57
        c0, c1, c2, c3 = (p2 >> 32) ^ c1 ^ k0, p2 & _WORD, (p0 >> 32) ^ c3 ^ k1, p0 & _WORD
        k0, k1 = (k0 + 0x9E3779B9) & _WORD, (k1 + 0xBB67AE85) & _WORD
    return np.stack([c0, c1, c2, c3], axis=1).astype(np.uint32)


def words(seed: int, subspace: int, name: str, elements: Array) -> Array:
    """Return the random word of each numbered element. Two neighbours share one word."""
    key = _key(name)
    blocks, rows = np.unique(elements // 8, return_inverse=True)
    counters = np.stack(np.broadcast_arrays(blocks, subspace, key & _WORD, key >> 32), axis=1)
    return np.asarray(philox(counters, seed)[rows, elements % 8 // 2])


def fma(a: Array | np.float32, b: Array, c: Array | np.float32) -> Array:
    """Return a * b + c in float32, rounded once."""
    product, addend = np.multiply(a, b, dtype=np.float64), np.asarray(c, dtype=np.float64)
    total = product + addend
    part = total - product
    error = (product - (total - part)) + (addend - part)
    # An inexact sum is moved to its odd neighbour, after which rounding twice does no harm.
    move = np.isfinite(total) & (error != 0) & (total.view(np.uint64) % 2 == 0)
    odd = np.where(move, np.nextafter(total, np.copysign(np.inf, error)), total)
    return odd.astype(np.float32)


def normal_pairs(word: Array) -> tuple[Array, Array]:
    """Return the normals that each word gives to its even and its odd element."""
    k = word >> 1
    depth = np.uint32(0x4F000000) - (k.astype(np.float32) + np.float32(0.5)).view(np.uint32)
    x = (depth & 0x7FFFFF).astype(np.float32)
    radius = np.sqrt(fma(_polynomial(x, _LOG), x, depth.astype(np.float32)))
    radius = np.where(word & 1, -radius, radius)
    angle = (k * np.uint32(0x9E3778C1)).view(np.int32).astype(np.float32) * np.float32(2**-31)
    square = angle * angle
    return radius * _polynomial(square, _COSINE), (radius * angle) * _polynomial(square, _SINE)


def noise(seed: int, subspace: int, name: str, elements: Array) -> Array:
    even, odd = normal_pairs(words(seed, subspace, name, elements))
    return np.where(elements % 2, odd, even)


def chunk_size(sizes: Mapping[str, int]) -> int:
    total = sum(sizes.values())
    return max(
        size for size in (8, 16, 32, 64, 128, 256, 512, 1024) if size <= max(total / 1024, 8)
    )


def chunk_ranks(seed: int, chunks: int, numbers: Array) -> Array:
    """Return the positions of the numbered chunks in the keyed permutation of all `chunks`."""
    keys = [_mix64(seed + i * 0x9E3779B97F4A7C15) & _WORD for i in range(1, 7)]
    columns = next(2**bits for bits in range(4, 17) if 4**bits >= chunks)
    rows = max(-(-chunks // columns), 16)
    ranks = numbers.astype(np.uint64)
    pending = np.ones(len(ranks), dtype=bool)
    while pending.any():
        row, column = np.divmod(ranks[pending], columns)
        for column_key, row_key in zip(keys[::2], keys[1::2], strict=True):
            column = (column + _hash16(row, column_key)) % columns
            row = (row + _hash16(column, row_key) * rows // 2**16) % rows
        ranks[pending] = row * columns + column
        pending = ranks >= chunks
    return ranks


def subspace_of(
    sizes: Mapping[str, int], seed: int, subspaces: int, name: str, elements: Array
) -> Array:
    """Return the subspace of each numbered element of `name`, in a model with these `sizes`."""
    size = chunk_size(sizes)
    counts = {other: -(-sizes[other] // size) for other in sizes}
    first = sum(count for other, count in counts.items() if other < name)
    chunks = sum(counts.values())
    numbers, rows = np.unique(first + elements // size, return_inverse=True)
    return np.asarray(chunk_ranks(seed, chunks, numbers)[rows] * subspaces // chunks)


def to_float(bits: Array, dtype: str) -> Array:
    if dtype == "float16":
        return bits.view(np.float16).astype(np.float32)
    return (bits.astype(np.uint32) << (16 if dtype == "bfloat16" else 0)).view(np.float32)


def to_nearest(x: Array, dtype: str) -> Array:
    if dtype == "float16":
        return x.astype(np.float16).view(np.uint16)
    bits = x.view(np.uint32)
    if dtype == "float32":
        return bits
    high, low = bits >> 16, bits & 0xFFFF
    is_up = (low > 0x8000) | ((low == 0x8000) & (high % 2 == 1))
    return np.asarray(high + is_up, dtype=np.uint16)


def dither(x: Array, dtype: str, random: Array) -> Array:
    """Round `x` to one of its two neighbours in `dtype`, as 16 random bits decide."""
    if dtype == "float32":
        return x
    if dtype == "bfloat16":
        return np.asarray((x.view(np.uint32) + random) >> 16 << 16).view(np.float32)
    lift = np.where(np.abs(x) < 2**-14, 2**-14, 0).astype(np.float32)
    cut = ((np.abs(x) + lift).view(np.uint32) + (random >> 3)) >> 13 << 13
    return np.asarray(np.copysign(cut.view(np.float32) - lift, x))


@np.errstate(all="ignore")
def perturbed(
    sizes: Mapping[str, int], name: str, bits: Array, dtype: str, member: Member, first: int = 0
) -> Array:
    """Return the member's bits for the elements of `name` from `first` on, given the base's."""
    elements = first + np.arange(len(bits))
    subspace = subspace_of(sizes, member.partition_seed, member.subspaces, name, elements)
    normals = noise(member.seed, member.subspace, name, elements)
    moved = fma(np.float32(member.scale), normals, to_float(bits, dtype))
    return np.where(subspace == member.subspace, _stored(moved, bits, dtype), bits)


@np.errstate(all="ignore")
def updated(
    sizes: Mapping[str, int], name: str, bits: Array, dtype: str, update: Update, first: int = 0
) -> Array:
    """Return the new base for the elements of `name` from `first` on, given the old `bits`."""
    elements = first + np.arange(len(bits))
    subspace = subspace_of(sizes, update.partition_seed, update.subspaces, name, elements)
    change = np.zeros(len(bits), dtype=np.float32)
    for direction in update.directions:
        inside = subspace == direction.subspace
        normals = noise(direction.seed, direction.subspace, name, elements[inside])
        change[inside] = fma(np.float32(direction.coefficient), normals, change[inside])
    return _changed(name, elements, bits, dtype, change, subspace, update)


def row_subspaces(seed: int, subspaces: int, name: str, rows: int) -> Array:
    """Return the subspace of each row of the matrix `name`, for low-rank noise."""
    return np.asarray(chunk_ranks(seed ^ _key(name), rows, np.arange(rows)) * subspaces // rows)


def factors(
    name: str, shape: tuple[int, ...], seed: int, subspace: int, weight: float, rank: int
) -> tuple[Array, Array]:
    """Return the weighted left factor [rank, rows] and the right one [rank, columns]."""
    left, right = (
        np.stack(
            [
                noise(seed, subspace + 2**20 * (2 * j + side), name, np.arange(n))
                for j in range(rank)
            ]
        )
        for side, n in enumerate(shape, 1)
    )
    return np.float32(weight / math.sqrt(rank)) * left, right


def member_factors(name: str, shape: tuple[int, ...], member: Member) -> tuple[Array, Array]:
    """Return the factors of a low-rank member, which adds `left.T @ right` to the matrix."""
    assert member.rank is not None
    left, right = factors(name, shape, member.seed, member.subspace, member.scale, member.rank)
    subspace = row_subspaces(member.partition_seed, member.subspaces, name, shape[0])
    return np.where(subspace == member.subspace, left, np.float32(0)), right


@np.errstate(all="ignore")
def low_rank_perturbed(
    name: str, shape: tuple[int, ...], bits: Array, dtype: str, member: Member
) -> Array:
    """Return the low-rank member's bits for the whole matrix `name`, given the base's."""
    change = _add_products(np.zeros(shape, np.float32), *member_factors(name, shape, member))
    subspace = row_subspaces(member.partition_seed, member.subspaces, name, shape[0])
    moved = _stored(to_float(bits, dtype) + change.ravel(), bits, dtype)
    return np.where(subspace.repeat(shape[1]) == member.subspace, moved, bits)


@np.errstate(all="ignore")
def low_rank_updated(
    name: str, shape: tuple[int, ...], bits: Array, dtype: str, update: Update
) -> Array:
    """Return the whole matrix `name` after a low-rank update, given its old `bits`."""
    assert update.rank is not None
    subspace = row_subspaces(update.partition_seed, update.subspaces, name, shape[0])
    change = np.zeros(shape, dtype=np.float32)
    for each in update.directions:
        inside = subspace == each.subspace
        left, right = factors(name, shape, each.seed, each.subspace, each.coefficient, update.rank)
        change[inside] = _add_products(change[inside], left[:, inside], right)
    elements = np.arange(len(bits))
    return _changed(name, elements, bits, dtype, change.ravel(), subspace.repeat(shape[1]), update)


def checksum(data: bytes) -> int:
    padded = np.frombuffer(data + bytes(-len(data) % 8), dtype="<u8").tolist()
    return sum(_mix64(w + i * 0x9E3779B97F4A7C15) for i, w in enumerate(padded, 1)) % 2**64


def _key(name: str) -> int:
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")


def _add_products(total: Array, left: Array, right: Array) -> Array:
    for column, row in zip(left, right, strict=True):
        total = fma(column[:, None], row, total)
    return total


def _changed(
    name: str,
    elements: Array,
    bits: Array,
    dtype: str,
    change: Array,
    subspace: Array,
    update: Update,
) -> Array:
    moved = to_float(bits, dtype) + change
    if update.rounding == "stochastic":
        word = words(update.rounding_seed, _WORD, name, elements)
        moved = dither(moved, dtype, np.where(elements % 2, word >> 16, word & 0xFFFF))
    has_terms = np.isin(subspace, [direction.subspace for direction in update.directions])
    return np.where(has_terms, _stored(moved, bits, dtype), bits)


def _stored(moved: Array, bits: Array, dtype: str) -> Array:
    quiet = {"bfloat16": 0x40, "float16": 0x200, "float32": 0x400000}[dtype]
    return np.where(np.isnan(to_float(bits, dtype)), bits | quiet, to_nearest(moved, dtype))


def _polynomial(x: Array, coefficients: tuple[str, ...]) -> Array:
    *rest, last = (np.float32(float.fromhex(text)) for text in coefficients)
    value = np.full_like(x, last)
    for coefficient in reversed(rest):
        value = fma(value, x, coefficient)
    return value


def _hash16(x: Array, key: int) -> Array:
    x = (x ^ key) * 0x85EBCA6B & _WORD
    return np.asarray(((x ^ (x >> 15)) * 0xC2B2AE35 & _WORD) >> 16)


def _mix64(x: int) -> int:
    x %= 2**64
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
    x = (x ^ (x >> 27)) * 0x94D049BB133111EB % 2**64
    return x ^ (x >> 31)
