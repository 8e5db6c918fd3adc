"""The self-check: a small model through every kernel, against the NumPy reference."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import get_args

import numpy as np
import torch
from numpy.typing import ArrayLike

from copes.errors import CopesError, UserError
from copes.kernels import reference
from copes.kernels.devices import gpus, host_copy
from copes.kernels.lora import member_factors
from copes.kernels.placement import DTYPES, Placement, whole
from copes.kernels.plan import Plan
from copes.kernels.work import Coordinates
from copes.strategy.records import Direction, Member, Rounding, Update

# Rows start at every place within a Philox block.
_SHAPE = (37, 135)
_INTEGERS = {2: torch.uint16, 4: torch.uint32}
_PARTITION_SEED = 0x0123456789ABCDEF
_MEMBERS = tuple(Member(0, i, 2**64 - 1 - i, i % 3, 3, _PARTITION_SEED, 0.01) for i in range(6))
_DIRECTIONS = tuple(Direction(m.seed, m.subspace, 0.003 * (m.index - 2.5)) for m in _MEMBERS)
_UPDATE = Update(0, 3, _PARTITION_SEED, _DIRECTIONS, rounding_seed=0xFEDCBA9876543210)
# On a GPU this takes 26 tiles, and on the CPU two tiles and two batches of products.
_LARGE_SHAPE = (70, 780)
_LARGE_DIRECTIONS = tuple(
    Direction(2**63 + i, int(i % 9 == 0), 1e-4 * (i - 70)) for i in range(150)
)
_Step = Callable[..., reference.Array]


def bits_of(tensor: torch.Tensor) -> reference.Array:
    """Return a flat copy of the tensor's bits, in row-major order."""
    dense = tensor.detach().cpu().contiguous().view(-1)
    return dense.view(_INTEGERS[tensor.element_size()]).numpy().copy()


