"""The base in host memory, and the live tensors that are written from it."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Self

import torch

from copes.errors import UserError
from copes.kernels.check import check_cpu_once, check_gpu_once
from copes.kernels.devices import PinningError, adopt_as_base, gpus, host_copy, pin_in_place, unpin
from copes.kernels.placement import (
    Placement,
    check_base,
    check_disjoint,
    check_tensor,
    identity,
    whole,
)
from copes.kernels.plan import Plan, StagedPlan
from copes.strategy.records import Member, Update
from copes.weights.layout import Layout
from copes.weights.replay import (
    check_fits,
    checksum_from_sum,
    checksum_of,
    combine_checksums,
    coordinates_of,
    spec_of,
)
from copes.weights.shared_base import SharedBase
from copes.weights.trained import takes_low_rank

log = logging.getLogger(__name__)

_Base = dict[str, torch.Tensor]


class Weights:
    """Perturbs and updates a model's tensors in place. One thread may use it at a time.

    Low-rank members change only the matrices of linear layers: not embeddings, the head, norms or
    biases.

    Args:
        tensors: bfloat16, float16 or float32 tensors by name, on the CPU or on GPUs. Their values
            now become the base. A tensor given under several names trains once.
        resident: If the tensors are on one GPU, keep a copy of the base there too. That doubles
            their GPU memory, and members are then written without crossing the bus.
        stash_bytes: Without `resident`, keep only the current subspace's share of the base on the
            GPU, in this much memory. With 1/K of the tensors' size, members in the order of `ask`
            do not cross the bus either, and with less a part of each does.

    Example:
        >>> import copes, torch
        >>> model, strategy = torch.nn.Linear(64, 64), copes.CoPES(population=8)
        >>> weights = copes.Weights(dict(model.named_parameters()))
        >>> members, rewards = strategy.ask(0), []
        >>> for member in members:
        ...     weights.perturb(member)
        ...     rewards.append(model.weight.sum().item())
        >>> kept = weights.apply(strategy.tell(members, rewards))
    """

    _pinned: object

    def __init__(
        self, tensors: Mapping[str, torch.Tensor], resident: bool = False, stash_bytes: int = 0
    ) -> None:
        live = _without_tied_duplicates(tensors)
        check_disjoint(live.items())
        base, is_staged = _host_base(
            live.values(), lambda gpu: {name: host_copy(each, gpu) for name, each in live.items()}
        )
        dense_only = {name for name in base if not takes_low_rank(name, base[name].shape)}
        placements = [whole(name, tensor) for name, tensor in live.items()]
        self._set_up(base, placements, dense_only, is_staged, resident, stash_bytes)
        self._record_held(None)

    @classmethod
    def placed(
        cls,
        base: Mapping[str, torch.Tensor],
        placements: Sequence[Placement],
        resident: bool = False,
        stash_bytes: int = 0,
    ) -> Self:
        """Make the weights of an engine that fuses, shards or transposes the checkpoint's tensors.

        `base` holds the whole tensors on the CPU. They are taken over, not copied. The placements
        are first written by `restore`, `perturb`, `apply` or `load_base`. Low-rank members change
        every 2-D tensor of `base`.
        """
        for name, tensor in base.items():
            check_base(name, tensor)
        for placement in placements:
            check_tensor(placement.name, placement.live)
        # An engine may load a tied tensor into the same place twice.
        distinct = {(p.name, p.offset, *p.strides, *identity(p.live)): p for p in placements}
        weights = cls.__new__(cls)
        moved: set[str] = set()

        def take(gpu: torch.device | None) -> _Base:
            if isinstance(base, SharedBase):
                assert not resident, "another rank's update would not reach this one's copy"
                weights._pinned = pin_in_place(base.memory, gpu) if gpu else None
                return dict(base)
            taken = {}
            for name, tensor in base.items():
                taken[name] = unpin(tensor) if name in moved else adopt_as_base(tensor, gpu)
                moved.add(name)
            return taken

        taken, is_staged = _host_base((placement.live for placement in placements), take)
        dense_only = {name for name, tensor in taken.items() if tensor.dim() != 2}
        weights._set_up(
            taken, list(distinct.values()), dense_only, is_staged, resident, stash_bytes
        )
        return weights

    def _set_up(
        self,
        base: dict[str, torch.Tensor],
        placements: Sequence[Placement],
        dense_only: set[str],
        is_staged: bool,
        resident: bool,
        stash_bytes: int,
    ) -> None:
        if not any(tensor.numel() for tensor in base.values()):
            raise UserError("there are no weights to train: pass dict(model.named_parameters())")
        self._base = dict(sorted(base.items()))
        self._layout = tuple(spec_of(name, tensor) for name, tensor in self._base.items())
        self._coordinates = coordinates_of(self._layout)
        self._dense_only = dense_only
        parts = self._coordinates, self._base, placements, dense_only
        # A resident base needs no pinned memory.
        is_staged &= not (resident and len({each.live.device for each in placements}) == 1)
        self._plan = StagedPlan(*parts) if is_staged else Plan(*parts, resident, stash_bytes)
        self._versioned = [p.live for p in placements if not p.live.is_inference()]
        # The live tensors hold `_held` for as long as torch's version counters stay at `_versions`.
        self._held: Member | None = None
        self._versions: list[int] | None = None

    @property
    def layout(self) -> Layout:
        """The trained tensors, sorted by name."""
        return self._layout

    @property
    def base(self) -> Mapping[str, torch.Tensor]:
        """The base itself, not a copy. Change it through `apply` and `load_base` only.

        A resident base is copied here in the background, so take this anew after `apply`.
        """
        self._plan.settle()
        return MappingProxyType(self._base)

    @property
    def is_resident(self) -> bool:
        """Whether the GPU holds a copy of the base."""
        return self._plan.is_resident

    def perturb(self, member: Member) -> None:
        """Make the live tensors the member's, whichever member they held before."""
        _expect(member, Member, "one of the members that ask gave")
        self._check_rank(member)
        self._write(member)

    def restore(self) -> None:
        """Make the live tensors the base, bit for bit."""
        self._write(None)

    def apply(self, update: Update) -> float:
        """Add the update to the base and restore it. Returns the share that rounding kept."""
        _expect(update, Update, "the update that tell gave")
        self._check_rank(update)
        self._versions = None
        kept = self._plan.update(update)
        self._record_written(None)
        return kept

    def load_base(self, pairs: Iterable[tuple[str, torch.Tensor]]) -> None:
        """Replace the whole base, one CPU tensor at a time, and restore it.

        After an error the base is part old and part new, until a later call succeeds.
        """
        specs = {spec.name: spec for spec in self._layout}
        missing = set(specs)
        self._versions = None
        self._plan.settle()
        try:
            for name, tensor in pairs:
                check_fits(specs.get(name), name, tensor)
                with torch.inference_mode():
                    self._base[name].copy_(tensor)
                missing.discard(name)
        finally:
            self._plan.reload()
        if missing:
            raise UserError(f"the new base lacks {min(missing)}: give every trained tensor")
        self.restore()

    def member_tensor(self, name: str, member: Member | None) -> torch.Tensor:
        """Return a new CPU tensor with the member's values of `name`, or for None the base's."""
        if member is not None:
            _expect(member, Member, "one of the members that ask gave")
        if name not in self._base:
            raise UserError(f"{name} is not among the trained tensors: take a name from layout")
        tensor = torch.empty_like(self._base[name])
        base = {name: self.base[name]}
        Plan(self._coordinates, base, [whole(name, tensor)], self._dense_only).write(member)
        return tensor

    def checksum(self) -> str:
        """Return the base's checksum, which is the same however tensors are fused or sharded."""
        if (sums := self._plan.resident_sums()) is None:
            return checksum_of(self._base.items())
        pairs = zip(self._base.items(), sums, strict=True)
        return combine_checksums(checksum_from_sum(*named, total) for named, total in pairs)

    def _check_rank(self, record: Member | Update) -> None:
        if record.rank is None:
            return
        if len(self._dense_only) == len(self._base):
            raise UserError(
                "low-rank members change only the matrices of linear layers, and these weights "
                "have none: leave rank unset"
            )
        check_cpu_once()

    def _write(self, member: Member | None) -> None:
        is_known = self._versions == self._versions_now()
        self._versions = None  # It stays so if the write is interrupted.
        if is_known and member is not None:
            self._plan.switch(self._held, member)
        else:
            self._plan.write(member)
        self._record_written(member)

    def _record_written(self, member: Member | None) -> None:
        torch.autograd.graph.increment_version(self._versioned)
        self._record_held(member)

    def _record_held(self, member: Member | None) -> None:
        self._held, self._versions = member, self._versions_now()

    def _versions_now(self) -> list[int]:
        return [tensor._version for tensor in self._versioned]


