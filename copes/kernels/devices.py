"""Runs the extension's work on the CPU or on a GPU."""

from typing import Any, Protocol

import torch

from copes.kernels.extension import cpu_path, native


class Device(Protocol):
    """Both calls return when the work is done."""

    def write(self, work: Any) -> None: ...
    def update(self, tensors: list[Any], work: Any) -> Any: ...


def open_device(device: torch.device, segments: list[Any]) -> Device:
    return _Cpu(segments)


class _Cpu:
    def __init__(self, segments: list[Any]) -> None:
        cpu_path()  # A wrong COPES_ISA is reported before the first member.
        self._writer = native().CpuWriter(segments)

    def write(self, work: Any) -> None:
        self._writer.write(work, cpu_path(), torch.get_num_threads())

    def update(self, tensors: list[Any], work: Any) -> Any:
        return native().cpu_update(tensors, work, cpu_path(), torch.get_num_threads())
