"""Tensors that are computed from the weights once, and would go stale after a write in place."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from copes.weights.tracing import Trace, storage_of, tensors_in

_OVERWRITES = ("copy_", "fill_", "zero_")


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


def _dense(values: Any) -> list[torch.Tensor]:
    return [tensor for tensor in tensors_in(values) if tensor.layout == torch.strided]
