"""Updates and checksums for one tensor at a time, so that no whole model need be in memory."""

import hashlib
from collections.abc import Iterable

import torch

from copes.errors import UserError
from copes.kernels.extension import native
from copes.kernels.placement import DTYPES, check_base
from copes.kernels.plan import Plan
from copes.kernels.work import Coordinates
from copes.strategy.records import Update
from copes.weights.layout import Layout, TensorSpec


def spec_of(name: str, tensor: torch.Tensor) -> TensorSpec:
    return TensorSpec(name, tuple(tensor.shape), DTYPES[tensor.dtype])


def coordinates_of(layout: Layout) -> Coordinates:
    return Coordinates({spec.name: spec.size for spec in layout})


def check_fits(expected: TensorSpec | None, name: str, tensor: torch.Tensor) -> None:
    """Refuse a tensor that is not the layout's `expected`; None is for a name that it lacks."""
    if expected is None:
        raise UserError(f"{name} is not among the trained tensors: leave it out")
    check_base(name, tensor)
    given = spec_of(name, tensor)
    if (given.shape, given.dtype) != (tuple(expected.shape), expected.dtype):
        raise UserError(
            f"{name} is {given.dtype} {given.shape} but trains as {expected.dtype} "
            f"{expected.shape}: use the model that the run began with"
        )


def replay_tensor(
    layout: Layout, name: str, tensor: torch.Tensor, updates: Iterable[Update]
) -> torch.Tensor:
    """Apply the updates in order to the contiguous CPU tensor `name`, in place, and return it.

    A low-rank update changes every 2-D tensor of the layout, and no other.
    """
    check_fits(next((spec for spec in layout if spec.name == name), None), name, tensor)
    plan = Plan(coordinates_of(layout), {name: tensor})
    for update in updates:
        plan.update(update)
    return tensor


def tensor_checksum(name: str, tensor: torch.Tensor) -> str:
    """Depends on the name, the dtype, the shape and every bit of a CPU tensor."""
    check_base(name, tensor)
    dense = tensor.detach().contiguous()
    total = native().checksum(dense.data_ptr(), dense.nbytes, torch.get_num_threads())
    return checksum_from_sum(name, tensor, total)


def checksum_from_sum(name: str, tensor: torch.Tensor, total: int) -> str:
    """Return a tensor's checksum, given the sum that a kernel took over its bits."""
    shape = "x".join(map(str, tensor.shape))
    return _digest(f"{name} {DTYPES[tensor.dtype]} {shape} {total:016x}")


def combine_checksums(checksums: Iterable[str]) -> str:
    """Return a model's checksum from those of its trained tensors, in any order."""
    return _digest(" ".join(sorted(checksums)))


def checksum_of(pairs: Iterable[tuple[str, torch.Tensor]]) -> str:
    """Return a model's checksum, given its trained tensors by name."""
    return combine_checksums(tensor_checksum(*pair) for pair in pairs)


def _digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()
