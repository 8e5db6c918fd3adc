"""Each token's low-rank term, on each CPU path and on a GPU."""

import math

import pytest
import torch

from copes import CopesError
from copes.kernels.lora_terms import DownRows
from tests.support.lora_terms import SIZES, SLOTS, assert_near, batch, token_by_token

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="torch sees no GPU")


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("sizes", SIZES)
def test_each_token_gets_the_term_of_its_own_slot_or_none(device, sizes, dtype):
    table, y, *rest = batch(*sizes, dtype, device)
    expected = token_by_token(table, y, *rest)
    table.add(y, *rest)
    assert_near(y, expected)


@pytest.mark.parametrize("strided", range(3))
def test_any_argument_may_be_strided(device, strided):
    table, *tensors = batch(device=device)
    expected = token_by_token(table, *tensors)
    tensors[strided] = tensors[strided].repeat_interleave(2, -1)[..., ::2]
    table.add(*tensors)
    assert_near(tensors[0], expected)


def test_ranks_and_parts_that_are_not_in_use_are_not_read(device):
    table, y, *rest = batch(widths=(16, 8, 24), rank=8, device=device)
    table.use_ranks([3, 0, 8])
    for factor in table.factors()[0]:
        factor[:, 3:] = math.nan
    for factor in table.factors()[1]:
        factor[:] = math.nan
    expected = token_by_token(table, y, *rest)
    table.add(y, *rest)
    assert_near(y, expected)


def test_float16_does_not_overflow_between_the_two_products(device):
    table, y, x, slots = batch(dtype=torch.float16, device=device)
    x[:], table.down[:-1], table.up[:-1] = 3e4, 1, 1e-4
    expected = token_by_token(table, y, x, slots)
    table.add(y, x, slots)
    assert_near(y, expected)


def test_slots_share_a_row_only_while_their_down_factors_are_the_same():
    shared = DownRows(4, torch.device("cpu"))
    for slot, key, rows in [
        (1, "a", [0, 1, 2, 3]),
        (3, "a", [0, 1, 2, 1]),
        (2, "a", [0, 1, 1, 1]),
        (1, None, [0, 1, 2, 2]),
        (3, "b", [0, 1, 2, 3]),
    ]:
        shared.note(slot, key)
        assert shared.rows.tolist() == rows


def test_slots_that_share_a_row_read_that_row(device):
    table, y, *rest = batch(device=device)
    table.down[2] = table.down[0]
    expected = token_by_token(table, y, *rest)
    table.down[2], table.down_rows[2] = math.nan, 0
    table.add(y, *rest)
    assert_near(y, expected)


def test_a_compiled_graph_holds_the_kernel_whole(device):
    table, y, x, slots = batch(device=device)

    def layer(y, x):
        doubled = 2 * y
        table.add(doubled, x, slots)
        return doubled + 1

    backend = "inductor" if device == "cuda" else "aot_eager"
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=backend)
    for tokens in 9, 5:
        expected = token_by_token(table, 2 * y[:tokens], x, slots) + 1
        assert_near(compiled(y[:tokens], x[:tokens]), expected)


@needs_gpu
def test_a_cuda_graph_follows_new_slots_and_factors_and_nothing_waits_for_the_gpu():
    table, y, x, slots = batch(device="cuda")
    table.add(y, x, slots)  # Compiles the kernel.
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):  # A wait would break the capture.
        table.add(y, x, slots)
    slots.copy_(slots.flip(0).roll(1))
    table.up.mul_(-2)
    table.use_ranks([1, 2])
    expected = token_by_token(table, y, x, slots)
    graph.replay()
    assert_near(y, expected)


@pytest.mark.parametrize("slot", [-2, SLOTS])
def test_a_slot_that_is_not_there_is_refused_before_anything_is_added(slot):
    table, y, x, slots = batch()
    slots[-1], before = slot, y.clone()
    with pytest.raises(IndexError, match="slot"):
        table.add(y, x, slots)
    assert y.equal(before)


@pytest.mark.parametrize("short", range(3))
def test_shapes_that_do_not_fit_are_refused(short):
    table, *tensors = batch()
    tensors[short] = tensors[short][..., :-1]
    with pytest.raises(CopesError, match="do not fit"):
        table.add(*tensors)
