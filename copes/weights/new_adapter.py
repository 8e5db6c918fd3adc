"""The adapter with which a run begins: a fresh one, or the user's own from a PEFT folder."""

import logging
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from copes.errors import UserError, first_line
from copes.strategy.settings import MAX_RANK
from copes.utils.seeds import derive_seed
from copes.weights.adapter import ADAPTER_WEIGHTS, Adapter, factor_name
from copes.weights.checkpoint import ADAPTER_CONFIG, Checkpoint, folder_of, read_object
from copes.weights.skeleton import LinearLayer, adaptable_layers, path_in_stack
from copes.weights.tensor_file import read_safetensors
from copes.weights.trained import is_text, select, upper_layers

_FACTOR = re.compile(r"(?:base_model\.model\.)?(.+)\.lora_([AB])(?:\.default)?\.weight")
# With any of these, PEFT computes something other than `B @ A` beside the unchanged base.
_VARIANTS = ("use_dora", "use_qalora", "alora_invocation_tokens", "layer_replication")
_CHANGES_THE_BASE = re.compile("pissa|olora|corda|loftq|lora_ga")
_MERGE = "merge it with PEFT's merge_and_unload, and set model to the result"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Selection:
    """The patterns of `[weights]`."""

    include: Sequence[str] = ()
    exclude: Sequence[str] = ()

    def among(self, layers: Sequence[LinearLayer], base: Checkpoint) -> set[str]:
        """Return the names of the chosen layers' matrices."""
        able = [layer.weight for layer in layers]
        return select([*sorted({*able, *base.specs})], able, self.include, self.exclude)


def fresh_adapter(
    base: Checkpoint, selection: Selection, lora_rank: int, seed: int, dtype: str
) -> Adapter:
    if not (layers := adaptable_layers(base)):
        raise UserError(f"{base.folder} has no linear layer for an adapter: unset adapter.rank")
    chosen = selection.among(layers, base)
    if not selection.include:
        chosen = upper_layers(chosen, for_adapter=True)
    taken = tuple(layer for layer in layers if layer.weight in chosen)
    seed = derive_seed(seed, "adapter")
    return Adapter(taken, lora_rank, lora_rank, seed, dtype, base.quantisation)


def users_adapter(source: str, base: Checkpoint, selection: Selection, dtype: str) -> Adapter:
    """Read the PEFT adapter in a folder or on the hub, and check that it fits the base."""
    try:
        folder = folder_of(source, "adapter_model.*")
    except UserError as error:
        raise UserError(re.sub("^model", "adapter.init", str(error))) from error
    if not (folder / ADAPTER_CONFIG).is_file():
        raise UserError(
            f"adapter.init {source} has no {ADAPTER_CONFIG}: name a PEFT adapter's folder"
        )
    config = read_object(folder / ADAPTER_CONFIG)
    _check_config(source, config)
    pairs = _pairs(source, _read_tensors(folder), base)
    layers = tuple(pairs)
    _check_same_base(source, config.get("base_model_name_or_path"), base)

    # Modules with a rank or an alpha of their own are brought to one of each, which vLLM needs.
    lora_rank = max(len(down) for down, _ in pairs.values())
    common = _scaling(config, config["lora_alpha"], lora_rank)
    initial = {}
    for layer, (down, up) in pairs.items():
        stated = _for_module(config, "rank_pattern", layer.module, config["r"])
        if len(down) != stated or stated > MAX_RANK:
            raise UserError(
                f"{source} states rank {stated} for {layer.module}, whose factors have rank "
                f"{len(down)}: make them agree in its {ADAPTER_CONFIG}, at {MAX_RANK} or less"
            )
        alpha = _for_module(config, "alpha_pattern", layer.module, config["lora_alpha"])
        down, padding = down * (_scaling(config, alpha, stated) / common), lora_rank - stated
        initial[factor_name(layer.module, "A")] = torch.nn.functional.pad(down, (0, 0, 0, padding))
        initial[factor_name(layer.module, "B")] = torch.nn.functional.pad(up, (0, padding))
    chosen = selection.among(layers, base)
    for layer in layers:
        if layer.weight in chosen and not initial[factor_name(layer.module, "A")].any():
            raise UserError(
                f"the A of {layer.module} in {source} is all zeros, so its B cannot move the "
                f"logits: add {layer.weight} to weights.exclude"
            )
    return Adapter(
        layers,
        lora_rank,
        config["lora_alpha"],
        seed=0,
        dtype=dtype,
        quantisation=base.quantisation,
        use_rslora=bool(config.get("use_rslora")),
        frozen=tuple(layer.module for layer in layers if layer.weight not in chosen),
        initial={name: tensor.contiguous().numpy() for name, tensor in initial.items()},
    )


