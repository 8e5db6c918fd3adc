import random
from dataclasses import replace

import pytest
import torch

from copes import CoPES
from copes.engines import start_engine
from copes.engines.protocol import LOOP_COPIES, EngineSpec, Finish, Request, SlotSpec
from copes.engines.transformers import packed
from copes.engines.transformers.drafts import echo
from copes.engines.transformers.output import Output, choose_tokens, ends_in_loop
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.trainable import ModelWeights
from copes.weights.trained import trained_layout
from tests.support import tiny_models
from tests.support.engines import engine_spec

ARCHITECTURES = ["gpt2", "qwen2", "qwen3", "llama", "qwen3_moe", "qwen3_5"]


@pytest.fixture
def start(tiny_model):
    def engine(architecture="gpt2", **options):
        folder = str(tiny_model(architecture))
        layout = trained_layout(Checkpoint.open(folder))
        return start_engine(
            EngineSpec("transformers", folder, ModelWeights(layout), "float32", 4096, **options)
        )

    return engine


def requests(count, max_tokens=10, **options):
    draw = random.Random(0)
    prefix = draw.choices(range(256), k=20)
    return [
        Request((*prefix, *draw.choices(range(256), k=1 + n % 7)), max_tokens + n % 3, **options)
        for n in range(count)
    ]


def generate(engine, wanted, staggered=False):
    done, passes = {}, 0
    for key, request in enumerate(wanted):
        engine.submit(key, request)
        if staggered:
            done.update(engine.step())
    while len(done) < len(wanted):
        done.update(engine.step())
        passes += 1
    return [done[key] for key in range(len(wanted))], passes


def test_samples_that_write_the_same_text_share_its_rows_and_nothing_else(start, monkeypatch):
    prompts = requests(2, 8, temperature=0.05)
    wanted = [replace(prompts[seed % 2], seed=seed) for seed in range(12)]
    engines, rows, forward = (
        [start(prefix_cache=each) for each in (True, False)],
        [],
        packed.forward,
    )

    def counted(model, packing, tokens, positions, scored):
        rows.append(len(scored))
        return forward(model, packing, tokens, positions, scored)

    monkeypatch.setattr(packed, "forward", counted)
    written = [each.tokens for each in generate(engines[0], wanted)[0]]
    texts = zip(wanted, written, strict=True)
    assert sum(rows) == len({r.tokens + own[:at] for r, own in texts for at in range(len(own))})
    assert len(set(written)) > 2
    assert written == [each.tokens for each in generate(engines[1], wanted)[0]]


@torch.no_grad()
def plainly(model, request):
    """Greedy, with no cache and no batch."""
    tokens = list(request.tokens)
    for _ in range(request.max_tokens):
        ids = torch.tensor([tokens], device=model.device)
        tokens.append(int(model(ids, use_cache=False).logits[0, -1].argmax()))
    return tuple(tokens[len(request.tokens) :])


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_members_write_what_the_plain_model_writes(start, architecture):
    engine, wanted, seen = start(architecture), requests(4, 6), set()
    # The second member's drafts come from the first, and some of them are wrong.
    for member in CoPES(population=2, subspaces=1, sigma=1e-2).ask(0):
        engine.perturb(member)
        completions, _ = generate(engine, wanted, staggered=bool(member.index))
        written = tuple(completion.tokens for completion in completions)
        assert written == tuple(plainly(engine.model, request) for request in wanted)
        seen.add(written)
    assert len(seen) == 2


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("mistral", {}),
        ("gemma3_text", {"layer_types": ["sliding_attention", "full_attention"], "head_dim": 32}),
        ("qwen2", {"use_sliding_window": True, "max_window_layers": 1}),
    ],
)
def test_sliding_windows_are_packed_and_write_what_the_plain_model_writes(kind, options, tmp_path):
    folder = tiny_models.build_decoder(kind, tmp_path, sliding_window=6, **options)
    engine, wanted = start_engine(engine_spec("transformers", folder)), requests(4, 8)
    completions, _ = generate(engine, wanted)
    assert [each.tokens for each in completions] == [plainly(engine.model, each) for each in wanted]
    assert [each.reused_tokens for each in completions] == [0, 20, 20, 20]


def test_forks_are_refused_where_layers_differ_in_their_windows(tmp_path):
    types = ["sliding_attention", "full_attention"]
    folder = tiny_models.build_decoder("gemma3_text", tmp_path, layer_types=types, head_dim=32)
    low_rank = SlotSpec(1, 2, shares_prompt=True, fork_gap=2.0)
    with pytest.raises(UserError, match="plain attention in every layer"):
        start_engine(engine_spec("transformers", folder, include=["*_proj*"], slots=low_rank))


