import pytest
import torch

from copes.engines.transformers.attention import SEQUENCES_PER_CALL, SMALL_MASK, Packing, TokenCache
from copes.kernels.cpu_ops import PagedAttention


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 3e-6), (torch.bfloat16, 3e-2)])
@pytest.mark.parametrize("heads", [2, 6])
@pytest.mark.parametrize("gap", [0, 500])
@pytest.mark.parametrize("window", [None, 7])
def test_other_dtypes_get_from_torch_what_float32_gets_from_the_kernel(
    dtype, error, heads, gap, window
):
    own = [range(20 + gap + 3 * i, 23 + gap + 3 * i) for i in range(SEQUENCES_PER_CALL + 3)]
    spans = [([*range(20), *slots], 1 + i % 3) for i, slots in enumerate(own)]
    rows, slots = sum(count for _, count in spans), own[-1].stop
    generator = torch.Generator().manual_seed(0)
    shapes = (heads, rows, 8), (2, slots, 8), (2, slots, 5)
    plain = [torch.randn(shape, generator=generator) for shape in shapes]
    cast = [each.to(dtype) for each in plain]
    packing = Packing(TokenCache(), spans, torch.device("cpu"))
    kernel = packing.attention_for(*plain)
    assert isinstance(kernel, PagedAttention)
    output = packing.attention_for(*cast)(*cast, 0.3, window)
    torch.testing.assert_close(output.float(), kernel(*plain, 0.3, window), rtol=0, atol=error)


@pytest.mark.parametrize("window", [None, 512])
def test_long_sequences_do_not_share_one_large_mask(window, monkeypatch):
    sizes = []

    def attend(queries, keys, values, attn_mask, scale):
        sizes.append(attn_mask.numel())
        return queries

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", attend)
    spans = [(range(5120 * i, 5120 * (i + 1)), 64) for i in range(16)]
    tensors = [torch.zeros(1, count, 1).double() for count in (16 * 64, 16 * 5120, 16 * 5120)]
    Packing(TokenCache(), spans, torch.device("cpu")).attention_for(*tensors)(*tensors, 1, window)
    assert max(sizes) <= 2 * SMALL_MASK
