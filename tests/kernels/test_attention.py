import math
import random

import pytest
import torch

from copes import CopesError
from copes.kernels.cpu_ops import PagedAttention


@pytest.fixture
def path(device):
    if device != "cpu":
        pytest.skip("on a GPU, attention is torch's")


def branching_spans(seed, sequences=14):
    """Each sequence goes on from a part of an earlier one, or from nothing. Slots are shuffled."""
    rng = random.Random(seed)
    free = rng.sample(range(100 * sequences), 100 * sequences)
    spans = []
    for _ in range(sequences):
        parent = rng.choice([[], *(slots for slots, _ in spans)])
        slots = parent[: rng.choice([len(parent), rng.randint(0, len(parent))])]
        slots += [free.pop() for _ in range(rng.choice([0, 1, 5, 17, 48, 49, 100]))]
        spans.append((slots, min(len(slots), rng.choice([0, 1, 1, 1, 2, 11, 70]))))
    return spans


def inputs(spans, heads=6, key_heads=2, size=16, value_size=16):
    """Slots that no sequence has are NaN."""
    generator = torch.Generator().manual_seed(0)
    used = sorted({slot for slots, _ in spans for slot in slots})
    rows = sum(count for _, count in spans)
    tensors = [torch.randn(rows, heads, size, generator=generator).transpose(0, 1)]
    for width in (size, value_size):
        pool = torch.full((key_heads, max(used, default=0) + 1, width), math.nan)
        pool[:, used] = torch.randn(key_heads, len(used), width, generator=generator)
        tensors.append(pool)
    return tensors


def by_torch(spans, queries, keys, values, scale=None, window=10_000):
    parts = [
        torch.nn.functional.scaled_dot_product_attention(
            rows.double(),
            keys[:, slots].double(),
            values[:, slots].double(),
            torch.ones(count, len(slots), dtype=torch.bool)
            .tril(len(slots) - count)
            .triu(len(slots) - count - window + 1),
            scale=scale,
            enable_gqa=True,
        )
        for (slots, count), rows in zip(spans, queries.split([n for _, n in spans], 1), strict=True)
        if count
    ]
    return torch.cat(parts, 1).transpose(0, 1).float()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "shape",
    [(9, 3, 64, 64), (2, 2, 32, 48), (1, 1, 1, 1), (5, 5, 7, 13), (7, 1, 33, 5), (40, 1, 3, 11)],
)
def test_each_row_attends_to_its_own_past_as_in_torch(path, shape, seed):
    spans = branching_spans(seed)
    tensors = inputs(spans, *shape)
    output = PagedAttention(spans)(*tensors)
    torch.testing.assert_close(output, by_torch(spans, *tensors), rtol=0, atol=3e-6)


@pytest.mark.parametrize("window", [1, 2, 17, 48, 130, 2**70])
@pytest.mark.parametrize("seed", range(3))
def test_a_row_sees_only_its_window(path, window, seed):
    spans = branching_spans(seed)
    tensors = inputs(spans)
    wanted = by_torch(spans, *tensors, window=min(window, 10_000))
    output = PagedAttention(spans)(*tensors, window=window)
    torch.testing.assert_close(output, wanted, rtol=0, atol=3e-6)


@pytest.mark.parametrize("window", [1, 200, 10_000])
def test_long_sequences_that_decode_together_keep_to_their_own_slots(path, window):
    spans = [([*range(20), *range(20 + i, 1500 - 400 * i, 3)], 1) for i in range(3)]
    tensors = inputs(spans)
    output = PagedAttention(spans)(*tensors, window=window)
    torch.testing.assert_close(output, by_torch(spans, *tensors, window=window), rtol=0, atol=3e-6)


def test_an_empty_window_is_refused():
    spans = [([0, 1], 1)]
    with pytest.raises(CopesError, match="at least one token"):
        PagedAttention(spans)(*inputs(spans), window=0)


@pytest.mark.parametrize("scale", [0.0, -1.0, 30.0])
def test_scores_far_apart_do_not_overflow(path, scale):
    spans = branching_spans(5)
    tensors = inputs(spans)
    output = PagedAttention(spans)(*tensors, scale)
    torch.testing.assert_close(output, by_torch(spans, *tensors, scale), rtol=0, atol=2e-4)


@pytest.mark.parametrize("pool", [1, 2])
def test_a_nan_shows_in_its_own_sequence_and_in_no_other(path, pool):
    spans = [([*range(40), 40 + i, 50 + i], 1) for i in range(9)]
    tensors = inputs(spans)
    tensors[pool][:, 44] = math.nan
    output = PagedAttention(spans)(*tensors)
    assert output[4].isnan().all()
    assert output[torch.arange(9) != 4].isfinite().all()


def test_threads_change_no_bit(path, monkeypatch):
    spans = [([*range(600), 600 + i], 3) for i in range(50)]
    tensors, outputs = inputs(spans), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        outputs.append(PagedAttention(spans)(*tensors))
    assert outputs[0].equal(outputs[1])


@pytest.mark.parametrize("strided", range(3))
@pytest.mark.parametrize("dim", range(3))
def test_any_argument_may_be_strided(strided, dim):
    spans = branching_spans(1)
    tensors = inputs(spans)
    expected = PagedAttention(spans)(*tensors)
    doubled = tensors[strided].repeat_interleave(2, dim)
    tensors[strided] = doubled[(slice(None),) * dim + (slice(None, None, 2),)]
    assert PagedAttention(spans)(*tensors).equal(expected)


def test_a_pass_may_have_no_rows():
    assert PagedAttention([])(*inputs([])).shape == (0, 6, 16)


@pytest.mark.parametrize("span", [([0, -1], 1), ([0, 1], 3), ([0, 1], -1), ([2**63 - 1], 1)])
def test_an_impossible_span_is_refused(span):
    with pytest.raises(CopesError, match="slot"):
        PagedAttention([span])


@pytest.mark.parametrize(
    ("index", "change"),
    [
        (0, lambda x: x[:5]),
        (0, lambda x: x[:, :1]),
        (0, lambda x: x[0]),
        (1, lambda x: x[:, :2]),
        (1, lambda x: x[:, :, :8]),
        (2, lambda x: x[:1]),
        (2, lambda x: x[:, :2]),
        (2, lambda x: x.bfloat16()),
    ],
)
def test_tensors_that_do_not_fit_are_refused(index, change):
    spans = [([0, 1, 2], 2)]
    tensors = inputs(spans)
    tensors[index] = change(tensors[index])
    with pytest.raises(CopesError, match=r"do not fit|float32"):
        PagedAttention(spans)(*tensors)
