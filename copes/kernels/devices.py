"""Runs the extension's work on the CPU or on a GPU, and finds the host memory that each needs."""

import functools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

import torch

from copes.errors import CopesError
from copes.kernels.extension import check_build, cpu_path, native
from copes.utils.hardware import Gpu

# An update's factors and tables. More would not make its tiles larger than a model's matrices.
MAX_WORKSPACE_BYTES = 96 << 20
MIN_WORKSPACE_BYTES = 256 << 10


class PinningError(CopesError):
    """The host refuses to pin more memory, as WSL2 does well before it runs out."""


class Device(Protocol):
    """Both calls return when the work is done."""

    def write(self, work: Any) -> None: ...
    def update(self, tensors: list[Any], work: Any) -> Any: ...


def open_device(
    device: torch.device, segments: list[Any], chunk_bits: int, base_bytes: int, is_resident: bool
) -> Device:
    """Prepare the kernels for a device. With `is_resident`, the base is in the GPU's memory."""
    if not _is_gpu(device):
        return _Cpu(segments)
    return GpuDevice(device, segments, chunk_bits, workspace_bytes(base_bytes), is_resident)


def workspace_bytes(base_bytes: int) -> int:
    """Return how much GPU memory is set aside for the updates of a base of this size."""
    return min(max(base_bytes, MIN_WORKSPACE_BYTES), MAX_WORKSPACE_BYTES)


def gpus(devices: Iterable[torch.device]) -> list[torch.device]:
    return sorted(filter(_is_gpu, set(devices)), key=str)


def host_copy(tensor: torch.Tensor, gpu: torch.device | None) -> torch.Tensor:
    """Return a contiguous copy in host memory, pinned for all GPUs if `gpu` is given."""
    if gpu is None or tensor.numel() == 0:
        copy = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu")
    else:
        # torch's own pinned allocator rounds sizes up to a power of two.
        with _queue(gpu, PinningError):
            memory = native().PinnedMemory(gpu.index, tensor.nbytes)
        copy = torch.frombuffer(memory, dtype=tensor.dtype).view(tensor.shape)
    return copy.copy_(tensor.detach())


def adopt_as_base(tensor: torch.Tensor, gpu: torch.device | None) -> torch.Tensor:
    """Make a CPU tensor part of the base, without keeping two copies of it."""
    if gpu is None:
        return tensor.detach().contiguous()
    pinned = host_copy(tensor, gpu)
    # Frees the pageable memory, though the caller still has the tensor.
    with torch.inference_mode():
        tensor.set_(pinned)  # type: ignore[call-overload]
    return pinned


def unpin(tensor: torch.Tensor) -> torch.Tensor:
    """Undo `adopt_as_base`, which frees the pinned memory for others."""
    with torch.inference_mode():
        tensor.set_(host_copy(tensor, None))  # type: ignore[call-overload]
    return tensor.detach()


def pin_in_place(memory: torch.Tensor, gpu: torch.device) -> object:
    """Let all GPUs read contiguous host memory, for as long as the result is kept."""
    with _queue(gpu, PinningError):
        return memory, native().PinnedRange(gpu.index, memory.data_ptr(), memory.nbytes)


def _is_gpu(device: torch.device) -> bool:
    return device.type == "cuda"


class _Cpu:
    def __init__(self, segments: list[Any]) -> None:
        cpu_path()  # A wrong COPES_ISA is reported before the first member.
        self._writer = native().CpuWriter(segments)

    def write(self, work: Any) -> None:
        self._writer.write(work, cpu_path(), torch.get_num_threads())

    def update(self, tensors: list[Any], work: Any) -> Any:
        return native().cpu_update(tensors, work, cpu_path(), torch.get_num_threads())


class GpuDevice:
    def __init__(
        self,
        device: torch.device,
        segments: list[Any],
        chunk_bits: int,
        workspace: int,
        is_resident: bool,
    ) -> None:
        self._device, self._chunk_bits = device, chunk_bits
        self._memory = native().BaseMemory.resident if is_resident else native().BaseMemory.pinned
        self._writer = self.writer_of(segments)
        # Taken now, since an engine may have filled the GPU by the first update.
        self._workspace = torch.empty(workspace, dtype=torch.uint8, device=device)

    def writer_of(self, segments: list[Any]) -> Any:
        with _queue(self._device) as queue:
            return native().CudaWriter(segments, self._chunk_bits, self._memory, queue)

    def write(self, work: Any, writer: Any = None) -> None:
        """Write all the device's segments, or those of another `writer`."""
        with _queue(self._device) as queue:
            (writer or self._writer).write(work, queue)

    def fill(self, stash: Any, partition: Any) -> None:
        with _queue(self._device) as queue:
            self._writer.fill(stash, partition, queue)

    def write_from(self, stash: Any, work: Any) -> None:
        with _queue(self._device) as queue:
            self._writer.write(work, queue, stash)

    def update(self, tensors: list[Any], work: Any) -> Any:
        with _queue(self._device) as queue:
            workspace = self._workspace.data_ptr(), self._workspace.nbytes
            return native().cuda_update(tensors, work, self._memory, *workspace, queue)

    def checksums(self, tensors: list[Any]) -> list[int]:
        """Return the sum of each resident tensor's checksum."""
        with _queue(self._device) as queue:
            workspace = self._workspace.data_ptr(), self._workspace.nbytes
            return list(native().cuda_checksums(tensors, *workspace, queue))


@contextmanager
def _queue(device: torch.device, failure: type[CopesError] = CopesError) -> Iterator[Any]:
    """Yield torch's current stream on the device, and raise CUDA's errors as `failure`."""
    if device.type == "cuda":
        _check_build_once(device)
    try:
        with torch.cuda.device(device):
            yield native().CudaQueue(device.index, torch.cuda.current_stream(device).cuda_stream)
    except native().CudaError as error:
        raise failure(f"CUDA failed on {device}: {error}") from error


@functools.cache
def _check_build_once(device: torch.device) -> None:
    card = torch.cuda.get_device_properties(device)
    check_build(Gpu(card.name, (card.major, card.minor), None))