def _check_config(source: str, config: Mapping[str, Any]) -> None:
    kind, start = str(config.get("peft_type")), str(config.get("init_lora_weights"))
    variant = kind if kind.upper() != "LORA" else next(filter(config.get, _VARIANTS), None)
    if variant or _CHANGES_THE_BASE.match(start):
        raise UserError(f"{source} is not a plain LoRA ({variant or start}): {_MERGE}")
    numbers = ("r", "rank_pattern", int), ("lora_alpha", "alpha_pattern", (int, float))
    for key, name, kinds in numbers:
        if not isinstance(config.get(key), kinds) or not 0 < config[key] < math.inf:
            raise UserError(f"{key} in the {ADAPTER_CONFIG} of {source} is not above 0: fix it")
        patterns = config.get(name) or {}
        if not isinstance(patterns, dict) or not all(
            _is_pattern(end) and isinstance(value, kinds) and 0 < value < math.inf
            for end, value in patterns.items()
        ):
            raise UserError(
                f"{name} in the {ADAPTER_CONFIG} of {source} does not map patterns of modules to "
                "numbers above 0: fix it"
            )


def _is_pattern(text: str) -> bool:
    try:
        re.compile(f"({text})")
    except re.error:
        return False
    return True


def _read_tensors(folder: Path) -> Iterator[tuple[str, torch.Tensor]]:
    pickled = folder / "adapter_model.bin"
    if (folder / ADAPTER_WEIGHTS).exists() or not pickled.exists():
        return read_safetensors(folder / ADAPTER_WEIGHTS)
    try:
        return iter(dict(torch.load(pickled, map_location="cpu", weights_only=True)).items())
    except Exception as error:  # A damaged pickle raises every kind.
        raise UserError(f"cannot read {pickled} ({first_line(error)}): save it again") from error


def _pairs(
    source: str, tensors: Iterator[tuple[str, torch.Tensor]], base: Checkpoint
) -> dict[LinearLayer, tuple[torch.Tensor, torch.Tensor]]:
    """Return each adapted layer's A and B in float32, in the model's order."""
    known = {path_in_stack(layer.module): layer for layer in adaptable_layers(base)}
    other_base = f"{source} was made for another base: set model to that one"
    found: dict[tuple[LinearLayer, str], torch.Tensor] = {}
    for name, tensor in tensors:
        match = _FACTOR.fullmatch(name)
        path = path_in_stack(match[1]) if match and is_text(name, base) else None
        if not match or not path or re.search(r"\.(experts|router|gate)\b", path):
            raise UserError(
                f"{source} holds {name}, which is no LoRA factor of a linear layer in the language "
                f"model's stack: {_MERGE}"
            )
        if (layer := known.get(path)) is None:
            raise UserError(f"the model has no linear layer {path}, so {other_base}")
        axis, size = (1, layer.inputs) if match[2] == "A" else (0, layer.outputs)
        if tensor.ndim != 2 or tensor.shape[axis] != size:
            raise UserError(
                f"{name} is {list(tensor.shape)} where the model has {size}, so {other_base}"
            )
        if not tensor.isfinite().all():
            raise UserError(f"{name} in {source} is not finite: use an earlier checkpoint")
        found[layer, match[2]] = tensor.detach().float()
    pairs = {}
    for layer in known.values():
        down, up = found.get((layer, "A")), found.get((layer, "B"))
        if down is not None and up is not None and len(down) == up.shape[1]:
            pairs[layer] = down, up
        elif down is not None or up is not None:
            raise UserError(
                f"{source} lacks an A and a B of one rank for {layer.module}: save it again"
            )
    if not pairs:
        raise UserError(f"{source} holds no tensors: save the adapter again")
    return pairs


def _check_same_base(source: str, named: Any, base: Checkpoint) -> None:
    """Refuse a base that has the right shapes, but is known to have other weights."""
    if not named or not isinstance(named, str):
        return
    # The hub's cache keeps a model in a folder called models--owner--name.
    if f"models--{named.replace('/', '--')}" in base.folder.parts:
        return
    try:
        other = Checkpoint.open(named) if os.path.isdir(named) else None
    except UserError:
        other = None
    if other and other.folder == base.folder:
        return
    is_comparable = other and not other.quantisation and not base.quantisation
    differs = base.differs_from(other) if other and is_comparable else None
    if differs:
        raise UserError(
            f"{source} was made for {named}, whose weights are not the model's: set "
            f"model={named}, or remove base_model_name_or_path from its {ADAPTER_CONFIG}"
        )
    if differs is None:
        log.warning("%s was made for %s: check that model is that one, or a copy", source, named)


def _for_module(config: Mapping[str, Any], key: str, module: str, default: Any) -> Any:
    """Return a module's own rank or alpha, matching the patterns as PEFT does."""
    patterns = (config.get(key) or {}).items()
    return next(
        (value for end, value in patterns if re.fullmatch(rf"(.*\.)?({end})", module)), default
    )


def _scaling(config: Mapping[str, Any], alpha: float, lora_rank: int) -> float:
    return alpha / (math.sqrt(lora_rank) if config.get("use_rslora") else lora_rank)
