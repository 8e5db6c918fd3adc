"""Random LoRA tables with a batch of tokens, and what their terms are in float64."""

import math

import torch

from copes.kernels.lora_terms import NO_SLOT, DownRows, LoraTable

SLOTS = 4
# Tokens, inputs, the parts' widths and the rank.
SIZES = [
    (9, 70, (37,), 2),
    (1, 1, (1,), 1),
    (0, 8, (8,), 1),
    (5, 576, (576, 192, 192), 3),
    (6, 3072, (2056, 8), 1),
    (5, 100, (24, 41), 64),
]


def batch(tokens=9, inputs=70, widths=(37, 5), rank=2, dtype=torch.float32, device="cpu"):
    generator = torch.Generator().manual_seed(0)
    table = LoraTable(DownRows(SLOTS, torch.device(device)), rank, inputs, widths, dtype)
    for factor, size in (table.down, inputs), (table.up, rank):
        factor.copy_((torch.randn(factor.shape, generator=generator) / math.sqrt(size)).to(dtype))
        factor[-1] = math.nan  # No token has the last slot, although -1 would index it.
    y, x = (torch.randn(tokens, size, generator=generator) for size in (sum(widths), inputs))
    slots = (torch.arange(tokens, dtype=torch.int32) * 3 + 1) % SLOTS + NO_SLOT
    return table, y.to(device, dtype), x.to(device, dtype), slots.to(device)


def token_by_token(table, y, x, slots):
    expected = y.to(torch.float64, copy=True)
    for (down, up), (start, width, ranks) in zip(
        table.factors(), table.parts.tolist(), strict=True
    ):
        for token, slot in enumerate(slots[: len(y)].tolist()):
            if slot != NO_SLOT:
                hidden = down[slot, :ranks].double() @ x[token].double()
                expected[token, start : start + width] += hidden @ up[slot, :ranks].double()
    return expected


def assert_near(found, expected):
    """`found` may be off by one rounding to its dtype, beside float32's error in the sums."""
    rtol = max(1e-5, torch.finfo(found.dtype).eps)
    torch.testing.assert_close(found.double(), expected, rtol=rtol, atol=1e-4)
