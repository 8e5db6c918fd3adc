from dataclasses import replace

import pytest
import torch

from copes import CoPES
from copes.engines import start_engine
from copes.engines.protocol import EngineSpec, Request, SlotSpec
from copes.engines.slots import SlotAllocator
from copes.engines.transformers import slots
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.lora import LoraFactors
from copes.weights.trainable import ModelWeights
from copes.weights.trained import trained_layout
from tests.support.engines import generate, generate_as, slot_logprobs
from tests.support.tiny_models import ARCHITECTURES

PROMPT = tuple(range(40, 60))
STRATEGY = CoPES(population=4, subspaces=2, sigma=0.02, alpha=0.02, rank=2)
MEMBERS = STRATEGY.ask(0)


@pytest.fixture
def start(tiny_model):
    def engine(architecture="llama", count=4):
        folder = str(tiny_model(architecture))
        layout = trained_layout(Checkpoint.open(folder), low_rank=True)
        spec = EngineSpec("transformers", folder, ModelWeights(layout), "float32", 512)
        return start_engine(replace(spec, slots=SlotSpec(2, count)))

    return engine


def batched(engine, members, **options):
    requests = [Request(PROMPT, 6 + n, **options) for n in range(len(members))]
    return generate_as(engine, list(zip(members, requests, strict=True)))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_batched_member_is_the_member_written_in_place(start, architecture):
    engine = start(architecture)
    for step in range(2):
        members = STRATEGY.ask(step)
        found = [each.tokens for each in batched(engine, [*members, None])]
        assert len({tokens[:6] for tokens in found}) > 2
        assert found[-1] == generate(engine, [Request(PROMPT, 10)])[0][0].tokens
        for member, tokens in zip(members, found, strict=False):
            logprobs = slot_logprobs(engine, PROMPT, member)
            assert logprobs != pytest.approx(engine.logprobs(PROMPT), abs=1e-2)
            engine.perturb(member)
            assert logprobs == pytest.approx(engine.logprobs(PROMPT), abs=2e-4)
            assert tokens == generate(engine, [Request(PROMPT, len(tokens))])[0][0].tokens
            engine.restore()
        engine.apply(STRATEGY.tell(members, [0, 1, 0.25, 0.5]))


@pytest.mark.parametrize("architecture", ["llama", "qwen3_5"])
def test_the_base_can_read_the_prompt_for_a_member(start, architecture):
    engine = start(architecture)
    found = batched(engine, MEMBERS, shared_tokens=len(PROMPT) - 1)
    assert [each.tokens for each in found] != [each.tokens for each in batched(engine, MEMBERS)]
    for member, completion in zip(MEMBERS, found, strict=True):
        engine.restore()
        with torch.inference_mode():
            cache = engine.model(
                torch.tensor([PROMPT[:-1]], device=engine.model.device), use_cache=True
            ).past_key_values
        engine.perturb(member)
        tokens = [PROMPT[-1]]
        with torch.inference_mode():
            for _ in completion.tokens:
                logits = engine.model(
                    torch.tensor([tokens[-1:]], device=engine.model.device), past_key_values=cache
                ).logits
                tokens.append(int(logits.argmax()))
        assert completion.tokens == tuple(tokens[1:])


def test_a_cached_token_belongs_to_its_member(start):
    engine, shared = start(count=1), len(PROMPT) - 5

    def reused(lora):
        request = Request(PROMPT, 1, lora=lora, shared_tokens=shared)
        return generate(engine, [request])[0][0].reused_tokens

    allocator = SlotAllocator(engine, 1)
    first = allocator.load(LoraFactors(MEMBERS[0]))
    assert [reused(first) for _ in range(2)] == [0, len(PROMPT) - 1]
    allocator.unload(first)
    assert reused(allocator.load(LoraFactors(MEMBERS[1]))) == shared  # In the same slot.
    assert reused(None) == shared


def test_the_probe_names_a_tensor_whose_factors_do_nothing(start, monkeypatch):
    lost = "model.layers.1.self_attn.k_proj"
    monkeypatch.setattr(
        "copes.engines.transformers.loading.linear_weights",
        lambda model: {k: v for k, v in slots.linear_weights(model).items() if k != lost},
    )
    with pytest.raises(UserError, match=rf"factors for {lost}\.weight do not move.*exclude"):
        start()