def test_long_prompts_and_a_full_cache_change_nothing(start, monkeypatch):
    wanted = requests(24)
    expected, _ = generate(start(prefix_cache=False, drafts=False), wanted)
    monkeypatch.setattr(packed, "MAX_NUM_BATCHED_TOKENS", 16)
    monkeypatch.setattr("copes.engines.transformers.attention.SPARE_SLOTS", 0)
    monkeypatch.setattr(packed, "RUNNING_SEQUENCES", 3)
    found, _ = generate(start(), wanted)
    assert [each.tokens for each in found] == [each.tokens for each in expected]


def test_a_shared_prefix_is_computed_once_for_each_member(start):
    engine = start()
    for member in CoPES(population=2, subspaces=1).ask(0):
        engine.perturb(member)
        completions, _ = generate(engine, requests(4))
        assert [completion.reused_tokens for completion in completions] == [0, 20, 20, 20]


def test_drafts_save_passes(start):
    engine = start()
    generate(engine, requests(2, 30))
    first, slow = generate(start(drafts=False), requests(2, 30))
    second, quick = generate(engine, requests(2, 30))
    assert [each.tokens for each in first] == [each.tokens for each in second]
    assert quick <= slow / 2


def test_a_sequence_drafts_from_its_own_latest_match():
    assert echo([1, 2, 3, 9, 1, 2, 4, 5, 6, 1, 2], limit=3) == (4, 5, 6)
    assert echo([1, 2, 3], limit=3) == echo([1], limit=3) == ()


def test_a_sample_depends_on_its_seed_and_not_on_its_batch(start):
    engine = start()
    wanted = [replace(requests(1, temperature=1.0)[0], seed=seed) for seed in range(4)]
    together, _ = generate(engine, wanted)
    assert len({completion.tokens for completion in together}) == 4
    assert generate(engine, wanted[2:3])[0][0].tokens == together[2].tokens


def test_samples_follow_the_temperature_and_top_p():
    logits = torch.tensor([0.5, 0.3, 0.15, 0.05]).log() * 0.5
    output = Output(0, Request((0,), 1, temperature=0.5, top_p=0.9), str, cut_loops=False)
    drawn = torch.tensor([output.choose(logits) for _ in range(4000)]).bincount(minlength=4) / 4000
    assert drawn.tolist() == pytest.approx([0.5 / 0.95, 0.3 / 0.95, 0.15 / 0.95, 0], abs=0.025)


@pytest.mark.parametrize("vocabulary", [5, 256, 1000])
def test_rows_that_are_drawn_together_get_the_tokens_that_each_would_draw_alone(vocabulary):
    logits = 3 * torch.randn(300, vocabulary, generator=torch.Generator().manual_seed(0))
    options = [{"temperature": each} for each in (0, 1e-40, 0.5, 1.0, 30.0)]
    options.append({"temperature": 1.0, "top_p": 0.8})

    def outputs():
        wanted = (Request((0,), 1, seed=row, **options[row % 6]) for row in range(300))
        return [Output(0, request, str, cut_loops=False) for request in wanted]

    alone = [output.choose(row) for output, row in zip(outputs(), logits, strict=True)]
    assert choose_tokens(outputs(), logits) == alone


def test_an_end_token_ends_the_output(start):
    engine, (request,) = start(), requests(1)
    free = generate(engine, [request])[0][0]
    ended = generate(engine, [replace(request, end_tokens=(free.tokens[4],))])[0][0]
    assert (free.finish, ended.finish) == (Finish.LENGTH, Finish.END)
    assert ended.tokens == free.tokens[: free.tokens.index(free.tokens[4]) + 1]


def test_a_stop_string_may_span_tokens_and_end_inside_one():
    pieces = ["a</", "python", "><"]
    request = Request((0,), 9, stop=("</python>",))
    output = Output(0, request, lambda tokens: "".join(pieces[t] for t in tokens), cut_loops=False)
    finishes = [output.add(token) or output.finish for token in range(3)]
    assert finishes == [None, None, Finish.STOP]


def test_only_an_exact_loop_is_cut():
    loop = list(range(11)) * LOOP_COPIES
    assert ends_in_loop([99, *loop])
    assert not ends_in_loop([99, *loop[1:]])
