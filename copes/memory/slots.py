"""The memory of the slots in which an engine holds low-rank members."""

from collections.abc import Iterable, Sequence

from copes.engines.vllm.arguments import padded_rank


def factor_count(shapes: Iterable[Sequence[int]]) -> int:
    """Return the values that one member of rank 1 has for matrices of these shapes."""
    return sum(rows + columns for rows, columns in shapes)


def slot_bytes(factors: int, rank: int, slots: int, engine: str, value_bytes: int) -> int:
    """Return the bytes of `slots` members' slots, and of the one that stands for the base.

    vLLM keeps factors in the weights' dtype, and transformers in float32.
    """
    if engine == "vllm":
        rank = padded_rank(rank)
    return (slots + 1) * rank * factors * (value_bytes if engine == "vllm" else 4)
