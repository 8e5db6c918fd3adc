"""One rank's LoRA slots, written from memory.

vLLM's public interface takes adapters from files only, so this uses its LoRA internals.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from vllm.config import ModelConfig
from vllm.lora.lora_model import LoRAModel
from vllm.lora.lora_weights import LoRALayerWeights
from vllm.lora.peft_helper import PEFTHelper
from vllm.lora.utils import is_in_target_modules
from vllm.model_executor.layers.linear import LinearBase
from vllm.model_executor.models.interfaces import SupportsLoRA, supports_lora
from vllm.model_executor.utils import get_packed_modules_mapping

from copes.engines.vllm.arguments import lora_target
from copes.engines.vllm.lora_kernel import LayerKernel
from copes.kernels.lora import split_factors
from copes.kernels.lora_terms import DownRows
from copes.weights.adapter import factor_name
from copes.weights.lora import (
    Block,
    LayerPlacement,
    LoraFactors,
    Shapes,
    float16_balance,
    place_in_layers,
)
from copes.weights.tracing import Trace
from copes.weights.trained import depth_of

# What vLLM expects a model to declare before it wraps the model's layers.
_DECLARATIONS = (
    *("supports_lora", "is_3d_moe_weight", "is_non_gated_moe"),
    *("embedding_modules", "lora_skip_prefixes"),
)
# Whole numbers of this many bits are exact in bfloat16.
_DIGIT_BITS = 8


def prepare_for_lora(
    model: Any, trace: Trace, shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, LayerPlacement]:
    """Return where the linear layers hold the checkpoint's matrices, before any is repacked."""
    weights = {
        name: layer.weight
        for name, layer in model.named_modules()
        if isinstance(layer, LinearBase) and hasattr(layer, "weight") and layer.weight.ndim == 2
    }
    adapters = place_in_layers(weights, trace.placements(weights.values()), shapes)
    if not supports_lora(model):
        _declare_lora(model)
        model.packed_modules_mapping = {
            layer.rpartition(".")[2]: sorted({lora_target(block.name) for block in adapter.blocks})
            for layer, adapter in adapters.items()
        }
    return adapters


def prepare_for_adapter(model: Any, lora_config: Any, depths: Collection[int]) -> None:
    """Have vLLM make slots at these depths alone, since each costs memory and time."""
    layers = [name for name, layer in model.named_modules() if isinstance(layer, LinearBase)]
    if not supports_lora(model):
        _declare_lora(model)
        unfused = {kind: [kind] for kind in map(lora_target, layers)}
        model.packed_modules_mapping = unfused | getattr(model, "packed_modules_mapping", {})
    kinds, fused = lora_config.target_modules, get_packed_modules_mapping(model)
    lora_config.target_modules = [
        name
        for name in layers
        if depth_of(name) in depths and is_in_target_modules(name, kinds, fused)
    ]


def allow_lora_on_any_model() -> None:
    """Let a model get as far as `_declare_lora`. From 0.33 on, vLLM's config would refuse it."""
    if hasattr(ModelConfig, "is_lora_supported"):
        ModelConfig.is_lora_supported = property(lambda _: True)


def _declare_lora(model: Any) -> None:
    # GPT-2, for one, is made of layers that take LoRA but does not say so. The start-up probe
    # names any tensor for which this does not work.
    for name in _DECLARATIONS:
        setattr(model, name, getattr(model, name, getattr(SupportsLoRA, name)))
    model.lora_manager = None


