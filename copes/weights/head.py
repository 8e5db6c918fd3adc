"""The projection that learns from token feedback, and the way from its output to the logits.

That way is the model's own code, run on a skeleton in which only the norms have weights. So no
table says which architecture has a norm after its MLP, a residual multiplier or a soft cap.
"""

import inspect
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import torch

from copes.errors import UserError, first_line
from copes.weights.checkpoint import Checkpoint
from copes.weights.reading import Reading
from copes.weights.skeleton import (
    LinearLayer,
    adaptable_layers,
    build_skeleton,
    decoder_modules,
    language_model,
    stored_names,
)
from copes.weights.tensor_file import StoredTensor
from copes.weights.trained import FLOATS, depth_of, peft_refuses
from copes.weights.trunk import Trunk, Unreadable

__all__ = ["Head", "Unreadable", "feedback_projection"]

_MLP_OUTPUT = re.compile(r"\.(down_proj|mlp\.c_proj|fc2|fc_out|dense_4h_to_h|w2|output_linear)$")
_MIXER_OUTPUT = re.compile(r"\.(o_proj|out_proj|attn\.c_proj|dense)$")
_EXPERTS = re.compile(r"expert|moe|router")
# A chunk of tokens gathers about this many of the head's values, or on a GPU that many.
_CHUNK_VALUES, _GPU_CHUNK_VALUES = 2**21, 2**25


def feedback_projection(base: Checkpoint) -> LinearLayer:
    """Return the last linear layer that writes to the residual stream and can take an adapter.

    That is the last MLP's down projection. Where the MLP is a mixture of experts, or there is
    none, it is the output projection of the attention or state-space mixer before it.
    """
    skeleton = _skeleton(base)
    names = decoder_modules(skeleton)
    layers = {x.module: x for x in adaptable_layers(base) if not peft_refuses(x.module, base)}
    if (module := last_writer(layers, names)) is None:
        raise Unreadable("no linear layer of this architecture is known to write its residual")
    projection = layers[module]
    if base.stored:  # A plan may have the config alone.
        Head(base, projection, skeleton)
    return projection


def last_writer(linear: Iterable[str], modules: Iterable[str]) -> str | None:
    """Return which of the `linear` layers is the feedback projection, given all modules' names."""
    sparse = {depth_of(name) for name in modules if _EXPERTS.search(name)}
    writers = [
        (depth_of(name), is_mlp, index, name)
        for index, name in enumerate(linear)
        for is_mlp, kind in ((True, _MLP_OUTPUT), (False, _MIXER_OUTPUT))
        if kind.search(name) and not (is_mlp and depth_of(name) in sparse)
    ]
    return max(writers)[-1] if writers else None


