"""Tensors that are computed from the weights once, and would go stale after a write in place."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from copes.kernels.segments import Placement
from copes.weights.tracing import Trace, storage_of, tensors_in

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
        """The checkpoint tensors from which something was computed that still exists."""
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
