"""One layer of the CPU engine's attention at 512 and 5,120 tokens: python -m benchmarks.attention

The heads are SmolLM2-135M's. The peer is torch's attention on keys that already lie in order.
"""

import ctypes
import re
import timeit
from collections.abc import Callable
from pathlib import Path

import torch

from copes.kernels.cpu_ops import PagedAttention

HEADS, KEY_HEADS, SIZE = 9, 3, 64
SEQUENCES = 32


def resident(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def added_memory(work: Callable[[], object]) -> int:
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = resident("VmRSS")
    work()
    return resident("VmHWM") - before


def measure(sequences: int, length: int, rows: int) -> None:
    """Each sequence has `rows` new tokens. Their slots alternate, as when they grow together."""
    queries = torch.randn(HEADS, sequences * rows, SIZE)
    pools = torch.randn(2, KEY_HEADS, sequences * length, SIZE)
    spans = [(list(range(i, sequences * length, sequences)), rows) for i in range(sequences)]
    ordered = pools.unflatten(2, (length, sequences)).permute(0, 3, 1, 2, 4).contiguous()
    batched = queries.unflatten(1, (sequences, rows)).transpose(0, 1)

    def by_torch() -> torch.Tensor:
        return torch.nn.functional.scaled_dot_product_attention(
            batched, *ordered, is_causal=rows > 1, enable_gqa=True
        )

    attend = PagedAttention(spans)
    torch.testing.assert_close(attend(queries, *pools), by_torch().transpose(1, 2).flatten(0, 1))
    memory = added_memory(lambda: PagedAttention(spans)(queries, *pools))
    ours = min(timeit.repeat(lambda: attend(queries, *pools), number=1, repeat=3))
    theirs = min(timeit.repeat(by_torch, number=1, repeat=3))
    operations = 4 * HEADS * SIZE * sequences * rows * (length - (rows - 1) / 2)
    print(
        f"| {'a prompt' if rows > 1 else f'a token for {sequences} sequences'} | {length} "
        f"| {1000 * ours:.1f} | {1000 * theirs:.1f} | {memory / 2**20:.1f} "
        f"| {operations / ours / 1e9:.0f} | {pools.nbytes / ours / 1e9:.1f} |"
    )


def main() -> None:
    print("| pass | tokens | ms | torch, ms | MiB with the output | GFLOP/s | cache read, GB/s |")
    print("| --- " * 7 + "|")
    for length in (512, 5120):
        measure(1, length, length)
        measure(SEQUENCES, length, 1)


if __name__ == "__main__":
    main()