class Head:
    """Computes a reading's logits and errors in float32, whichever engine read it."""

    is_exact: bool
    """Whether the projection reaches the logits by the residual alone, with no experts after it."""

    @classmethod
    def open(cls, base: Checkpoint, projection: LinearLayer) -> Self:
        return cls(base, projection, _skeleton(base))

    def __init__(self, base: Checkpoint, projection: LinearLayer, skeleton: Any) -> None:
        try:
            self._trunk = trunk = Trunk(skeleton.float().eval(), projection.module)
            stored = _CheckpointTensors(base, skeleton)
            self._weight, self._bias = stored.head(trunk.head)
            stored.load_vectors(trunk.norm)
            self._block = _ProjectionOnlyBlock(
                trunk, stored, bool(_MLP_OUTPUT.search(projection.module))
            )
            self._rows = torch.zeros(1, 1, projection.outputs)
            self._candidates = torch.zeros(1, 1, dtype=torch.long)
            trunk.head.forward = self._candidate_logits
            output = torch.linspace(1, 2, projection.outputs)[None]
            self._from_residual(written := self._block(output))
            if written.equal(self._block(-output)):
                raise Unreadable("the last projection does not write straight to the residual")
        except Unreadable:
            raise
        except Exception as error:  # An architecture's own code can fail in any way.
            raise Unreadable(
                f"the last layer of this architecture cannot be followed ({first_line(error)})"
            ) from error
        self.is_exact = trunk.is_last_block and self._block.ends_in_projection
        self._gathered: dict[int, tuple[torch.Tensor, ...]] | None = None

    def to(self, device: torch.device) -> Self:
        """Move to the device of the readings to come, which has to be torch's default meanwhile."""
        for module in self._trunk.norm, self._trunk.block:
            module._apply(lambda tensor: tensor if tensor.is_meta else tensor.to(device))
        self._bias = None if self._bias is None else self._bias.to(device)
        self._rows, self._candidates = (
            torch.zeros(0, device=device, dtype=each.dtype)
            for each in (self._rows, self._candidates)
        )
        self._gathered = None if device.type == "cpu" else {}
        return self

    @torch.no_grad()
    def logits(self, reading: Reading, change: torch.Tensor | None = None) -> torch.Tensor:
        """Return the candidates' logits, had the projection's output been larger by `change`."""
        logits = torch.empty(reading.candidates.shape)
        for rows in self._chunks(reading):
            residual, outputs = reading.residual[rows], reading.outputs[rows]
            if change is not None:
                residual = residual + (self._block(outputs + change[rows]) - self._block(outputs))
            logits[rows] = self._from_residual(residual)
        return logits

    @torch.inference_mode(False)
    @torch.enable_grad()
    def errors(self, reading: Reading, weights: torch.Tensor) -> torch.Tensor:
        """Return the gradient of `(weights * logits).sum()` at the projection's output."""
        errors = torch.empty(reading.outputs.shape)
        for rows in self._chunks(reading):
            outputs = reading.outputs[rows].clone().requires_grad_()
            written = self._block(outputs)
            logits = self._from_residual(reading.residual[rows] + (written - written.detach()))
            (errors[rows],) = torch.autograd.grad(logits, outputs, weights[rows].float())
        return errors

    def _chunks(self, reading: Reading) -> Iterator[slice]:
        """Yield slices of the reading, each once its candidates' rows of the head are at hand."""
        candidates, gathered, table = reading.candidates, self._gathered, self._map_head()
        if gathered is not None and id(candidates) not in gathered:
            # Each token's row crosses the bus once, however often a solve asks for its logit.
            tokens, places = candidates.unique(return_inverse=True)
            rows = self._stored_rows(tokens.cpu(), table).to(tokens.device)
            gathered[id(candidates)] = candidates, rows, places
        values = _CHUNK_VALUES if gathered is None else _GPU_CHUNK_VALUES
        size = max(values // (candidates.shape[1] * self._weight.spec.shape[1]), 1)
        for start in range(0, len(reading), size):
            chunk = slice(start, start + size)
            self._candidates = candidates[chunk].long()
            if gathered is None:
                self._rows = self._stored_rows(self._candidates, table).float()
            else:
                _, rows, places = gathered[id(candidates)]
                self._rows = rows[places[chunk]].float()
            yield chunk

    def _map_head(self) -> np.ndarray:
        """Map the file anew, so that its pages do not stay resident after a call."""
        spec = self._weight.spec
        shape = spec.shape[0], spec.shape[1] * getattr(torch, spec.dtype).itemsize
        return np.asarray(np.memmap(self._weight.path, np.uint8, "r", self._weight.start, shape))

    def _stored_rows(self, tokens: torch.Tensor, table: np.ndarray) -> torch.Tensor:
        rows = torch.from_numpy(table.take(tokens.numpy(), axis=0))
        return rows.view(getattr(torch, self._weight.spec.dtype))

    def _from_residual(self, residual: torch.Tensor) -> torch.Tensor:
        return self._trunk.logits(self._trunk.norm(residual))

    def _candidate_logits(self, states: torch.Tensor) -> torch.Tensor:
        logits = (states[0, :, None] @ self._rows.mT)[:, 0]
        return (logits if self._bias is None else logits + self._bias[self._candidates])[None]


class _ProjectionOnlyBlock:
    """The projection's block with every other branch silent: what an output adds to the residual.

    A constant may come with it, so only differences and gradients have a meaning.
    """

    def __init__(self, trunk: Trunk, stored: "_CheckpointTensors", is_mlp: bool) -> None:
        self._block = block = trunk.block
        self._output = torch.zeros(0)
        self.ends_in_projection = False
        owner = block.get_submodule(trunk.path_in_block.partition(".")[0])
        projection = block.get_submodule(trunk.path_in_block)
        stored.load_vectors(block)
        for branch in block.children():
            is_whole = _has_matrix(branch) and not isinstance(branch, torch.nn.Linear)
            if is_whole and not (branch is owner and is_mlp):
                branch.forward = partial(self._mixer, branch is owner)
                continue
            for layer in branch.modules():  # An MLP's own code runs, since it may scale its output.
                if _has_matrix(layer) and not any(map(_has_matrix, layer.children())):
                    layer.forward = partial(self._linear, layer, layer is projection)
                else:
                    stored.load_vectors(layer)
        _, *others = inspect.signature(block.forward).parameters.values()
        self._arguments: dict[str, Any] = {
            each.name: None
            for each in others
            if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD
        }
        if any(each.name == "per_layer_input" for each in others):  # Gemma 4 multiplies by it.
            self._arguments["per_layer_input"] = 0.0
        # Sparse attention also returns the tokens that it chose, for the next block to take.
        self._mixer_results = 3 if any("topk_indices" in each.name for each in others) else 2

    def __call__(self, output: torch.Tensor) -> torch.Tensor:
        self._output = output
        result = self._block(torch.zeros(1, *output.shape), **self._arguments)
        states: torch.Tensor = result if isinstance(result, torch.Tensor) else result[0]
        return states.reshape(-1, *output.shape)[0]

    def _mixer(self, is_owner: bool, *_: Any, **__: Any) -> torch.Tensor:
        self.ends_in_projection = is_owner
        output = self._output if is_owner else torch.zeros_like(self._output)
        # Some blocks unpack a tuple and others take a tensor. A stack of copies serves as either.
        return output.expand(self._mixer_results, -1, -1)

    def _linear(self, layer: Any, is_projection: bool, inputs: torch.Tensor) -> torch.Tensor:
        self.ends_in_projection = is_projection
        if is_projection:
            return self._output.clone()
        return torch.zeros(1, 1, getattr(layer, "out_features", None) or layer.nf)


def _has_matrix(module: torch.nn.Module) -> bool:
    return any(each.ndim > 1 for each in module.parameters())


def _skeleton(base: Checkpoint) -> Any:
    try:
        return build_skeleton(base)
    except UserError as error:
        cause = first_line(error.__cause__) if error.__cause__ else "it lacks the model type"
        raise Unreadable(f"transformers cannot build this architecture ({cause})") from error


class _CheckpointTensors:
    """Finds in the checkpoint the tensors of a skeleton's modules."""

    def __init__(self, base: Checkpoint, skeleton: Any) -> None:
        self._modules = {module: name for name, module in skeleton.named_modules()}
        names = stored_names(skeleton, base).items()
        self._tensors = {own: base.stored[name] for own, name in names if name in base.stored}
        self._embedding = language_model(skeleton).get_input_embeddings()

    def load_vectors(self, module: torch.nn.Module) -> None:
        """Give real values to the module's own norms, biases and scalars."""
        own = (
            key for key, value in module.state_dict().items() if "." not in key and value.ndim < 2
        )
        vectors = {key: self._read(module, key) for key in own}
        module.load_state_dict(vectors, strict=False, assign=True)
        module.requires_grad_(False)

    def head(self, head: Any) -> tuple[StoredTensor, torch.Tensor | None]:
        """Return where the head's matrix is stored, and its bias."""
        homes = (self._embedding, head) if self._embedding.weight is head.weight else (head,)
        places = (self._tensors.get(f"{self._modules[home]}.weight") for home in homes)
        found = next(filter(None, places), None)
        if not found or found.spec.dtype not in FLOATS or found.spec.shape != head.weight.shape:
            raise Unreadable("the checkpoint does not store the model's head as a plain matrix")
        return found, None if head.bias is None else self._read(head, "bias")

    def _read(self, module: torch.nn.Module, key: str) -> torch.Tensor:
        if not (found := self._tensors.get(name := f"{self._modules[module]}.{key}")):
            raise Unreadable(f"the checkpoint has no tensor for {name}")
        return found.read().float()
