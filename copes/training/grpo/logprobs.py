"""A model's log-probabilities of the tokens that it wrote, in passes of bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint
from transformers.modeling_layers import GradientCheckpointingLayer
from trl.trainer import add_fused_lm_head

from copes.config.grpo import GrpoSettings
from copes.engines.spec import EngineSpec
from copes.training.grpo.trajectories import Trajectory
from copes.training.grpo.tree import Tree, passes

# The most tokens whose activations are all kept. Longer passes recompute each layer's.
PASS_TOKENS = 768
_NO_LABEL = -100

Scores = tuple[torch.Tensor, torch.Tensor]
"""A trajectory's log-probabilities and entropies."""


class Scorer:
    def __init__(
        self, model: Any, packable: bool, spec: EngineSpec, settings: GrpoSettings
    ) -> None:
        """Short trajectories share a pass if the model is `packable`."""
        self._model = model
        self._temperature = settings.temperature
        self._pass_tokens = PASS_TOKENS if packable else 0
        self._in_bf16 = model.device.type == "cuda" and spec.dtype == "bfloat16"
        unwrapped = model.get_base_model() if settings.lora else model
        add_fused_lm_head(unwrapped, settings.temperature, outputs=("log_probs", "entropy"))
        # The gradient checkpointing of transformers works only in training mode.
        for layer in model.modules():
            if isinstance(layer, GradientCheckpointingLayer):
                layer.forward = partial(_recomputing, layer.forward)

    def passes(self, trajectories: Sequence[Trajectory]) -> Iterator[tuple[slice, list[Scores]]]:
        """Yield the rows of each forward pass, and their scores at the model's own tokens."""
        sequences = [each.prompt + each.completion for each in trajectories]
        for rows in passes(sequences, self._pass_tokens):
            masks = [each.own for each in trajectories[rows]]
            with torch.autocast(self._model.device.type, torch.bfloat16, enabled=self._in_bf16):
                scores = self._score(sequences[rows], [*map(len, masks)])
            pairs = zip(scores, masks, strict=True)
            yield rows, [(logprobs[own], entropies[own]) for (logprobs, entropies), own in pairs]

    @torch.no_grad()
    def logprobs(self, trajectories: Sequence[Trajectory]) -> list[torch.Tensor]:
        return [logprobs for _, scores in self.passes(trajectories) for logprobs, _ in scores]

    def _score(self, sequences: list[list[int]], counts: list[int]) -> list[Scores]:
        if len(sequences) > 1:
            return Tree(sequences).score(self._model, counts, self._temperature)
        ids, (count,) = torch.tensor(sequences, device=self._model.device), counts
        labels = ids.clone()
        labels[:, :-count] = _NO_LABEL
        # The fused head never holds a long episode's logits all at once.
        output = self._model(input_ids=ids, labels=labels, fused_lm_head=True)
        return [(output.log_probs[0, -count:], output.entropy[0, -count:])]


def _recomputing(forward: Callable[..., Any], hidden: torch.Tensor, *args: Any, **more: Any) -> Any:
    if torch.is_grad_enabled() and hidden.shape[1] > PASS_TOKENS:
        return checkpoint(partial(forward, **more), hidden, *args, use_reentrant=False)
    return forward(hidden, *args, **more)
