"""Checkpoint coordinates: which tensors train, and in what order."""

import math
from collections import Counter
from dataclasses import dataclass


@dataclass(frozen=True)
class TensorSpec:
    name: str
    shape: tuple[int, ...]
    dtype: str
    """The dtype of the base: bfloat16, float16 or float32."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


Layout = tuple[TensorSpec, ...]
"""The trained tensors, sorted by checkpoint name. Chunks are numbered in this order."""


def main_dtype(layout: Layout) -> str:
    """Return the dtype that the most elements have."""
    sizes: Counter[str] = Counter()
    for spec in layout:
        sizes[spec.dtype] += spec.size
    return sizes.most_common(1)[0][0]
