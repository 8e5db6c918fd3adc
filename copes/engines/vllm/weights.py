"""One rank's weights: whether they can be written in place, and writing or reloading them."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from copes.engines.protocol import EngineSpec
from copes.engines.vllm.arguments import RESIDENT_KEY, STASH_KEY, wants_reload
from copes.errors import UserError
from copes.kernels.placement import Placement
from copes.strategy import Member, Update
from copes.weights import Weights
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import Layout
from copes.weights.lora import LayerPlacement
from copes.weights.shared_base import Ranks, share_base
from copes.weights.tensor_file import PackedTensor, read_safetensors
from copes.weights.tracing import (
    Parts,
    Trace,
    elements_held,
    source_view,
    storage_of,
    tensors_in,
    unreached,
)
from copes.weights.trained import read_base, tied_duplicates

_OVERWRITES = ("copy_", "fill_", "zero_")
# So many weights in a row, half of them distinct, are not found elsewhere by chance.
_RUN = 16


class Derivations(TorchDispatchMode):
    """While active, follows the values of the parameters that `trace` saw being filled."""

    def __init__(self, trace: Trace) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._trace = trace
        self._sources: dict[StorageWeakRef, set[str]] = defaultdict(set)
        self._handed_over: set[str] = set()

    def lasting(self) -> set[str]:
        """Return the checkpoint tensors from which something was computed that still exists."""
        alive = (names for storage, names in self._sources.items() if not storage.expired())
        return self._handed_over.union(*alive)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        operation = func.overloadpacket.__name__
        if func.is_view or operation.endswith("_like") or operation.startswith("new_"):
            return result
        inputs = _dense(args[1:] if operation in _OVERWRITES else args)
        names: set[str] = set()
        for tensor in inputs:
            names |= self._trace.names_in(tensor) | self._sources.get(storage_of(tensor), set())
        if func.namespace != "aten":
            # A back end's own operator may keep a copy where torch does not see it.
            self._handed_over |= names
        elif names:
            for storage in {*map(storage_of, _dense(result))} - {*map(storage_of, inputs)}:
                self._sources[storage] |= names
        return result


@dataclass(frozen=True)
class Loading:
    """What was seen while a model was loaded."""

    trace: Trace
    derivations: Derivations
    failure: str | None
    """The reason why the trace is incomplete, if it is."""
    adapters: dict[str, LayerPlacement]
    """Where each layer holds the trained matrices. It is empty if there are no LoRA slots."""
    reserved: list[torch.Tensor] = field(default_factory=list)
    """GPU memory that vLLM counts among the weights, until the trainer's own tensors take it."""


def copied_names(model: torch.nn.Module, placements: Iterable[Placement]) -> set[str]:
    """Return the checkpoint tensors of which a layer keeps a copy beside its parameters.

    A forward pass cannot be watched as loading is, so a copy is known by its values. One that is
    scaled or reordered is not found.
    """
    placed = defaultdict(list)
    for placement in placements:
        placed[storage_of(placement.live)].append(placement)
    own = {*placed, *map(storage_of, _dense(list(model.parameters())))}
    names = set()
    for layer in model.modules():
        weights = _dense(list(layer.parameters()))
        # Anything larger than its weights is a cache or a workspace.
        most = sum(weight.numel() for weight in weights)
        for kept in _dense(list(vars(layer).values())):
            if kept.is_floating_point() and kept.numel() <= most and storage_of(kept) not in own:
                inside = (each for weight in weights for each in placed[storage_of(weight)])
                names |= {each.name for each in inside if _has_run_of(kept, each.live)}
    return names


def _has_run_of(kept: torch.Tensor, weights: torch.Tensor) -> bool:
    if min(kept.numel(), weights.numel()) < _RUN:
        return False
    run, values = weights.as_strided((_RUN,), (1,)).to(kept), kept.detach().flatten()
    if len(set(run.tolist())) < _RUN // 2:
        return False
    windows = values.unfold(0, _RUN, 1)
    return bool((windows[windows[:, 0] == run[0]] == run).all(dim=1).any())


