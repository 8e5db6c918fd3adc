import math
import multiprocessing
import random
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import torch

from copes import CopesError
from copes.kernels import cpu_ops as kernel
from copes.kernels.cpu_ops import linear

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


@pytest.fixture
def path(device):
    if device != "cpu":
        pytest.skip("on a GPU, linear layers are torch's")


def layer(tokens, inputs, outputs, dtype=torch.float32):
    generator = torch.Generator().manual_seed(tokens)
    shapes = (tokens, inputs), (outputs, inputs), (outputs,)
    x, weight, bias = (torch.randn(shape, generator=generator) for shape in shapes)
    return x, weight.to(dtype), bias.to(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_shape_gives_the_product_in_double_precision(path, dtype):
    rng = random.Random(0)
    for tokens in [0, 1, 7, 8, 9, 16, 17, 33, 49, 64, 65, 257]:
        for outputs in [0, 1, 23, 24, 25, 77]:
            x, weight, bias = layer(tokens, rng.choice([0, 1, 2, 15, 16, 67]), outputs, dtype)
            wanted = x.double() @ weight.double().T
            torch.testing.assert_close(linear(x, weight), wanted.float(), atol=3e-5, rtol=0)
            wanted += bias.double()
            torch.testing.assert_close(linear(x, weight, bias), wanted.float(), atol=3e-5, rtol=0)


def test_strided_tensors_and_batches_are_read_by_their_strides(path):
    x, weight, bias = layer(12, 40, 60)
    x, weight, bias = x.view(3, 4, 40)[:, 1:, ::2], weight.T[:30, :20], bias[::2]
    torch.testing.assert_close(linear(x, weight, bias), x @ weight.T + bias)


@pytest.mark.parametrize("dtype", DTYPES)
def test_neither_other_rows_nor_threads_change_a_bit(path, dtype):
    x, weight, bias = layer(70, 512, 1000, dtype)
    x[1] = math.nan
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        together = linear(x, weight, bias)
    finally:
        torch.set_num_threads(before)
    assert together[1].isnan().all()
    for row in (0, 2, 69):
        assert torch.equal(together[row], linear(x[row], weight, bias))


def test_callers_on_several_threads_share_the_pool(monkeypatch):
    layers = [layer(tokens, 256, 1200) for tokens in range(1, 41)]
    wanted = [linear(*each) for each in layers]
    monkeypatch.setattr(kernel, "kernel_threads", lambda: 3)
    with ThreadPoolExecutor(4) as callers:
        found = list(callers.map(lambda each: linear(*each), layers * 5))
    assert all(map(torch.equal, found, wanted * 5))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_gets_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(kernel, "kernel_threads", lambda: 3)
    x, weight, _ = layer(40, 256, 1200)
    wanted = linear(x, weight).numpy()

    def check():
        assert (linear(x, weight).numpy() == wanted).all()
        assert psutil.Process().num_threads() >= 3

    child = multiprocessing.get_context("fork").Process(target=check, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_tensors_that_do_not_fit_are_refused():
    x, weight, bias = layer(2, 3, 4)
    for arguments in [(x.T, weight), (x, weight[0]), (x, weight, bias[1:]), (x[0, 0], weight)]:
        with pytest.raises(CopesError, match="do not fit"):
            linear(*arguments)
    for arguments in [(x, weight.double()), (x.to("meta"), weight)]:
        with pytest.raises(CopesError, match="on the CPU"):
            linear(*arguments)
