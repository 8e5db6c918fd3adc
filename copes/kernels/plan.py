"""A base and the live views of it, made ready for the kernels, with or without pinned memory."""

import math
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from copes.errors import UserError
from copes.kernels.devices import GpuDevice, gpus, open_device
from copes.kernels.extension import native
from copes.kernels.gpu_base import ResidentBase, Stash
from copes.kernels.placement import (
    Placement,
    check_base,
    check_disjoint,
    check_tensor,
    is_mirror,
    native_dtype,
    segments,
)
from copes.kernels.work import (
    Coordinates,
    check_matrix,
    native_switch,
    native_update,
    native_writes,
    tensor_key,
)
from copes.strategy.records import Member, Update

BUFFER_BYTES = 1 << 26


class Plan:
    """`base` holds some or all of the tensors that `coordinates` numbers, contiguous on the CPU.

    With a placement on a GPU, the base must come from `devices.host_copy`. Low-rank noise changes
    every 2-D tensor whose name is not in `dense_only`.

    If all placements are on one GPU, it can keep some of the base. If `resident`, the kernels work
    on a whole copy there. Otherwise `stash_bytes` of its memory hold the current subspace's share.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        base: Mapping[str, torch.Tensor],
        placements: Sequence[Placement] = (),
        dense_only: Container[str] = (),
        resident: bool = False,
        stash_bytes: int = 0,
    ) -> None:
        self._coordinates, self._dense_only = coordinates, dense_only
        for placement in placements:
            check_tensor(name := placement.name, placement.live)
            if name not in base:
                raise UserError(f"{name} is placed but not in the base: add it or leave it out")
        placed = [placement for placement in placements if placement.live.numel()]
        used = {placement.live.device for placement in placed}
        gpu = next(iter(gpus(used)), None) if len(used) == 1 else None
        self._base = base
        self._resident = ResidentBase(base, gpu) if gpu and resident else None
        has_stash = stash_bytes > 0 and not resident
        self._stash = Stash(coordinates, base, gpu, stash_bytes) if gpu and has_stash else None
        mirrors = {each.name: each for each in placed if gpu and is_mirror(each, base[each.name])}
        tensors = {name: self._native_tensor(name, mirrors.get(name)) for name in base}
        self._tensors = list(tensors.values())
        by_device: dict[torch.device, list[Any]] = defaultdict(list)
        unmirrored: list[Any] = []
        for each in placed:
            parts = list(segments(each, tensors[each.name], base[each.name].numel()))
            by_device[each.live.device] += parts
            unmirrored += [] if mirrors.get(each.name) is each else parts
        views = [
            *((f"the base of {name}", tensor) for name, tensor in base.items()),
            *((placement.name, placement.live) for placement in placements),
        ]
        check_disjoint(views)
        # The kernels hold bare addresses. The aliases keep that memory from being reused, so a
        # tensor that is given other memory shows by its address.
        self._names = [name for name, _ in views]
        self._views = [tensor for _, tensor in views]
        self._aliases = [tensor.detach() for tensor in self._views]
        self._addresses = self._addresses_now()
        size = sum(tensor.nbytes for tensor in base.values())
        self._devices = [
            open_device(device, by_device[device], coordinates.chunk_bits, size, self.is_resident)
            for device in sorted(by_device, key=str) or [torch.device("cpu")]
        ]
        only = self._devices[0]
        self._gpu = only if gpu and isinstance(only, GpuDevice) else None
        self._unmirrored = self._gpu.writer_of(unmirrored) if self._gpu else None

    @property
    def is_resident(self) -> bool:
        return self._resident is not None

    def settle(self) -> None:
        """Wait until the base in host memory has every update. Call this before using it."""
        if self._resident:
            self._resident.settle()

    def reload(self) -> None:
        """Take over a change that was made to the base in host memory."""
        if self._resident:
            self._resident.reload()
        self._forget_stash()

    def resident_sums(self) -> list[int] | None:
        """Return the sums of the tensors' checksums, if the GPU has the base to take them from."""
        return self._gpu.checksums(self._tensors) if self._gpu and self._resident else None

    def write(self, member: Member | None) -> None:
        """Write every live element: the member's, or for None the base's."""
        self._forget_stash()
        self._write(native_writes(self._coordinates, member))

    def switch(self, held: Member | None, member: Member) -> None:
        """Write `member` over `held`, which is None for the base, touching only what differs."""
        if self._gpu and self._stash and member.rank is None and (held or member).rank is None:
            self._check_addresses()
            self._stash.switch(self._gpu, held, member)
        else:
            self._write(native_switch(self._coordinates, held, member))

    def update(self, update: Update) -> float:
        """Add the update to the base, and write that. Returns the share that rounding kept."""
        work = native_update(self._coordinates, update)
        self._check_addresses()
        self.settle()
        self._forget_stash()
        # A GPU, if there is one, sorts last.
        share = self._devices[-1].update(self._tensors, work)
        if self._resident:
            self._resident.start_copying_back()
        (restore,) = native_writes(self._coordinates, None)
        if self._gpu and update.rank is None and update.directions:
            self._gpu.write(restore, self._unmirrored)  # The update's kernel wrote the others.
        else:
            self._write([restore])
        return float(min(share.kept / share.wanted, 1.0)) if share.wanted > 0 else 1.0

    def _forget_stash(self) -> None:
        if self._stash:
            self._stash.forget()

    def _write(self, writes: list[Any]) -> None:
        self._check_addresses()
        for device in self._devices:
            for work in writes:
                device.write(work)

    def _native_tensor(self, name: str, mirror: Placement | None) -> Any:
        check_base(name, tensor := self._base[name])
        if not tensor.is_contiguous():
            raise UserError(f"the base of {name} is not contiguous: call contiguous() on it")
        is_matrix = tensor.dim() == 2 and name not in self._dense_only
        if is_matrix:
            check_matrix(name, *tensor.shape)
        return native().Tensor(
            (self._resident.copies[name] if self._resident else tensor).data_ptr(),
            tensor.numel(),
            native_dtype(tensor.dtype),
            tensor_key(name),
            self._coordinates.first_chunks[name],
            tensor.shape[1] if is_matrix else 0,
            mirror.live.data_ptr() if mirror else 0,
        )

    def _addresses_now(self) -> list[int]:
        return list(map(torch.Tensor.data_ptr, self._views))

    def _check_addresses(self) -> None:
        addresses = self._addresses_now()
        if addresses == self._addresses:
            return
        pairs = zip(self._names, addresses, self._addresses, strict=True)
        name = next(name for name, now, before in pairs if now != before)
        raise UserError(
            f"{name} has moved in memory, as after model.to(...): make the Weights after the move"
        )


