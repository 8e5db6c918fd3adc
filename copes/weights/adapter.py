"""A LoRA adapter as what a run trains: each layer's B by evolution, and a term by feedback."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from copes.errors import UserError
from copes.kernels.placement import whole
from copes.kernels.plan import Plan
from copes.kernels.work import Coordinates
from copes.strategy import Member
from copes.weights.checkpoint import Checkpoint
from copes.weights.export import Files, new_export, write_checkpoint
from copes.weights.layout import Layout, TensorSpec
from copes.weights.lora import Factors, Shapes, float16_balance
from copes.weights.peft_folder import (
    WITHOUT_TOWERS,
    with_text_class_names,
    write_peft_folder,
    write_tensors,
)
from copes.weights.peft_folder import factor_name as factor_name
from copes.weights.replay import checksum_of
from copes.weights.skeleton import LinearLayer, by_path_in_stack, path_in_stack
from copes.weights.tensor_file import read_safetensors
from copes.weights.tokenizer import TokenizerFiles, with_files

TERM_NAMES = ("feedback.down", "feedback.up")
# A run's copy of a user's adapter holds each of its files as a tensor of bytes, under this prefix.
_FILE = "file:"


@dataclass(frozen=True)
class Adapter:
    """A LoRA adapter. Each layer's output gains `scaling * B @ A @ input`, as in PEFT."""

    layers: tuple[LinearLayer, ...]
    lora_rank: int
    lora_alpha: float
    seed: int
    """Decides A, unless there are `initial` values."""
    dtype: str
    """What the base computes in. A and B are kept in float32."""
    quantisation: str | None = None
    """The base's, which then cannot be merged with the adapter."""
    use_rslora: bool = False
    frozen: tuple[str, ...] = ()
    """The modules of a user's adapter whose B does not train."""
    initial: Mapping[str, np.ndarray] | None = field(default=None, compare=False, repr=False)
    """The factors of a user's adapter, by `factor_name`. Without them, B starts at zero."""
    towers: tuple[str, ...] = ()
    """Its modules outside the language model. Text never meets them, so they are only kept."""
    tokenizer_files: TokenizerFiles = field(default=(), compare=False, repr=False)
    """Its tokenizer and chat template, where they are not the base's."""

    projection: LinearLayer | None = None
    term_rank: int = 0
    """With token feedback, the layer that has its term, which starts at zero, and the rank."""

    @cached_property
    def layout(self) -> Layout:
        specs = (
            TensorSpec(factor_name(layer.module, "B"), (layer.outputs, self.lora_rank), "float32")
            for layer in self.layers
            if layer.module not in self.frozen
        )
        return tuple(sorted(specs, key=lambda spec: spec.name))

    @property
    def term_layout(self) -> Layout:
        if self.projection is None:
            return ()
        shapes = (self.term_rank, self.projection.inputs), (self.projection.outputs, self.term_rank)
        return tuple(TensorSpec(*each, "float32") for each in zip(TERM_NAMES, shapes, strict=True))

    @property
    def state_layout(self) -> Layout:
        return self.layout + self.term_layout

    @property
    def largest_rank(self) -> int:
        """The rank of the export's widest layer, in which the term may join a layer's factors."""
        is_joined = self.projection in self.layers
        return max(self.lora_rank, self.term_rank + is_joined * self.lora_rank)

    @property
    def base_layout(self) -> Layout:
        return ()

    @property
    def matrices(self) -> Shapes:
        return {layer.module: (layer.outputs, layer.inputs) for layer in self.layers}

    @property
    def scaling(self) -> float:
        return self.lora_alpha / (math.sqrt(self.lora_rank) if self.use_rslora else self.lora_rank)

    def first_value(self, base: Checkpoint | None, name: str) -> torch.Tensor:
        if self.initial and name in self.initial:
            return torch.tensor(self.initial[name])
        shape = next(spec.shape for spec in self.state_layout if spec.name == name)
        return torch.zeros(shape, dtype=torch.float32)

    def factors(
        self, layer: LinearLayer, trained: Callable[[str], torch.Tensor]
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return a layer's A and B, given a function that returns each tensor of the layout."""
        a, b = (factor_name(layer.module, factor) for factor in "AB")
        up = self.first_value(None, b) if layer.module in self.frozen else trained(b)
        return (
            self.first_value(None, a) if self.initial else self._random_down(a, layer.inputs)
        ), up

    def export_adapter(
        self, model: str, folder: Path, trained: Callable[[str], torch.Tensor], files: Files | None
    ) -> None:
        """Write a folder that PEFT and vLLM load over the base called `model`."""
        factors = self._all_factors(trained)
        text = {layer.module: self._balanced_for_dtype(*pair) for layer, pair in factors.items()}
        is_transposed = any(layer.is_transposed for layer in factors)
        settings = self.lora_rank, self.lora_alpha, self.use_rslora, is_transposed
        with new_export(folder, {**dict(self.tokenizer_files), **(files or {})}) as partial:
            every = with_text_class_names(model, text) | self._tower_factors()
            write_peft_folder(partial, model, every, *settings)
            if self.towers:
                write_peft_folder(partial / WITHOUT_TOWERS, model, text, *settings)

    def export_model(
        self,
        base: Checkpoint,
        folder: Path,
        trained: Callable[[str], torch.Tensor],
        files: Files | None,
    ) -> None:
        terms = self._terms_by_matrix(base, trained)

        def merged(name: str) -> torch.Tensor | None:
            if name not in terms:
                return None
            down, up, is_transposed = terms[name]
            dtype = getattr(torch, self.dtype)
            weight = base.read(name).to(dtype).float()
            matrix = weight.T if is_transposed else weight.view(len(up), -1)
            # A term at a time, so that the bits do not depend on how a library multiplies matrices.
            for column, row in zip(up.T, down * self.scaling, strict=True):
                matrix += torch.outer(column, row)
            return weight.to(dtype)

        layout = tuple(TensorSpec(name, base.specs[name].shape, self.dtype) for name in terms)
        companions = Path(with_files(str(base.folder), self.tokenizer_files))
        write_checkpoint(replace(base, folder=companions), folder, merged, layout, files)

    @cached_property
    def initial_checksum(self) -> str | None:
        if not self.initial:
            return None
        return checksum_of((name, torch.tensor(values)) for name, values in self.initial.items())

    @property
    def files_checksum(self) -> str | None:
        digests = [(name, sha256(contents).hexdigest()) for name, contents in self.tokenizer_files]
        return sha256(json.dumps(digests).encode()).hexdigest() if digests else None

    def record(self) -> dict[str, Any]:
        """Return what a ledger's header holds of it. `save_initial` writes the rest."""
        keys = "lora_rank", "lora_alpha", "seed", "dtype", "quantisation", "use_rslora", "term_rank"
        record = {key: getattr(self, key) for key in keys} | {
            "layers": [list(astuple(layer)) for layer in self.layers],
            "frozen": list(self.frozen),
            "initial": self.initial_checksum,
            "projection": self.projection and list(astuple(self.projection)),
        }
        optional = {"towers": list(self.towers), "tokenizer_files": self.files_checksum}
        return record | {key: value for key, value in optional.items() if value}

    def save_initial(self, path: Path) -> None:
        if self.initial:
            factors = {name: torch.tensor(values) for name, values in self.initial.items()}
            files = {
                _FILE + name: torch.tensor(np.frombuffer(contents, np.uint8))
                for name, contents in self.tokenizer_files
            }
            write_tensors(path, factors | files)

    @classmethod
    def from_record(cls, record: Mapping[str, Any], initial: Path) -> Self:
        """Return the adapter of a `record`, given the path to which `save_initial` wrote."""
        held = read_safetensors(initial) if record["initial"] else ()
        values = {name: tensor.numpy() for name, tensor in held}
        files = sorted(name for name in values if name.startswith(_FILE))
        rest: dict[str, Any] = {
            "layers": tuple(LinearLayer(*each) for each in record["layers"]),
            "frozen": tuple(record["frozen"]),
            "towers": tuple(record.get("towers", ())),
            "tokenizer_files": tuple(
                (name.removeprefix(_FILE), values.pop(name).tobytes()) for name in files
            ),
            "initial": values or None,
            "projection": record["projection"] and LinearLayer(*record["projection"]),
        }
        adapter = cls(**{**record, **rest})
        stated = record["initial"], record.get("tokenizer_files")
        if (adapter.initial_checksum, adapter.files_checksum) != stated:
            raise UserError(f"{initial} does not match the ledger: restore it from a copy")
        return adapter

    def _terms_by_matrix(
        self, base: Checkpoint, trained: Callable[[str], torch.Tensor]
    ) -> dict[str, tuple[torch.Tensor, torch.Tensor, bool]]:
        """Return each changed matrix's A and B, and whether the checkpoint has it transposed."""
        terms = {}

        def add(module: str, name: str | None, factors: Factors, is_transposed: bool) -> None:
            down, up = factors
            if name not in base.specs or base.specs[name].size != len(up) * down[0].numel():
                raise UserError(f"{base.folder} has no matrix for {module}: export with --adapter")
            # A convolution's factors are those of its kernels laid out as rows.
            terms[name] = down.flatten(1), up.flatten(1), is_transposed

        # A run through a server may not have seen what the checkpoint calls its matrices.
        in_stack = by_path_in_stack(base.specs, base)
        for layer, factors in self._all_factors(trained).items():
            found = in_stack.get(f"{path_in_stack(layer.module)}.weight")
            name = layer.weight if layer.weight in base.specs else found
            add(layer.module, name, factors, layer.is_transposed)
        in_towers = {_without_wrappers(name): name for name in base.specs}
        for module, factors in self._tower_factors().items():
            add(module, in_towers.get(_without_wrappers(f"{module}.weight")), factors, False)
        return terms

    def _tower_factors(self) -> dict[str, Factors]:
        def factor(module: str, which: str) -> torch.Tensor:
            return self.first_value(None, factor_name(module, which))

        return {module: (factor(module, "A"), factor(module, "B")) for module in self.towers}

    def _all_factors(self, trained: Callable[[str], torch.Tensor]) -> dict[LinearLayer, Factors]:
        """Return every changed layer's A and B, with the feedback term as further ranks."""
        factors = {layer: self.factors(layer, trained) for layer in self.layers}
        if self.projection:
            down, up = map(trained, TERM_NAMES)
            if down.any() or not factors:  # It is still zero where no engine could read.
                own = factors.get(self.projection, (down[:0], up[:, :0]))
                joined = torch.cat([own[0], down]), torch.cat([own[1], up / self.scaling], dim=1)
                factors[self.projection] = joined
        return factors

    def _balanced_for_dtype(self, down: torch.Tensor, up: torch.Tensor) -> Factors:
        balance = float16_balance(down) if self.dtype == "float16" else 1
        return down / balance, up * balance

    def _random_down(self, name: str, inputs: int) -> torch.Tensor:
        """Return an A with which noise on B is as large as a low-rank member's of that sigma."""
        zeros, drawn = (torch.zeros(self.lora_rank, inputs, dtype=torch.float32) for _ in range(2))
        noise = Member(0, 0, self.seed, 0, 1, partition_seed=0, scale=1 / math.sqrt(self.lora_rank))
        Plan(Coordinates({name: zeros.numel()}), {name: zeros}, [whole(name, drawn)]).write(noise)
        return drawn


def _without_wrappers(name: str) -> tuple[str, ...]:
    """Return the parts of a name that stay when transformers nests a tower in another way."""
    return tuple(part for part in name.split(".") if part not in ("model", "vision_model"))