def awkward_values(shape: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    """Weights of a usual size, among arbitrary bit patterns, infinities and subnormals."""
    random, count = np.random.default_rng(0), math.prod(shape)
    values = torch.from_numpy(random.normal(0, 0.05, count)).to(dtype)
    patterns = random.integers(256, size=count * dtype.itemsize, dtype=np.uint8)
    values[::3] = torch.from_numpy(patterns).view(dtype)[::3]
    limits = torch.finfo(dtype)
    for i, special in enumerate([np.inf, -np.inf, np.nan, -0.0, limits.max, limits.tiny / 8]):
        values[i::101] = special
    return values.view(shape)


def check_device(name: str) -> None:
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UserError(f"there is no device {name!r}: use cpu or a GPU that torch sees") from error
    # The kernels ignore this mode, but NumPy does not.
    was_flushing = bool(np.float32(2.0**-126) / 2 == 0)
    torch.set_flush_denormal(False)
    try:
        for dtype in DTYPES:
            _check_dtype(device, dtype)
        _check_many_tiles(device)
        if gpus([device]):
            _check_stash(device)
        _check_factors()
    finally:
        torch.set_flush_denormal(was_flushing)


@functools.cache
def check_cpu_once() -> None:
    check_device("cpu")


@functools.cache
def check_gpu_once(device: torch.device) -> None:
    """Check the GPU and the CPU, since the CPU replays what the GPU trained."""
    check_device("cpu")
    check_device(str(device))


def _require_equal(what: str, found: ArrayLike, expected: ArrayLike) -> None:
    if not np.array_equal(found, expected):
        raise CopesError(
            f"self-check failed: {what} differs from the reference, so a run would not replay: "
            "rebuild CoPES without custom compiler flags, or use another device"
        )


def _check_dtype(device: torch.device, dtype: torch.dtype) -> None:
    name = DTYPES[dtype]
    base = host_copy(awkward_values(_SHAPE, dtype), device if gpus([device]) else None)
    # The model is taken to be large, so that its chunks are as long as a real one's.
    sizes = {name: base.numel(), "": 2**32}
    plain = torch.empty(_SHAPE, dtype=dtype, device=device)
    transposed = torch.empty(_SHAPE[::-1], dtype=dtype, device=device).T
    shard = torch.empty(base.numel() - 5, dtype=dtype, device=device)
    views = [whole(name, plain), whole(name, transposed), Placement(name, shard, 3, (1,))]
    plan = Plan(Coordinates(sizes), {name: base}, views)

    def compare(kernel: str, expected: reference.Array) -> None:
        for view in views:
            wanted = expected[view.offset : view.offset + view.live.numel()]
            _require_equal(f"{kernel} in {name} on {device}", bits_of(view.live), wanted)

    def check_kernels(kind: str, rank: int | None, perturbed: _Step, updated: _Step) -> None:
        members = [replace(member, rank=rank) for member in _MEMBERS]
        plan.write(None)
        for held, member in zip([None, *members], members[:3], strict=False):
            plan.switch(held, member)
            compare(f"{kind} perturb", perturbed(bits_of(base), name, member))
        plan.write(None)
        compare("restore", bits_of(base))
        for rounding in get_args(Rounding):
            update = replace(_UPDATE, rounding=rounding, rank=rank)
            expected = updated(bits_of(base), name, update)
            plan.update(update)
            compare(f"the {kind} update with {rounding} rounding", expected)

    dense = reference.perturbed, reference.updated
    check_kernels("dense", None, *(functools.partial(each, sizes, name) for each in dense))
    low_rank = reference.low_rank_perturbed, reference.low_rank_updated
    check_kernels("low-rank", 2, *(functools.partial(each, name, _SHAPE) for each in low_rank))


def _check_many_tiles(device: torch.device) -> None:
    """Apply an update of many directions to a matrix of many tiles, from both kinds of base."""
    for lora_rank, resident in (None, True), (2, False), (2, True):
        # The reference draws a whole matrix for each dense direction, so it gets only a few.
        directions = _LARGE_DIRECTIONS[: None if lora_rank else 12]
        update = replace(_UPDATE, subspaces=2, directions=directions, rank=lora_rank)
        base = host_copy(_large_base(), device if gpus([device]) else None)
        live = torch.empty_like(base, device=device)
        plan = Plan(Coordinates({"w": base.numel()}), {"w": base}, [whole("w", live)], (), resident)
        plan.update(update)
        sums, expected = plan.resident_sums(), _large_updated(update)
        plan.settle()
        for found in base, live:
            _require_equal(f"an update of many tiles on {device}", bits_of(found), expected)
        if sums is not None:
            wanted = [reference.checksum(expected.tobytes())]
            _require_equal(f"the checksum on {device}", sums, wanted)


def _check_stash(device: torch.device) -> None:
    """Write members from a stash that holds half a subspace, also through a view of many tiles."""
    base = host_copy(_large_base(), device)
    sizes, (rows, columns) = {"w": base.numel(), "": 2**20}, _LARGE_SHAPE
    # The padding aligns each column, as a real model's are.
    transposed = torch.empty(columns, rows + -rows % 8, dtype=base.dtype, device=device).T[:rows]
    views = [whole("w", torch.empty_like(base, device=device)), whole("w", transposed)]
    half = sum(sizes.values()) * base.itemsize // (2 * _UPDATE.subspaces)
    plan = Plan(Coordinates(sizes), {"w": base}, views, stash_bytes=half)
    plan.write(None)
    members = _MEMBERS[0], _MEMBERS[3], _MEMBERS[1]
    for held, member in zip([None, *members], members, strict=False):
        plan.switch(held, member)
        expected = reference.perturbed(sizes, "w", bits_of(base), "bfloat16", member)
        for view in views:
            _require_equal(f"a member from the stash on {device}", bits_of(view.live), expected)


def _large_base() -> torch.Tensor:
    return awkward_values(_LARGE_SHAPE, torch.bfloat16)


@functools.cache
def _large_updated(update: Update) -> reference.Array:
    bits = bits_of(_large_base())
    if update.rank is None:
        return reference.updated({"w": len(bits)}, "w", bits, "bfloat16", update)
    return reference.low_rank_updated("w", _LARGE_SHAPE, bits, "bfloat16", update)


def _check_factors() -> None:
    member = replace(_MEMBERS[1], rank=2)
    found = member_factors({"w": _SHAPE}, member)["w"]
    for factor, expected in zip(found, reference.member_factors("w", _SHAPE, member), strict=True):
        bits = expected.ravel().view(np.uint32)
        _require_equal("one of a low-rank member's factors", bits_of(factor), bits)