def _dense(values: Any) -> list[torch.Tensor]:
    return [tensor for tensor in tensors_in(values) if tensor.layout == torch.strided]


@dataclass(frozen=True)
class WeightCoverage:
    """What one rank does with the trained tensors."""

    loaded: frozenset[str]
    """The tensors that vLLM's loader reads at all."""
    held: Parts
    """What lies unchanged in its parameters."""
    obstacle: str | None
    """The reason why writing the weights in place would not be enough, if any."""
    copied: frozenset[str] = frozenset()
    """The tensors that a layer copied as it ran. Neither a write nor a reload reaches a copy."""


def reload_reason(spec: EngineSpec, ranks: Sequence[WeightCoverage]) -> str | None:
    """Return why weights need vLLM's reload, or None if they can be written in place."""
    loaded = {name for rank in ranks for name in rank.loaded}
    if lost := [tensor.name for tensor in spec.layout if tensor.name not in loaded]:
        raise UserError(
            f"vLLM does not load {lost[0]} of {spec.model}, so it cannot be trained "
            f"({len(lost)} such tensors): leave them out with weights.exclude"
        )
    if copied := sorted(name for rank in ranks for name in rank.copied):
        raise UserError(
            f"vLLM computes with a copy of {copied[0]} that it never renews, so it cannot be "
            f"trained ({len(set(copied))} such tensors): leave them out with weights.exclude"
        )
    if obstacle := next((rank.obstacle for rank in ranks if rank.obstacle), None):
        return obstacle
    held: Parts = defaultdict(set)
    for rank in ranks:
        for name, parts in rank.held.items():
            held[name] |= parts
    partial = unreached(spec.layout, held)
    return f"vLLM converts {partial[0]}" if partial else None


class PlacementScan:
    """Where this rank holds the trained tensors, now that vLLM has finished with them."""

    def __init__(self, worker: Any, layout: Layout, loading: Loading) -> None:
        self.checkpoint = Checkpoint.open(worker.model_config.model)
        self.layout = layout
        self._model = model = worker.get_model()
        self._loading = loading
        self._forced = wants_reload(worker.vllm_config.additional_config)
        self._trained = {spec.name for spec in layout}
        self._duplicates = tied_duplicates(self.checkpoint)
        tensors = itertools.chain(model.parameters(), model.buffers())
        self._traced = self._loading.trace.placements(tensors)
        self.placements = [each for each in self._traced if each.name in self._trained]

    def coverage(self) -> WeightCoverage:
        loaded = self._trained if self._loading.failure else self._loading.trace.read
        # A reload renews what was derived while loading.
        copied = copied_names(self._model, self.placements) - self._loading.derivations.lasting()
        held = elements_held(self.placements)
        return WeightCoverage(frozenset(loaded), held, self._obstacle(), frozenset(copied))

    def _obstacle(self) -> str | None:
        if self._forced:
            return "as asked"
        if self._loading.failure:
            return f"its loader cannot be traced: {self._loading.failure}"
        if derived := self._loading.derivations.lasting() & self._trained:
            return f"vLLM repacks {min(derived)}"
        places = {each.live.data_ptr() for each in self.placements}
        for each in self._traced:
            if (
                self._duplicates.get(each.name) in self._trained
                and each.live.data_ptr() not in places
            ):
                return f"vLLM does not tie {each.name}"
        return next((f"vLLM converts {name}" for name in self._altered()), None)

    def _altered(self) -> Iterator[str]:
        by_name: dict[str, list[Placement]] = defaultdict(list)
        for placement in self.placements:
            by_name[placement.name].append(placement)
        for name, placements in by_name.items():
            stored = self.checkpoint.read(name)
            for each in placements:
                if not torch.equal(each.live.cpu(), source_view(each, stored).to(each.live.dtype)):
                    yield name


