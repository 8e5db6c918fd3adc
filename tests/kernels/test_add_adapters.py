import math

import pytest
import torch

from copes import CopesError
from copes.kernels.lora import add_adapters


def batch(tokens=9, inputs=70, outputs=37, rank=2, device="cpu"):
    generator = torch.Generator().manual_seed(0)
    shapes = (tokens, outputs), (tokens, inputs), (4, rank, inputs), (4, rank, outputs)
    y, x, down, up = (torch.randn(shape, generator=generator).to(device) for shape in shapes)
    down[0] = up[0] = math.nan  # The base's slot must not be used.
    return y, x, down, up, (torch.arange(tokens, device=device) * 3 + 1) % 4


def token_by_token(y, x, down, up, slots):
    expected = y.double()
    for token, slot in enumerate(slots.tolist()):
        if slot:
            expected[token] += x[token].double() @ down[slot].double().T @ up[slot].double()
    return expected


@pytest.mark.parametrize("sizes", [(9, 70, 37, 2), (1, 1, 1, 1), (0, 8, 8, 1), (5, 576, 192, 3)])
def test_each_token_gets_its_own_slot_and_the_base_gets_nothing(device, sizes):
    y, *rest = batch(*sizes, device=device)
    expected = token_by_token(y, *rest)
    add_adapters(y, *rest)
    torch.testing.assert_close(y.double(), expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("strided", range(5))
def test_any_argument_may_be_strided(strided):
    tensors = list(batch())
    expected = token_by_token(*tensors)
    tensors[strided] = tensors[strided].repeat_interleave(2, -1)[..., ::2]
    add_adapters(*tensors)
    torch.testing.assert_close(tensors[0].double(), expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_narrow_activations_are_summed_in_float32(dtype):
    y, x, *rest = batch()
    y, x = y.to(dtype), x.to(dtype)
    expected = token_by_token(y, x, *rest)
    add_adapters(y, x, *rest)
    torch.testing.assert_close(y, expected.to(dtype))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("slot", [-1, 4])
def test_a_slot_that_is_not_there_is_refused_before_anything_is_added(slot, dtype):
    y, x, down, up, slots = batch()
    y, slots[-1] = y.to(dtype), slot
    before = y.clone()
    with pytest.raises((IndexError, RuntimeError), match=r"slot|index"):
        add_adapters(y, x, down, up, slots)
    assert y.equal(before)


@pytest.mark.parametrize("short", range(5))
def test_shapes_that_do_not_fit_are_refused(short):
    tensors = list(batch())
    tensors[short] = tensors[short][:-1]
    with pytest.raises(CopesError, match="do not fit"):
        add_adapters(*tensors)
