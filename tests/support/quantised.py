"""Quantised copies of a checkpoint, rounded to nearest and laid out as each format's tools do."""

from pathlib import Path

import torch

from copes.proof import quantise as ours
from copes.proof.quantise import GROUP, words
from copes.weights.checkpoint import Checkpoint

METHODS = (*ours.SCHEMES, "fp8", "awq", "gptq")
# The columns that AWQ keeps in the eight nibbles of a word.
AWQ_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]


def quantise(model, folder, method, *, restored=False) -> Path:
    """Write `model` in a format of `METHODS`, or with `restored` its rounded weights unpacked."""
    base = Checkpoint.open(model)
    tensors = stored({name: base.read(name) for name in base.specs}, method, restored=restored)
    settings = {} if restored else {"quantization_config": settings_of(method)}
    return ours.write_copy(base, Path(folder), tensors, settings)


def stored(tensors, method, group=GROUP, *, restored=False):
    """Return the tensors as the format holds them. They may be on the meta device."""
    found = {}
    for name, weight in tensors.items():
        if not ours.is_quantised(name, weight):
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
    return ours.settings_of(method, group)


def _rounded(weight, method, group):
    """Return the levels as [rows, groups, columns], and each group's scale."""
    if method != "fp8":
        return ours.rounded(weight, method, group)
    values, top = weight.float().view(1, 1, -1), 448
    scales = (values.abs().amax(-1, keepdim=True) / top).clamp(min=1e-6).to(weight.dtype).float()
    return (values / scales).clamp(-top, top).to(torch.float8_e4m3fn).float(), scales


def _laid_out(levels, scales, method):
    if method in ours.SCHEMES:
        return ours.laid_out(levels, scales, method)
    if method == "fp8":
        return [("weight", levels.to(torch.float8_e4m3fn)), ("weight_scale", scales[0, 0].float())]
    nibbles, eights = levels.int() + 8, torch.full_like(scales.T, 8, dtype=torch.int32)
    if method == "awq":
        packed = words(nibbles.T.reshape(levels.shape[1], -1, 8)[..., AWQ_ORDER])
        return [("qweight", packed), ("qzeros", words(eights)), ("scales", scales.T)]
    groups = torch.arange(levels.shape[1], dtype=torch.int32) // (levels.shape[1] // len(eights))
    # GPTQ stores each zero point less one.
    rest = [("qzeros", words(eights - 1)), ("scales", scales.T), ("g_idx", groups)]
    return [("qweight", words(nibbles).T), *rest]
