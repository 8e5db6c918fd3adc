"""Safetensors files, read and written one tensor at a time.

The safetensors library checks each file. It does not move the data, since it writes a file from
a dictionary of all its tensors and reads through a mapping that stays resident.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from safetensors import SafetensorError, safe_open

from copes.errors import UserError, first_line
from copes.utils.files import replacing
from copes.weights.layout import TensorSpec

if TYPE_CHECKING:
    import torch

# torch's name for each of the format's dtypes, and its size in bytes.
_DTYPES = {
    "F64": ("float64", 8),
    "F32": ("float32", 4),
    "F16": ("float16", 2),
    "BF16": ("bfloat16", 2),
    "F8_E4M3": ("float8_e4m3fn", 1),
    "F8_E5M2": ("float8_e5m2", 1),
    "F8_E8M0": ("float8_e8m0fnu", 1),
    "I64": ("int64", 8),
    "I32": ("int32", 4),
    "I16": ("int16", 2),
    "I8": ("int8", 1),
    "U64": ("uint64", 8),
    "U32": ("uint32", 4),
    "U16": ("uint16", 2),
    "U8": ("uint8", 1),
    "BOOL": ("bool", 1),
}
_CODES = {name: code for code, (name, _) in _DTYPES.items()}
WIDTHS = dict(_DTYPES.values())
_BLOCK_BYTES = 1 << 22


def byte_size(spec: TensorSpec) -> int:
    return spec.size * WIDTHS[spec.dtype]


@dataclass(frozen=True)
class StoredTensor:
    spec: TensorSpec
    path: Path
    start: int
    """The offset of the tensor's bytes in the file."""

    def read(self) -> torch.Tensor:
        import torch

        tensor = torch.empty(self.spec.shape, dtype=getattr(torch, self.spec.dtype))
        with self.path.open("rb") as file:
            file.seek(self.start)
            if file.readinto(_bytes_of(tensor)) != byte_size(self.spec):
                raise self._cut_short()
        return tensor

    def blocks(self) -> Iterator[bytes]:
        left = byte_size(self.spec)
        with self.path.open("rb") as file:
            file.seek(self.start)
            while left:
                block = file.read(min(left, _BLOCK_BYTES))
                if not block:
                    raise self._cut_short()
                left -= len(block)
                yield block

    def _cut_short(self) -> UserError:
        return UserError(f"{self.path} was cut short while in use: put the whole file back")


@dataclass(frozen=True)
class PackedTensor:
    """A tensor on its way to another process. torch's own pickling would share a file instead."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    data: np.ndarray

    @classmethod
    def of(cls, tensor: torch.Tensor) -> PackedTensor:
        return cls(tuple(tensor.shape), tensor.dtype, np.asarray(_bytes_of(tensor.contiguous())))

    def unpack(self) -> torch.Tensor:
        import torch

        return torch.tensor(self.data).view(self.dtype).view(self.shape)


def stored_tensors(path: Path) -> dict[str, StoredTensor]:
    """Return a file's tensors by name, reading only its header."""
    try:
        with path.open("rb") as file, safe_open(path, framework="numpy"):
            length = int.from_bytes(file.read(8), "little")
            header = json.loads(file.read(length))
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror or first_line(error)}") from error
    except SafetensorError as error:
        raise UserError(
            f"{path} is not a whole safetensors file ({first_line(error)}): fetch it again"
        ) from error
    header.pop("__metadata__", None)
    stored = {}
    for name, entry in sorted(header.items()):
        if entry["dtype"] not in _DTYPES:
            raise UserError(
                f"{path} holds {name} as {entry['dtype']}, which CoPES cannot read: "
                "use a checkpoint that is quantised in another way"
            )
        spec = TensorSpec(name, tuple(entry["shape"]), _DTYPES[entry["dtype"]][0])
        stored[name] = StoredTensor(spec, path, 8 + length + entry["data_offsets"][0])
    return stored


def read_safetensors(path: Path) -> Iterator[tuple[str, torch.Tensor]]:
    """Yield each name and tensor of a file, in the order of the names."""
    for name, stored in stored_tensors(path).items():
        yield name, stored.read()


def write_safetensors(
    path: Path, specs: Iterable[TensorSpec], tensor_for: Callable[[str], torch.Tensor]
) -> None:
    """Write a file whole or not at all, holding one tensor at a time."""
    # Widest first, so that every tensor is aligned for readers that map the file.
    ordered = sorted(specs, key=lambda spec: (-WIDTHS[spec.dtype], spec.name))
    with replacing(path) as file:
        file.write(_header(ordered))
        for spec in ordered:
            file.write(_bytes_of(_checked(tensor_for(spec.name), spec)))


def _header(specs: list[TensorSpec]) -> bytes:
    entries: dict[str, object] = {"__metadata__": {"format": "pt"}}
    end = 0
    for spec in specs:
        start, end = end, end + byte_size(spec)
        entries[spec.name] = {
            "dtype": _CODES[spec.dtype],
            "shape": spec.shape,
            "data_offsets": (start, end),
        }
    text = json.dumps(entries, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(8, "little") + text


def _checked(tensor: torch.Tensor, spec: TensorSpec) -> torch.Tensor:
    if tuple(tensor.shape) != spec.shape or str(tensor.dtype) != f"torch.{spec.dtype}":
        raise ValueError(
            f"{spec.name} is {tensor.dtype} {tuple(tensor.shape)}, not {spec.dtype} {spec.shape}"
        )
    return tensor.detach().cpu().contiguous()


def _bytes_of(tensor: torch.Tensor) -> memoryview:
    import torch

    if tensor.numel() == 0:
        return memoryview(bytearray())
    return tensor.view(-1).view(torch.uint8).numpy().data