class LoraSlots:
    """Writes members straight into vLLM's stacked matrices, whose addresses never change.

    A member's factors are laid side by side in one table, so that they reach a GPU in one copy.
    """

    def __init__(
        self,
        worker: Any,
        placed: Mapping[str, LayerPlacement] | None,
        shapes: Shapes,
        lora_rank: int,
    ) -> None:
        """`shapes` has the checkpoint's names if they were `placed` by tracing, and else PEFT's."""
        self._manager = worker.model_runner.lora_manager._adapter_manager
        self._device: torch.device = worker.device
        self._dtype: torch.dtype = worker.vllm_config.lora_config.lora_dtype
        self._lora_rank = lora_rank
        self._shapes = shapes
        # Column 0 of the table is zero, for features that no trained tensor has.
        width, self._starts = 1, {}
        for name, shape in self._shapes.items():
            self._starts[name] = width, width + shape[0]
            width += sum(shape)
        pairs = list(self._found_by_loading(width) if placed is None else self._traced(placed))
        self._stacked = [stacked for stacked, _ in pairs]
        columns = [torch.zeros(0, dtype=torch.long), *(sources for _, sources in pairs)]
        self._columns = torch.cat(columns).to(self._device)
        self._features = [stacked.shape[-1] for stacked in self._stacked]
        self._down_rows: DownRows | None = getattr(self._manager, "copes_down_rows", None)
        if self._down_rows:
            self._skip_unwritten_parts()

    def write(self, lora_id: int, factors: LoraFactors) -> None:
        pairs = split_factors(
            self._shapes, factors.flat(self._shapes, self._lora_rank), self._lora_rank
        )
        parts = [
            torch.zeros(self._lora_rank, 1, dtype=torch.float32),
            *itertools.chain.from_iterable(pairs.values()),
        ]
        table = torch.cat(parts, dim=1).to(self._device)
        values, slot = table.index_select(1, self._columns), self._slot_of(lora_id)
        if self._down_rows:
            self._down_rows.note(slot, factors.down_key)
        elif self._dtype is torch.float16:
            matrices = values.split(self._features, dim=1)
            for down, up in zip(matrices[::2], matrices[1::2], strict=True):
                up *= (balance := float16_balance(down))
                down /= balance
        if self._stacked:
            gathered = values.to(self._stacked[0].dtype).split(self._features, dim=1)
            # At rank 1 a GPU does this in a few launches, not in one for each matrix.
            torch._foreach_copy_([stacked[slot] for stacked in self._stacked], gathered)

    def _skip_unwritten_parts(self) -> None:
        """Spare our kernel the padded ranks, and the parts of fused layers that do not train."""
        written = {stacked.data_ptr() for stacked in self._stacked}
        for layer in self._manager.modules.values():
            if isinstance(layer.punica_wrapper, LayerKernel):
                are_written = (down.data_ptr() in written for down in layer.lora_a_stacked)
                layer.punica_wrapper.table.use_ranks(
                    [self._lora_rank * each for each in are_written]
                )

    def _slot_of(self, lora_id: int) -> int:
        # vLLM forgets its adapters at each reload. It never looks on disk for one that it knows.
        if self._manager.get_adapter(lora_id) is None:
            # Pinning an adapter for no layer zeroes a slot, with the ranks that pad it.
            nothing = LoRALayerWeights.create_dummy_lora_weights("", 1, 1, 1, self._dtype, "cpu")
            self._manager.add_adapter(LoRAModel(lora_id, self._lora_rank, {"": nothing}))
            self._manager.pin_adapter(lora_id)
        return int(self._manager.lora_index_to_id.index(lora_id))

    def _found_by_loading(self, width: int) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """Yield each stacked matrix as [slots, rank, features], with its columns in the table.

        vLLM loads adapters whose values are the columns' numbers, a digit at a time. So names are
        mapped, fused and sharded just as they will be when the exported adapter is served.
        """
        stacks = [
            stacked
            for layer in self._manager.modules.values()
            if isinstance(getattr(layer, "base_layer", None), LinearBase)
            for down, up in zip(layer.lora_a_stacked, layer.lora_b_stacked, strict=True)
            for stacked in (down[:, 0], up[:, 0].mT)
        ]
        found = [torch.zeros(stacked.shape[-1], dtype=torch.long) for stacked in stacks]
        for shift in range(0, width.bit_length(), _DIGIT_BITS):
            with self._loaded((torch.arange(width) >> shift) % 2**_DIGIT_BITS) as slot:
                for columns, stacked in zip(found, stacks, strict=True):
                    columns += stacked[slot, 0].cpu().long() << shift
        for stacked, columns in zip(stacks, found, strict=True):
            if columns.any():
                yield stacked[:, : self._lora_rank], columns

    @contextmanager
    def _loaded(self, table: torch.Tensor) -> Iterator[int]:
        """Load a table of rank 1 as vLLM loads a PEFT adapter, and yield its slot."""
        tensors = {}
        for name, (outputs, inputs) in self._shapes.items():
            rows, columns = self._starts[name]
            tensors[factor_name(name, "A")] = table[None, columns : columns + inputs]
            tensors[factor_name(name, "B")] = table[rows : rows + outputs, None]
        mapper = getattr(self._manager.model, "hf_to_vllm_mapper", None)
        adapter = LoRAModel.from_lora_tensors(
            1,
            tensors,
            PEFTHelper(r=1, lora_alpha=1, target_modules=list(self._shapes)),
            device="cpu",
            dtype=self._dtype,
            weights_mapper=mapper and mapper.get_rename_mapper(),
        )
        self._manager.add_adapter(adapter)
        self._manager.activate_adapter(adapter.id)
        yield self._manager.lora_index_to_id.index(adapter.id)
        self._manager.remove_adapter(adapter.id)

    def _traced(
        self, placed: Mapping[str, LayerPlacement]
    ) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        for name in sorted(placed.keys() & self._manager.modules.keys()):
            yield from self._matrices_of(self._manager.modules[name], placed[name])

    def _matrices_of(
        self, layer: Any, adapter: LayerPlacement
    ) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """Yield each stacked matrix as [slots, rank, features], with its columns in the table.

        A fused layer has a pair of them for each slice of its outputs.
        """
        trained = [block for block in adapter.blocks if block.name in self._shapes]
        first = 0
        for down, up in zip(layer.lora_a_stacked, layer.lora_b_stacked, strict=True):
            outputs = range(first, first + up.shape[2])
            first = outputs.stop
            blocks = [block for block in trained if _within(block.outputs[0], outputs).any()]
            # A slice has room for one tensor's factors. The start-up probe names any other.
            if blocks := [block for block in blocks if block.name == blocks[0].name]:
                on_inputs, on_outputs = self._sources(adapter, blocks)
                yield down[:, 0, : self._lora_rank], on_inputs
                yield up[:, 0, :, : self._lora_rank].mT, on_outputs[outputs.start : outputs.stop]

    def _sources(
        self, adapter: LayerPlacement, blocks: list[Block]
    ) -> tuple[torch.Tensor, torch.Tensor]:
        on_inputs = torch.zeros(adapter.in_features, dtype=torch.long)
        on_outputs = torch.zeros(adapter.out_features, dtype=torch.long)
        for block in blocks:
            rows, columns = self._starts[block.name]
            output_start, input_start = (columns, rows) if block.is_transposed else (rows, columns)
            on_inputs[block.inputs[0]] = input_start + block.inputs[1]
            on_outputs[block.outputs[0]] = output_start + block.outputs[1]
        return on_inputs, on_outputs


def _within(indices: torch.Tensor, span: range) -> torch.Tensor:
    return (indices >= span.start) & (indices < span.stop)