class StagedPlan:
    """Does a `Plan`'s work with the CPU's kernels, which write one slab at a time to a buffer."""

    is_resident = False

    def __init__(
        self,
        coordinates: Coordinates,
        base: Mapping[str, torch.Tensor],
        placements: Sequence[Placement],
        dense_only: Container[str] = (),
    ) -> None:
        check_disjoint((each.name, each.live) for each in placements)
        self._base = Plan(coordinates, base, (), dense_only)
        self._slabs: list[tuple[Plan, torch.Tensor, torch.Tensor]] = []
        buffer = torch.empty(BUFFER_BYTES, dtype=torch.uint8, device="cpu")
        for each in placements:
            if each.name not in base:
                raise UserError(f"{each.name} is placed but not in the base: add it")
            for slab in _slabs(replace(each, live=each.live.detach())):
                staged = buffer[: slab.live.nbytes].view(slab.live.dtype).view(slab.live.shape)
                source = {each.name: base[each.name]}
                plan = Plan(coordinates, source, [replace(slab, live=staged)], dense_only)
                self._slabs.append((plan, staged, slab.live))

    def write(self, member: Member | None) -> None:
        with torch.inference_mode():
            for plan, staged, live in self._slabs:
                plan.write(member)
                live.copy_(staged)

    def switch(self, held: Member | None, member: Member) -> None:
        """Write every element of `member`, since the buffer does not keep `held`."""
        self.write(member)

    def update(self, update: Update) -> float:
        kept = self._base.update(update)
        self.write(None)
        return kept

    def reload(self) -> None:
        """Do nothing, since the slabs are made from the host's base itself."""

    def settle(self) -> None:
        """Do nothing, since an update is made in the host's base itself."""

    def resident_sums(self) -> None:
        return None


def _slabs(view: Placement) -> Iterator[Placement]:
    """Cut the view into parts that fit the buffer, across its longest step in the checkpoint."""
    live = view.live
    if live.nbytes <= BUFFER_BYTES:
        yield from [view] if live.numel() else []
        return
    axes = (axis for axis in range(live.dim()) if live.shape[axis] > 1)
    axis = max(axes, key=view.strides.__getitem__)
    size = math.ceil(live.shape[axis] / math.ceil(live.nbytes / BUFFER_BYTES))
    for number, part in enumerate(live.split(size, axis)):
        offset = view.offset + number * size * view.strides[axis]
        yield from _slabs(replace(view, live=part, offset=offset))
