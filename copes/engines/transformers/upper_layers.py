"""A forward pass that starts at the first layer which members change, and scores few tokens."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from copes.errors import UserError
from copes.utils.attributes import replaced


class UpperLayers:
    """Below the first changed layer a member computes what the base did, so it need not."""

    def __init__(self, model: Any, changed: Collection[str]) -> None:
        """`changed` names the linear layers that members change."""
        count = model.config.get_text_config().num_hidden_layers
        stacks = [
            (name, module)
            for name, module in model.named_modules()
            if isinstance(module, torch.nn.ModuleList) and len(module) == count
        ]
        inside = [pair for pair in stacks if all(n.startswith(f"{pair[0]}.") for n in changed)]
        if not inside:
            raise UserError(
                "strategy.fork_gap needs every trained matrix to lie in the model's stack of "
                "layers: leave out the others with weights.exclude, or unset it"
            )
        path, layers = inside[0]
        first = min(int(name.removeprefix(f"{path}.").partition(".")[0]) for name in changed)
        parent, _, self._name = path.rpartition(".")
        self._parent = model.get_submodule(parent)
        self._layers = layers[first:]
        self._head = model.get_output_embeddings()

    @contextmanager
    def recording(self) -> Iterator[list[torch.Tensor]]:
        """Yield a list that gets the first changed layer's input, a row for each token."""
        inputs: list[torch.Tensor] = []
        with self._layers[0].register_forward_pre_hook(lambda _, args: inputs.append(args[0][0])):
            yield inputs

    @contextmanager
    def alone(self, hidden: torch.Tensor, candidates: list[list[int]]) -> Iterator[None]:
        """Within, a pass starts from `hidden`, and a row's logits are those of its candidates."""
        ids = torch.tensor(candidates, device=hidden.device)

        def head(states: torch.Tensor) -> Any:
            logits = (self._head.weight[ids].float() @ states[0, :, :, None].float())[:, :, 0]
            return (logits if self._head.bias is None else logits + self._head.bias[ids])[None]

        def start(_: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
            return hidden[None], *arguments[1:]

        with ExitStack() as stack:
            stack.enter_context(self._layers[0].register_forward_pre_hook(start))
            stack.enter_context(replaced(self._parent, self._name, self._layers))
            stack.enter_context(replaced(self._head, "forward", head))
            yield