def _without_tied_duplicates(tensors: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Return each tensor under one name, which does not depend on the mapping's order."""
    if not isinstance(tensors, Mapping) or not all(isinstance(name, str) for name in tensors):
        raise UserError("Weights needs tensors by name: pass dict(model.named_parameters())")
    names: dict[object, str] = {}
    # A checkpoint stores a tied output head under its embedding's name.
    for name in sorted(tensors, key=lambda name: ("lm_head" in name, name)):
        check_tensor(name, tensors[name])
        names.setdefault(identity(tensors[name]) if tensors[name].numel() else name, name)
    return {name: tensors[name] for name in names.values()}


def _host_base(
    live: Iterable[torch.Tensor], make: Callable[[torch.device | None], _Base]
) -> tuple[_Base, bool]:
    """Make the base, pinned if a live tensor is on a GPU, and say whether pinning failed."""
    found = gpus(tensor.device for tensor in live)
    if not found:
        return make(None), False
    try:
        for gpu in found:
            check_gpu_once(gpu)
        return make(found[0]), False
    except PinningError as error:
        log.warning(
            "cannot pin the base (%s), so the CPU makes each member and copies it to the GPU, "
            "which is slower: allow more pinned memory (in WSL2, raise memory in .wslconfig), "
            "or train fewer tensors",
            str(error),
        )
    return make(None), True


def _expect(value: object, kind: type, fix: str) -> None:
    if not isinstance(value, kind):
        raise UserError(f"expected a copes.{kind.__name__}, not {type(value).__name__}: pass {fix}")
