"""Quantised copies of a checkpoint, rounded to nearest and laid out as each format's tools do."""

import json
import shutil
from pathlib import Path

import torch
from safetensors.torch import save_file

from copes.weights.checkpoint import COMPANIONS, Checkpoint
from copes.weights.skeleton import path_in_stack
from copes.weights.trained import takes_low_rank

METHODS = ("w4a16", "w8a8", "fp8", "awq", "gptq")
GROUP = 32
# The columns that AWQ keeps in the eight nibbles of a word.
AWQ_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]


def quantise(model, folder, method, *, restored=False) -> Path:
    """Write `model` in a format of `METHODS`, or with `restored` its rounded weights unpacked."""
    base, folder = Checkpoint.open(model), Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for pattern in COMPANIONS:
        for path in base.folder.glob(pattern):
            shutil.copyfile(path, folder / path.name)
    tensors = stored({name: base.read(name) for name in base.specs}, method, restored=restored)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    settings = {} if restored else {"quantization_config": settings_of(method)}
    (folder / "config.json").write_text(json.dumps(base.config | settings))
    return folder


def stored(tensors, method, group=GROUP, *, restored=False):
    """Return the tensors as the format holds them. They may be on the meta device."""
    found = {}
    for name, weight in tensors.items():
        if not (path_in_stack(name) and takes_low_rank(name, weight.shape)):
            found[name] = weight
            continue
        levels, scales = _rounded(weight, method, group)
        if restored:
            found[name] = (levels * scales).view(weight.shape).to(weight.dtype)
            continue
        parts = _laid_out(levels.view(weight.shape), scales[..., 0].to(weight.dtype), method)
        found |= {name.removesuffix("weight") + key: part.contiguous() for key, part in parts}
    return found


def settings_of(method, group=GROUP):
    if method == "fp8":
        return {"quant_method": "fp8", "activation_scheme": "dynamic"}
    if method in ("awq", "gptq"):
        own = {"zero_point": True, "version": "gemm"}
        own = own if method == "awq" else {"sym": True, "desc_act": False}
        return {"quant_method": method, "bits": 4, "group_size": group, **own}
    whole = {"type": "int", "symmetric": True}
    scheme = {"weights": whole | {"num_bits": 4, "strategy": "group", "group_size": group}}
    if method == "w8a8":
        scheme = {
            "weights": whole | {"num_bits": 8, "strategy": "channel"},
            "input_activations": whole | {"num_bits": 8, "strategy": "token", "dynamic": True},
        }
    return {
        "quant_method": "compressed-tensors",
        "format": "int-quantized" if method == "w8a8" else "pack-quantized",
        "quantization_status": "compressed",
        "config_groups": {"group_0": {"targets": ["Linear"], **scheme}},
        "ignore": ["lm_head"],
    }


def _rounded(weight, method, group):
    """Return the levels as [rows, groups, columns], and each group's scale."""
    shape = {"fp8": (1, 1, -1), "w8a8": (len(weight), 1, -1)}.get(method, (len(weight), -1, group))
    values, top = weight.float().view(shape), {"fp8": 448, "w8a8": 127.5}.get(method, 7.5)
    scales = (values.abs().amax(-1, keepdim=True) / top).clamp(min=1e-6).to(weight.dtype).float()
    if method == "fp8":
        return (values / scales).clamp(-top, top).to(torch.float8_e4m3fn).float(), scales
    return (values / scales).round().clamp(-top - 0.5, top - 0.5), scales


def _laid_out(levels, scales, method):
    if method == "fp8":
        return [("weight", levels.to(torch.float8_e4m3fn)), ("weight_scale", scales[0, 0].float())]
    if method == "w8a8":
        return [("weight", levels.to(torch.int8)), ("weight_scale", scales)]
    nibbles, eights = levels.int() + 8, torch.full_like(scales.T, 8, dtype=torch.int32)
    if method == "w4a16":
        shape = torch.tensor(levels.shape)
        return [
            ("weight_packed", _words(nibbles)),
            ("weight_scale", scales),
            ("weight_shape", shape),
        ]
    if method == "awq":
        packed = _words(nibbles.T, AWQ_ORDER)
        return [("qweight", packed), ("qzeros", _words(eights)), ("scales", scales.T)]
    groups = torch.arange(levels.shape[1], dtype=torch.int32) // (levels.shape[1] // len(eights))
    # GPTQ stores each zero point less one.
    rest = [("qzeros", _words(eights - 1)), ("scales", scales.T), ("g_idx", groups)]
    return [("qweight", _words(nibbles).T), *rest]


def _words(nibbles, order=range(8)):
    """Pack each eight values of a row into one int32, the first into its lowest bits."""
    parts = nibbles.reshape(len(nibbles), -1, 8)
    if nibbles.is_meta:
        return parts[..., 0]
    return sum(parts[..., column] << 4 * place for place, column in enumerate(order))
