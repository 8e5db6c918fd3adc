"""The self-check: a small model through every kernel, against the NumPy reference."""

from dataclasses import dataclass

import numpy as np
import torch

from copes.errors import CopesError, UserError
from copes.kernels import reference
from copes.kernels.coordinates import Coordinates
from copes.kernels.plan import Plan
from copes.kernels.segments import View, whole
from copes.kernels.tensors import DTYPES

_SHAPE = (37, 136)
_INTEGERS = {2: torch.uint16, 4: torch.uint32}


@dataclass(frozen=True)
class _Record:
    """Serves as a member, a direction or an update."""

    seed: int = 0
    subspace: int = 0
    scale: float = 0.0
    coefficient: float = 0.0
    directions: tuple["_Record", ...] = ()
    rounding: str = "nearest"
    subspaces: int = 3
    partition_seed: int = 0x0123456789ABCDEF
    rounding_seed: int = 0xFEDCBA9876543210


def bits_of(tensor: torch.Tensor) -> reference.Array:
    """A flat copy of the tensor's bits, in row-major order."""
    dense = tensor.detach().cpu().contiguous().view(-1)
    return dense.view(_INTEGERS[tensor.element_size()]).numpy().copy()


def check_device(name: str) -> None:
    try:
        device = torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise UserError(f"there is no device {name!r}: use cpu or a GPU that torch sees") from error
    for dtype in DTYPES:
        _check_dtype(device, dtype)


def _check_dtype(device: torch.device, dtype: torch.dtype) -> None:
    name = DTYPES[dtype]
    base = _awkward_values(dtype)
    # The model is taken to be large, so that its chunks are as long as a real one's.
    sizes = {name: base.numel(), "": 2**32}
    plain = torch.empty(_SHAPE, dtype=dtype, device=device)
    transposed = torch.empty(_SHAPE[::-1], dtype=dtype, device=device).T
    shard = torch.empty(base.numel() - 5, dtype=dtype, device=device)
    views = [whole(name, plain), whole(name, transposed), View(name, shard, 3, (1,))]
    plan = Plan(Coordinates(sizes), {name: base}, views)

    def compare(kernel: str, expected: reference.Array) -> None:
        for view in views:
            wanted = expected[view.offset : view.offset + view.live.numel()]
            wrong = np.count_nonzero(bits_of(view.live) != wanted)
            if wrong:
                raise CopesError(
                    f"self-check failed: {kernel} in {name} on {device} differs from the reference "
                    f"in {wrong} of {len(wanted)} weights, so a run would not replay: rebuild "
                    "CoPES without custom compiler flags, or use another device"
                )

    members = [_Record(2**64 - 1 - i, i % 3, 0.01, 0.003 * (i - 2.5)) for i in range(6)]
    for held, member in zip([None, *members], members[:3], strict=False):
        plan.write(member, held)
        compare("perturb", reference.perturbed(sizes, name, bits_of(base), name, member))
    plan.write(None)
    compare("restore", bits_of(base))
    for rounding in ("nearest", "stochastic"):
        update = _Record(directions=tuple(members), rounding=rounding)
        expected = reference.updated(sizes, name, bits_of(base), name, update)
        plan.update(update)
        plan.write(None)
        compare(f"the update with {rounding} rounding", expected)


def _awkward_values(dtype: torch.dtype) -> torch.Tensor:
    """Weights of a usual size, among arbitrary bit patterns, infinities and subnormals."""
    random = np.random.default_rng(0)
    count = _SHAPE[0] * _SHAPE[1]
    values = torch.from_numpy(random.normal(0, 0.05, count)).to(dtype)
    values[::4] = torch.from_numpy(
        random.integers(256, size=count * dtype.itemsize, dtype="u1")
    ).view(dtype)[::4]
    limits = torch.finfo(dtype)
    for i, special in enumerate([np.inf, -np.inf, np.nan, -0.0, limits.max, limits.tiny / 8]):
        values[i::101] = special
    return values.view(_SHAPE)
