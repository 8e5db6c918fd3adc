"""A quantised copy of the proof's model, rounded to nearest and in compressed-tensors' layout."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

from copes.weights.checkpoint import COMPANIONS, CONFIG, Checkpoint
from copes.weights.skeleton import path_in_stack
from copes.weights.trained import takes_low_rank

GROUP = 32
SCHEMES = ("w4a16", "w8a8")


def write_quantised(base: Checkpoint, folder: Path, scheme: str) -> tuple[Path, Path]:
    """Return two folders in `folder`: the packed model, and a plain one of its rounded weights."""
    packed, plain = {}, {}
    for name in base.specs:
        packed[name] = plain[name] = weight = base.read(name)
        if is_quantised(name, weight):
            levels, scales = rounded(weight, scheme)
            plain[name] = (levels * scales).view(weight.shape).to(weight.dtype)
            del packed[name]
            parts = laid_out(levels.view(weight.shape), scales[..., 0].to(weight.dtype), scheme)
            packed |= {name.removesuffix("weight") + key: part.contiguous() for key, part in parts}
    return (
        write_copy(base, folder / "packed", packed, {"quantization_config": settings_of(scheme)}),
        write_copy(base, folder / "plain", plain, {}),
    )


def write_copy(
    base: Checkpoint, folder: Path, tensors: dict[str, torch.Tensor], settings: Mapping[str, Any]
) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for pattern in COMPANIONS:
        for path in base.folder.glob(pattern):
            shutil.copyfile(path, folder / path.name)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    (folder / CONFIG).write_text(json.dumps({**base.config, **settings}))
    return folder


def is_quantised(name: str, weight: torch.Tensor) -> bool:
    return bool(path_in_stack(name)) and takes_low_rank(name, weight.shape)


def settings_of(scheme: str, group: int = GROUP) -> dict[str, Any]:
    whole = {"type": "int", "symmetric": True}
    kinds = {"weights": whole | {"num_bits": 4, "strategy": "group", "group_size": group}}
    if scheme == "w8a8":
        kinds = {
            "weights": whole | {"num_bits": 8, "strategy": "channel"},
            "input_activations": whole | {"num_bits": 8, "strategy": "token", "dynamic": True},
        }
    return {
        "quant_method": "compressed-tensors",
        "format": "int-quantized" if scheme == "w8a8" else "pack-quantized",
        "quantization_status": "compressed",
        "config_groups": {"group_0": {"targets": ["Linear"], **kinds}},
        "ignore": ["lm_head"],
    }


def rounded(
    weight: torch.Tensor, scheme: str, group: int = GROUP
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the levels as [rows, groups, columns], and each group's scale."""
    columns, top = (weight.shape[1], 127.5) if scheme == "w8a8" else (group, 7.5)
    values = weight.float().view(len(weight), -1, columns)
    scales = (values.abs().amax(-1, keepdim=True) / top).clamp(min=1e-6).to(weight.dtype).float()
    return (values / scales).round().clamp(-top - 0.5, top - 0.5), scales


def laid_out(
    levels: torch.Tensor, scales: torch.Tensor, scheme: str
) -> list[tuple[str, torch.Tensor]]:
    if scheme == "w8a8":
        return [("weight", levels.to(torch.int8)), ("weight_scale", scales)]
    packed, shape = words(levels.int() + 8), torch.tensor(levels.shape)
    return [("weight_packed", packed), ("weight_scale", scales), ("weight_shape", shape)]


def words(nibbles: torch.Tensor) -> torch.Tensor:
    """Pack each eight values of a row into one int32, the first into its lowest bits."""
    shifts = 4 * torch.arange(8, dtype=torch.int32, device=nibbles.device)
    return (nibbles.reshape(len(nibbles), -1, 8) << shifts).sum(-1, dtype=torch.int32)
