"""One base in host memory for all the ranks of a replica."""

import mmap
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import Any

import torch

from copes.errors import CopesError, first_line
from copes.utils.files import memory_file
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import Layout
from copes.weights.tensor_file import byte_size
from copes.weights.trained import read_base

_ALIGNMENT = 256


class Ranks:
    """The processes of one replica. Each makes the same calls in the same order.

    `gather` takes a value from each rank, waits for them all, and returns the values by rank.
    """

    def __init__(self, rank: int, gather: Callable[[Any], list[Any]]) -> None:
        self.rank, self.gather = rank, gather

    def first_does(self, work: Callable[[], Any]) -> Any:
        """Run `work` on the first rank alone, and give every rank its result or its error."""
        result, failure = None, None
        try:
            result = work() if self.rank == 0 else None
        except Exception as error:  # The other ranks would otherwise wait for ever.
            is_ours = isinstance(error, CopesError)
            failure = error if is_ours else CopesError(f"rank 0 failed: {first_line(error)}")
        result, failure = self.gather((result, failure))[0]
        if failure:
            raise failure
        return result


class SharedBase(Mapping[str, torch.Tensor]):
    """The trained tensors, as views of `memory`, which several processes map."""

    def __init__(self, descriptor: int, layout: Layout) -> None:
        self.memory = torch.frombuffer(mmap.mmap(descriptor, _size(layout)), dtype=torch.uint8)
        parts = self.memory.split([_padded(byte_size(spec)) for spec in layout])
        self._tensors: dict[str, torch.Tensor] = {
            spec.name: part[: byte_size(spec)].view(getattr(torch, spec.dtype)).view(spec.shape)
            for spec, part in zip(layout, parts, strict=True)
        }

    def __getitem__(self, name: str) -> torch.Tensor:
        return self._tensors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tensors)

    def __len__(self) -> int:
        return len(self._tensors)


def share_base(checkpoint: Checkpoint, layout: Layout, ranks: Ranks) -> SharedBase | None:
    """Read the base once for all ranks. Returns None if one cannot reach the first's memory."""
    base = None
    with ExitStack() as opened:

        def create() -> tuple[str, tuple[int, int]]:
            # Not a file in /dev/shm, which is small in a container and outlives a killed process.
            descriptor = memory_file("copes-base")
            opened.callback(os.close, descriptor)
            os.ftruncate(descriptor, _size(layout))
            return f"/proc/{os.getpid()}/fd/{descriptor}", _identity(descriptor)

        path, identity = ranks.first_does(create)
        with suppress(OSError):
            # On another machine, the same path may name another file.
            if _identity(path) == identity:
                with open(path, "r+b") as file:
                    base = SharedBase(file.fileno(), layout)
        if not all(ranks.gather(base is not None)):
            return None

    def fill() -> None:
        assert base is not None
        for spec in layout:
            base[spec.name].copy_(read_base(checkpoint, (spec,))[spec.name])

    ranks.first_does(fill)
    return base


def _identity(file: int | str) -> tuple[int, int]:
    status = os.stat(file)
    return status.st_ino, status.st_ctime_ns


def _padded(size: int) -> int:
    return size + -size % _ALIGNMENT


def _size(layout: Layout) -> int:
    return sum(_padded(byte_size(spec)) for spec in layout)
