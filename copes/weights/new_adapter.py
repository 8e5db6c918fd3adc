"""The adapter with which a run begins: a fresh one, or the user's own from a PEFT folder."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import torch

from copes.errors import UserError, first_line
from copes.strategy.settings import MAX_RANK
from copes.utils.seeds import derive_seed
from copes.weights.adapter import Adapter
from copes.weights.checkpoint import ADAPTER_CONFIG, Checkpoint, folder_of, read_object
from copes.weights.lora import Factors
from copes.weights.peft_folder import ADAPTER_WEIGHTS, factor_name
from copes.weights.peft_settings import MERGE, check_settings, for_module, scaling
from copes.weights.skeleton import LinearLayer, adaptable_layers, path_in_stack
from copes.weights.tensor_file import read_safetensors
from copes.weights.tokenizer import own_tokenizer
from copes.weights.trained import is_text, peft_refuses, select, upper_layers

_FACTOR = re.compile(r"(?:base_model\.model\.)?(.+)\.lora_([AB])(?:\.default)?\.weight")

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
    every = adaptable_layers(base)
    if not (layers := [layer for layer in every if not peft_refuses(layer.module, base)]):
        raise UserError(f"{base.folder} has no linear layer for an adapter: unset adapter.rank")
    for pattern in selection.include:
        matched = {layer for layer in every if fnmatchcase(layer.weight, pattern)}
        if matched and matched.isdisjoint(layers):
            raise UserError(
                f"include pattern {pattern!r} names only Mamba output projections, on which PEFT "
                "loads no adapter: remove it, or train the weights with adapter.rank=0"
            )
    chosen = selection.among(layers, base)
    if not selection.include:
        chosen = upper_layers(chosen, for_adapter=True)
    taken = tuple(layer for layer in layers if layer.weight in chosen)
    seed = derive_seed(seed, "adapter")
    return Adapter(taken, lora_rank, lora_rank, seed, dtype, base.quantisation)


def users_adapter(source: str, base: Checkpoint, selection: Selection, dtype: str) -> Adapter:
    """Read the PEFT adapter in a folder or on the hub, and check that it fits the base."""
    folder = _adapter_folder(source)
    config = read_object(folder / ADAPTER_CONFIG)
    check_settings(source, config)
    given = _factor_pairs(source, _read_tensors(folder))
    names = _adapted_layers(source, given, base)
    layers, towers = tuple(names), tuple(name for name in given if not is_text(f"{name}.", base))
    _check_same_base(source, config.get("base_model_name_or_path"), base)

    # Modules with a rank or an alpha of their own are brought to one of each, which vLLM needs.
    lora_rank = max(len(given[name][0]) for name in names.values())
    common = scaling(config, lora_rank, config["lora_alpha"])
    initial: dict[str, torch.Tensor] = {}
    for module, name in [*((x.module, names[x]) for x in layers), *((x, x) for x in towers)]:
        (down, up), (stated, alpha) = given[name], for_module(config, name)
        if len(down) != stated or stated > MAX_RANK:
            raise UserError(
                f"{source} states rank {stated} for {name}, whose factors have rank "
                f"{len(down)}: make them agree in its {ADAPTER_CONFIG}, at {MAX_RANK} or less"
            )
        down, padding = down * (scaling(config, stated, alpha) / common), lora_rank - stated
        if name not in towers:
            down = torch.nn.functional.pad(down, (0, 0, 0, padding))
            up = torch.nn.functional.pad(up, (0, padding))
        initial |= {factor_name(module, "A"): down, factor_name(module, "B"): up}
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
        towers=towers,
        tokenizer_files=own_tokenizer(folder, base),
    )


def _adapter_folder(source: str) -> Path:
    try:
        folder = folder_of(source, "adapter_model.*")
    except UserError as error:
        raise UserError(re.sub("^model", "adapter.init", str(error))) from error
    if not (folder / ADAPTER_CONFIG).is_file():
        raise UserError(
            f"adapter.init {source} has no {ADAPTER_CONFIG}: name a PEFT adapter's folder"
        )
    return folder


def _read_tensors(folder: Path) -> Iterator[tuple[str, torch.Tensor]]:
    pickled = folder / "adapter_model.bin"
    if (folder / ADAPTER_WEIGHTS).exists() or not pickled.exists():
        return read_safetensors(folder / ADAPTER_WEIGHTS)
    try:
        return iter(dict(torch.load(pickled, map_location="cpu", weights_only=True)).items())
    except Exception as error:  # A damaged pickle raises every kind.
        raise UserError(f"cannot read {pickled} ({first_line(error)}): save it again") from error


def _factor_pairs(source: str, tensors: Iterator[tuple[str, torch.Tensor]]) -> dict[str, Factors]:
    """Return each module's A and B in float32, by the adapter's own name for it."""
    found: dict[str, dict[str, torch.Tensor]] = {}
    for name, tensor in tensors:
        if not (match := _FACTOR.fullmatch(name)):
            raise _unsupported_tensor_error(source, name)
        if not tensor.isfinite().all():
            raise UserError(f"{name} in {source} is not finite: use an earlier checkpoint")
        found.setdefault(match[1], {})[match[2]] = tensor.detach().float()
    if not found:
        raise UserError(f"{source} holds no tensors: save the adapter again")
    for module, pair in found.items():
        if len(pair) < 2 or pair["B"].ndim < 2 or pair["A"].shape[:1] != pair["B"].shape[1:2]:
            raise UserError(f"{source} lacks an A and a B of one rank for {module}: save it again")
    return {module: (pair["A"], pair["B"]) for module, pair in found.items()}


def _adapted_layers(
    source: str, given: dict[str, Factors], base: Checkpoint
) -> dict[LinearLayer, str]:
    """Return the language model's adapted layers in order, each with the adapter's name for it."""
    known = {path_in_stack(layer.module): layer for layer in adaptable_layers(base)}
    other_base = f"{source} was made for another base: set model to that one"
    names: dict[LinearLayer, str] = {}
    for name, (down, up) in given.items():
        if not is_text(f"{name}.", base):
            if all(is_text(stored, base) for stored in base.specs) and base.specs:
                raise UserError(f"the model has no {name}, so {other_base}")
            continue
        path = path_in_stack(name)
        if not path or re.search(r"\.(experts|router|gate)\b", path):
            raise _unsupported_tensor_error(source, factor_name(name, "A"))
        if (layer := known.get(path)) is None:
            raise UserError(f"the model has no linear layer {path}, so {other_base}")
        shape = [len(up), *down.shape[1:], *up.shape[2:]]
        if shape != (wanted := [layer.outputs, layer.inputs]):
            raise UserError(f"{name} is {shape} where the model has {wanted}, so {other_base}")
        # An export for a multimodal base has each layer under two names.
        if not all(map(torch.equal, given[names.setdefault(layer, name)], (down, up))):
            raise UserError(f"{source} has two different adapters for {path}: save only one")
    if not names:
        raise UserError(
            f"{source} adapts no layer of the language model, so it cannot train: {MERGE}"
        )
    return {layer: names[layer] for layer in known.values() if layer in names}


def _unsupported_tensor_error(source: str, name: str) -> UserError:
    return UserError(
        f"{source} holds {name}, which is no LoRA factor of a linear layer in the language "
        f"model's stack or of another tower: {MERGE}"
    )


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