class RankWeights:
    def __init__(self, worker: Any, scan: PlacementScan, in_place: bool) -> None:
        self._worker = worker
        self._device: torch.device = worker.device
        self._checkpoint = scan.checkpoint
        self._duplicates = tied_duplicates(scan.checkpoint)
        self._in_place = in_place
        base = self._read_base(scan.layout)
        additional = worker.vllm_config.additional_config
        kept = bool(additional.get(RESIDENT_KEY)), additional.get(STASH_KEY, 0)
        self._weights = Weights.placed(base, scan.placements if in_place else [], *kept)
        self.is_resident = self._weights.is_resident

    def perturb(self, member: Member) -> None:
        if self._in_place:
            self._weights.perturb(member)
        self._publish(member)

    def restore(self) -> None:
        self._weights.restore()
        self._publish(None)

    def apply(self, update: Update) -> float:
        kept: float = self._change_base(lambda: self._weights.apply(update))
        self._publish(None)
        return kept

    def load_base(self, path: Path) -> None:
        self._change_base(lambda: self._weights.load_base(read_safetensors(path)))
        self._publish(None)

    def checksum(self) -> str:
        return self._weights.checksum()

    def base_tensor(self, name: str) -> PackedTensor | None:
        """Return a tensor of the base from the first rank alone, since every rank has them all."""
        return None if self._worker.rank else PackedTensor.of(self._weights.base[name])

    def reload_checkpoint(self) -> None:
        """Reload the checkpoint's own tensors, whose dtype may be wider than the base's."""
        checkpoint = self._checkpoint
        reload(self._worker, ((name, checkpoint.read(name)) for name in checkpoint.specs))

    def _read_base(self, layout: Layout) -> Mapping[str, torch.Tensor]:
        ranks = replica_ranks()
        shared = share_base(self._checkpoint, layout, ranks) if ranks else None
        self._sharing = ranks if shared else None
        return shared or read_base(self._checkpoint, layout)

    def _change_base(self, change: Callable[[], Any]) -> Any:
        """Change the base. One rank changes a shared one, and the others rewrite their shards."""
        if self._sharing is None:
            return change()
        result = self._sharing.first_does(change)
        if self._sharing.rank:
            self._weights.restore()
        return result

    def _publish(self, member: Member | None) -> None:
        # Our kernels have ended. Waiting for the whole GPU would also wait for the base's copy.
        if not self._in_place:
            reload(self._worker, self._tensors(member))
            finish_writes(self._device)

    def _tensors(self, member: Member | None) -> Iterator[tuple[str, torch.Tensor]]:
        # Frozen tensors too: vLLM rebuilds a fused layer from nothing.
        for name in self._checkpoint.specs:
            source = self._duplicates.get(name, name)
            if source in self._weights.base:
                yield name, self._weights.member_tensor(source, member)
            else:
                yield name, self._checkpoint.read(name)


def replica_ranks() -> Ranks | None:
    """Return the tensor-parallel and pipeline-parallel ranks, or None if there is only one."""
    from vllm.distributed import get_world_group

    world = get_world_group()

    def gather(value: Any) -> list[Any]:
        values = [None] * world.world_size
        torch.distributed.all_gather_object(values, value, world.cpu_group)
        return values

    return Ranks(world.rank_in_group, gather) if world.world_size > 1 else None


def finish_writes(device: torch.device) -> None:
    """Wait for the writes, since vLLM may run its next pass on another stream."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def reload(worker: Any, tensors: Iterator[tuple[str, torch.Tensor]]) -> None:
    if worker.device.type == "cpu":
        # The CPU build packs experts only while it sets up their kernel. Left with its kernel, it
        # would read the reloaded experts as if they were packed.
        for layer in worker.get_model().modules():
            if hasattr(layer, "w13_weight") and hasattr(layer.quant_method, "moe_kernel"):
                layer.quant_method.moe_kernel = None
    worker.reload_weights(weights_iterator=tensors)
