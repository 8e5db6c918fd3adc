"""What a run trains: its tensors' layout, their first values, and how they are exported."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from copes.weights.checkpoint import Checkpoint
from copes.weights.export import Files, write_checkpoint
from copes.weights.layout import Layout, main_dtype
from copes.weights.tokenizer import TokenizerFiles
from copes.weights.trained import read_base

if TYPE_CHECKING:
    import torch

    from copes.weights.lora import Shapes


class Trainable(Protocol):
    @property
    def layout(self) -> Layout:
        """The tensors that members perturb and that seeds move."""

    @property
    def state_layout(self) -> Layout:
        """Every tensor that training changes, which checksums and snapshots cover."""

    @property
    def base_layout(self) -> Layout:
        """The checkpoint's tensors that an engine has to write. The others stay frozen."""

    @property
    def matrices(self) -> Shapes:
        """The matrices to which an engine's LoRA slots add a term."""

    @property
    def dtype(self) -> str:
        """The dtype in which the model computes."""

    @property
    def tokenizer_files(self) -> TokenizerFiles:
        """The tokenizer and the chat template, where they are not the base's."""

    @property
    def initial_checksum(self) -> str | None:
        """The checksum of the first values, or None if the base and the seed decide them."""

    def record(self) -> Mapping[str, Any] | None:
        """Return what a ledger's header has to hold beside the layout, if anything."""

    def save_initial(self, path: Path) -> None:
        """Write the first values, unless the base and the seed decide them."""

    def first_value(self, base: Checkpoint | None, name: str) -> torch.Tensor:
        """Return a new CPU tensor with the values that `name` has before any update.

        `base` may be None if `base_layout` is empty.
        """

    def export_model(
        self,
        base: Checkpoint,
        folder: Path,
        trained: Callable[[str], torch.Tensor],
        files: Files | None,
    ) -> None:
        """Write a whole model, given a function that returns each tensor of the layout."""


@dataclass(frozen=True)
class ModelWeights:
    """Some or all of the model's own tensors, under the checkpoint's names."""

    layout: Layout
    tokenizer_files: TokenizerFiles = ()
    initial_checksum: None = None

    @property
    def dtype(self) -> str:
        return main_dtype(self.layout)

    @property
    def state_layout(self) -> Layout:
        return self.layout

    @property
    def base_layout(self) -> Layout:
        return self.layout

    @property
    def matrices(self) -> Shapes:
        return {spec.name: spec.shape for spec in self.layout if len(spec.shape) == 2}

    def record(self) -> None:
        return None

    def save_initial(self, path: Path) -> None:
        """Write nothing, since the first values are the base's."""

    def first_value(self, base: Checkpoint | None, name: str) -> torch.Tensor:
        assert base is not None
        return read_base(base, tuple(spec for spec in self.layout if spec.name == name))[name]

    def export_model(
        self,
        base: Checkpoint,
        folder: Path,
        trained: Callable[[str], torch.Tensor],
        files: Files | None,
    ) -> None:
        names = {spec.name for spec in self.layout}
        write_checkpoint(
            base, folder, lambda n: trained(n) if n in names else None, self.layout, files
        )
