"""Episodes that begin alike, scored in one pass in which each shared token is computed once."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch

_ROOT = -1


class Tree:
    def __init__(self, sequences: Iterable[Sequence[int]] = ()) -> None:
        self._nodes: dict[tuple[int, int], int] = {}
        """By parent and token, in the order of their numbers."""
        self._paths: list[list[int]] = []
        for tokens in sequences:
            self.add(tokens)

    def __len__(self) -> int:
        return len(self._nodes)

    def add(self, tokens: Sequence[int]) -> None:
        path = [_ROOT]
        for token in tokens:
            path.append(self._nodes.setdefault((path[-1], token), len(self._nodes)))
        self._paths.append(path[1:])

    def score(
        self, model: Any, counts: Sequence[int], temperature: float
    ) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """For each sequence's last `count` tokens: their log-probabilities and the entropies."""
        parents, tokens = torch.tensor(list(self._nodes), device=model.device).T
        scored = tokens.new_tensor(
            [node for path, n in zip(self._paths, counts, strict=True) for node in path[-n:]]
        )
        needed, rows = parents[scored].unique(return_inverse=True)
        visible = self._ancestors().to(model.device)
        logits = model(
            input_ids=tokens[None],
            position_ids=visible.sum(-1)[None] - 1,
            attention_mask=torch.where(visible, 0.0, -torch.inf)[None, None],
            logits_to_keep=needed,
            use_cache=False,
        ).logits[0]
        logprobs = (logits.float() / temperature).log_softmax(-1)
        with torch.no_grad():
            entropies = -logprobs.exp().mul_(logprobs).sum(-1)
        picked = logprobs[rows, tokens[scored]]
        return list(zip(picked.split(counts), entropies[rows].split(counts), strict=True))

    def _ancestors(self) -> torch.Tensor:
        """Row n marks node n and the nodes that lead to it."""
        marks = torch.eye(len(self), dtype=torch.bool)
        for (parent, _), node in self._nodes.items():
            if parent != _ROOT:
                marks[node] |= marks[parent]
        return marks


def passes(sequences: Sequence[Sequence[int]], limit: int) -> Iterator[slice]:
    """Runs of sequences whose tree has at most `limit` tokens. A longer sequence is alone."""
    start, tree = 0, Tree()
    for index, tokens in enumerate(sequences):
        tree.add(tokens[: limit + 1])
        if len(tree) > limit and index > start:
            yield slice(start, index)
            start, tree = index, Tree([tokens[: limit + 1]])
    if sequences:
        yield slice(start, len(sequences))
