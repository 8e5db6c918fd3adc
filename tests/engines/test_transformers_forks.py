from dataclasses import replace

import pytest
import torch

from copes import CoPES
from copes.engines import start_engine
from copes.engines.protocol import EngineSpec, Request, SlotSpec
from copes.engines.transformers import forks
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.trainable import ModelWeights
from copes.weights.trained import trained_layout
from tests.support.engines import generate, generate_as

PROMPTS = [tuple(range(40, 60)), (*range(40, 55), 7, 8), (9,)]
STRATEGY = CoPES(population=6, subspaces=2, sigma=0.3, alpha=0.02, rank=2)
LENGTH = 8


@pytest.fixture
def start(tiny_model):
    def engine(architecture="llama", include=(), gap=0.05):
        folder = str(tiny_model(architecture))
        layout = trained_layout(Checkpoint.open(folder), include, low_rank=True)
        spec = EngineSpec("transformers", folder, ModelWeights(layout), "float32", 512)
        return start_engine(replace(spec, slots=SlotSpec(2, 6, True, gap)))

    return engine


def run(engine, pairs, **options):
    completions = generate_as(engine, [(m, Request(p, LENGTH, **options)) for m, p in pairs])
    return [each.tokens for each in completions]


def by_definition(engine, member, prompt, gap):
    """With transformers' own cache, and the member written in place for one token at a time."""
    tokens, widths = list(prompt), []
    for _ in range(LENGTH):
        engine.restore()
        with torch.inference_mode():
            logits = engine.model(torch.tensor([tokens], device=engine.model.device)).logits[0, -1]
            before = torch.tensor([tokens[:-1]], device=engine.model.device)
            cache = engine.model(before, use_cache=True).past_key_values if tokens[1:] else None
        likeliest = logits.topk(forks.MAX_CANDIDATES).indices
        candidates = likeliest[logits[likeliest] >= logits.max() - gap]
        engine.perturb(member)
        with torch.inference_mode():
            own = engine.model(
                torch.tensor([tokens[-1:]], device=engine.model.device), past_key_values=cache
            ).logits[0, -1]
        tokens.append(int(candidates[own[candidates].argmax()]))
        widths.append(len(candidates))
    engine.restore()
    return tuple(tokens[len(prompt) :]), widths


@pytest.mark.parametrize(
    ("architecture", "include"), [("llama", ()), ("llama", ["*.1.*"]), ("gpt2", ["*.1.mlp.*"])]
)
def test_a_member_chooses_among_the_bases_candidates(start, architecture, include):
    engine, widths, variety = start(architecture, include), set(), []
    for step in range(2):
        members = STRATEGY.ask(step)
        pairs = [(member, prompt) for member in members[::2] for prompt in PROMPTS]
        found = run(engine, pairs)
        variety.append(len(set(found)))
        for (member, prompt), tokens in zip(pairs, found, strict=True):
            expected, seen = by_definition(engine, member, prompt, 0.05)
            assert tokens == expected
            widths.update(seen)
        engine.apply(STRATEGY.tell(members, [0, 1, 0.25, 0.5, 1, 0]))
    assert min(widths) == 1 < max(widths)
    assert max(variety) > len(PROMPTS)


def test_a_completion_tells_how_its_member_leaned_at_each_fork(start, monkeypatch):
    monkeypatch.setattr(forks, "LOGIT_UNIT", 1e-4)
    engine, members = start(gap=0.2), STRATEGY.ask(0)
    completions = generate_as(engine, [(each, Request(PROMPTS[0], LENGTH)) for each in members])
    texts = {}
    for member, completion in zip(members, completions, strict=True):
        tokens, widths = by_definition(engine, member, PROMPTS[0], 0.2)
        places = [at for at, width in enumerate(widths) if width > 1]
        for at, fork in zip(places, completion.forks, strict=True):
            assert (len(fork.logit_margins), fork.logit_margins[0]) == (widths[at], 0)
            assert fork.logit_margins.index(max(fork.logit_margins)) == fork.chosen
            assert texts.setdefault(tokens[:at], fork.prefix_hash) == fork.prefix_hash
    assert len(set(texts.values())) == len(texts) > len(members)


def test_small_passes_and_a_small_cache_change_nothing(start, monkeypatch):
    pairs = [(member, prompt) for member in STRATEGY.ask(0) for prompt in PROMPTS]
    expected = run(start(), pairs)
    for name, value in {"MAX_NUM_BATCHED_TOKENS": 7, "MAX_TEXTS_PER_PASS": 2}.items():
        monkeypatch.setattr(forks, name, value)
    monkeypatch.setattr("copes.engines.transformers.attention.SPARE_SLOTS", 0)
    assert run(start(), pairs) == expected


def test_the_base_computes_a_text_once_for_all_members(start):
    engine, rows = start(gap=1e-9), []
    base = generate(engine, [Request(PROMPTS[0], LENGTH)])[0][0].tokens
    engine.model.get_input_embeddings().register_forward_pre_hook(
        lambda _, inputs: rows.append(inputs[0].numel())
    )
    assert run(engine, [(member, PROMPTS[0]) for member in STRATEGY.ask(0)]) == [base] * 6
    assert sum(rows) == len(PROMPTS[0]) + LENGTH - 1


def test_a_sampling_member_stays_among_the_candidates(start):
    engine, member = start(), STRATEGY.ask(0)[0]
    with torch.inference_mode():
        logits = engine.model(torch.tensor([PROMPTS[0]], device=engine.model.device)).logits[0, -1]
    best = logits.topk(4)
    engine = start(gap=float(best.values[0] - best.values[2:].mean()))
    pair = [(member, PROMPTS[0])]
    firsts = {run(engine, pair, temperature=5.0, seed=seed)[0][0] for seed in range(20)}
    assert firsts == set(best.indices[:3].tolist())


def test_an_architecture_that_cannot_be_packed_is_refused(start):
    with pytest.raises(UserError, match=r"fork_gap needs plain attention.*unset it"):
        start("qwen3_5")
