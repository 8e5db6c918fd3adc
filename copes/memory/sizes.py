"""The units in which memory is counted, and the sizes of members' slots and of token feedback."""

from collections.abc import Iterable, Sequence

from copes.engines.vllm.arguments import padded_rank
from copes.weights.reading import MAX_KEPT_TOKENS

# As in the paper, a GB is 2^30 bytes.
GB = 2**30
K = 1024
# The rest of a GPU goes to the driver, the kernels' workspace and a forward pass.
USABLE_SHARE = 0.9

BF16_BYTES = 2
FP32_BYTES = 4
ADAMW_BYTES = 16
"""Bytes per trained parameter: its weight, its gradient and two moments, in fp32."""

# vLLM's default for `max_num_batched_tokens`, except on the largest cards, where it is twice this.
PASS_TOKENS = 8192


def factor_count(shapes: Iterable[Sequence[int]]) -> int:
    """Return the values that one member of rank 1 has for matrices of these shapes."""
    return sum(rows + columns for rows, columns in shapes)


def slot_bytes(factors: int, rank: int, engine: str = "vllm", value_bytes: int = BF16_BYTES) -> int:
    """Return the size of one LoRA slot. An engine has one more than it has members, for the base.

    vLLM keeps factors in the weights' dtype, and transformers in float32.
    """
    return factors * (padded_rank(rank) * value_bytes if engine == "vllm" else rank * FP32_BYTES)


def feedback_bytes(inputs: int, outputs: int, rank: int, value_bytes: int = BF16_BYTES) -> int:
    """Return the size of the feedback term, and of one pass's inputs, outputs and residual."""
    term = FP32_BYTES * rank * (inputs + outputs)
    return term + value_bytes * PASS_TOKENS * (inputs + 2 * outputs)


def solver_bytes(inputs: int, outputs: int) -> int:
    """Return the most host memory that token feedback's solve takes, for a moment in each step."""
    sample = MAX_KEPT_TOKENS * (3 * inputs + 5 * outputs)
    systems = 2 * min(MAX_KEPT_TOKENS, inputs) ** 2 + 5 * outputs**2
    return FP32_BYTES * (sample + inputs * outputs + systems)
