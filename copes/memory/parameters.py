"""A model's parameters, counted from its config alone."""

import json
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from copes.errors import UserError, first_line
from copes.memory.quantised import QuantisedSize, quantised_size
from copes.memory.sizes import BF16_BYTES, FP32_BYTES, factor_count
from copes.utils.textfiles import read_text
from copes.weights.checkpoint import CONFIG, Checkpoint, folder_of
from copes.weights.shape import Shape
from copes.weights.skeleton import build_skeleton, language_model
from copes.weights.trained import takes_low_rank

LORA_RANK = 32


@dataclass(frozen=True)
class ParameterCount:
    base: Checkpoint
    """The checkpoint, which has no tensors if only its config was at hand."""
    parameters: int
    """The number of parameters in the whole checkpoint."""
    language: int
    """The number of parameters in the language model."""
    lora: int
    """The number of parameters in adapters on every linear layer except the output head."""
    factors: int
    """The values of one low-rank member of rank 1."""
    matrices: int
    """The parameters of the language model's linear layers and experts, without the head."""
    experts: int
    """The parameters of the experts among which a router chooses."""
    tables: int
    """The parameters of embeddings, of which a token reads only its own row."""
    state_bytes: int
    """The size of one episode's states in recurrent layers, whatever its length."""
    quantised: QuantisedSize | None

    @property
    def shape(self) -> Shape:
        return self.base.shape

    @property
    def stored_bytes(self) -> int:
        return self.quantised.size if self.quantised else BF16_BYTES * self.parameters

    @property
    def served_bytes(self) -> int:
        """The size of the weights that vLLM loads, which leaves out the other towers."""
        return self.stored_bytes - BF16_BYTES * (self.parameters - self.language)

    def cache_bytes(self, tokens: int) -> int:
        width = self.quantised.cache_value_bytes if self.quantised else BF16_BYTES
        return self.shape.cache_bytes(tokens, width)

    def episode_bytes(self, tokens: int) -> int:
        return self.cache_bytes(tokens) + self.state_bytes

    def used_by(self, tokens: float) -> float:
        """Return how many parameters a pass over so many tokens reads, if routing is even."""
        chosen, experts = self.shape.get("num_experts_per_tok"), self.shape.get("num_experts")
        is_routed = isinstance(chosen, int) and isinstance(experts, int) and 0 < chosen <= experts
        idle = float((1 - chosen / experts) ** tokens) if is_routed else 0
        return self.language - self.tables - idle * self.experts


def count_parameters(model: str) -> ParameterCount:
    """Count a model that is given as a folder, a config file or a hub name. Fetch no weights."""
    from torch.nn import Embedding

    base = _open(model)
    skeleton = build_skeleton(base)
    text = language_model(skeleton)
    head, decoder = text.get_output_embeddings(), text.get_decoder()
    tables = [each for each in decoder.modules() if isinstance(each, Embedding)]
    more, more_lora = _multi_token_predictor(skeleton, base.shape)
    tensors = {name: each.shape for name, each in decoder.named_parameters()}
    linear = [size for name, size in tensors.items() if takes_low_rank(name, size)]
    experts = sum(math.prod(size) for name, size in tensors.items() if ".experts." in name)
    parameters = _size(skeleton) + more
    return ParameterCount(
        base,
        parameters,
        language=_size(decoder, text.get_input_embeddings(), head),
        lora=_lora_parameters(skeleton, head) + more_lora,
        factors=factor_count(linear),
        matrices=sum(map(math.prod, linear)) + experts,
        experts=experts,
        tables=_size(*tables, head) - _size(head),
        state_bytes=sum(map(_state_bytes, decoder.modules())),
        quantised=quantised_size(model, base, skeleton, parameters),
    )


def _open(model: str) -> Checkpoint:
    path = Path(os.path.expanduser(model))
    if not os.path.isfile(path):
        if model.endswith(".json") and not os.path.isdir(path):
            raise UserError(f"{model!r} does not exist: name a folder, a {CONFIG} or a hub model")
        path = folder_of(model, weights=None) / CONFIG
        if not path.is_file():
            raise UserError(f"{model} has no {CONFIG}: name a Hugging Face model's own folder")
    try:
        values = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise UserError(f"{path} is not JSON ({first_line(error)}): name a {CONFIG}") from None
    if not isinstance(values, dict) or "model_type" not in values:
        raise UserError(f"{path} has no model_type: name a Hugging Face model's {CONFIG}")
    if path.name == CONFIG:
        with suppress(UserError):  # A plan needs nothing but the config.
            return Checkpoint.open(path.parent)
    return Checkpoint(path.parent, values, {})


def _state_bytes(module: Any) -> int:
    """Return what a Mamba or linear-attention module keeps for an episode, or 0 for any other.

    That is the last inputs of its convolutions, and in float32 a state for each of its channels.
    """
    from torch.nn import Conv1d

    convolutions = [each for each in module.children() if isinstance(each, Conv1d)]
    size = BF16_BYTES * sum(each.in_channels * (each.kernel_size[0] - 1) for each in convolutions)
    output = getattr(module, "out_proj", None) or getattr(module, "o_proj", None)
    names = "ssm_state_size", "head_k_dim", "head_dim"
    if convolutions and output is not None:
        depth = next((getattr(module, name) for name in names if hasattr(module, name)), 0)
        size += FP32_BYTES * output.in_features * depth
    return int(size)


def _size(*modules: Any) -> int:
    """Count the parameters, and a tied tensor only once."""
    parameters = {each for module in modules if module is not None for each in module.parameters()}
    return sum(parameter.numel() for parameter in parameters)


def _lora_parameters(module: Any, head: Any = None) -> int:
    import torch
    from transformers.pytorch_utils import Conv1D

    shapes = [
        each.weight.shape
        for each in module.modules()
        if isinstance(each, torch.nn.Linear | Conv1D) and each is not head
    ]
    # The matrices of a layer's experts are stacked in one tensor.
    shapes += [
        stack.shape
        for name, stack in module.named_parameters()
        if stack.ndim == 3 and re.search(r"\bexperts\b", name)
    ]
    return LORA_RANK * sum(math.prod(stack) * (rows + columns) for *stack, rows, columns in shapes)


def _multi_token_predictor(skeleton: Any, shape: Shape) -> tuple[int, int]:
    """Count the parameters and adapters of Qwen's multi-token predictor, which transformers omits.

    It is full-attention layers, three norms, and a projection of two hidden states to one.
    """
    layers, kinds = shape.get("mtp_num_hidden_layers"), shape.get("layer_types") or ()
    if not layers or "full_attention" not in kinds:
        return 0, 0
    layer, hidden = skeleton.get_decoder().layers[kinds.index("full_attention")], shape.hidden
    size = layers * _size(layer) + 2 * hidden**2 + 3 * hidden
    return size, layers * _lora_parameters(layer) + LORA_RANK * 3 * hidden
