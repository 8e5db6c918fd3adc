from dataclasses import replace

import pytest

from copes import CoPES, CopesError
from copes.engines import start_engine
from copes.engines.protocol import EngineError, SlotSpec
from copes.engines.slots import SlotAllocator
from copes.weights.lora import LoraFactors
from tests.support.engines import engine_spec, slot_logprobs

MEMBERS = CoPES(5, 1, sigma=0.05, rank=2).ask(0)
FACTORS = [LoraFactors(member) for member in MEMBERS]
TOKENS = tuple(range(5, 15))


@pytest.fixture
def engine(tiny_model):
    spec = engine_spec("transformers", tiny_model("llama"), include=["*_proj.*"])
    return start_engine(replace(spec, slots=SlotSpec(lora_rank=2, count=3)))


def test_a_slot_is_used_again_under_a_new_name(engine):
    slots = SlotAllocator(engine, 2)
    first, second = map(slots.load, FACTORS[:2])
    with pytest.raises(EngineError, match="all 2 LoRA slots are taken"):
        slots.load(FACTORS[2])
    slots.unload(first)
    third = slots.load(FACTORS[2])
    assert third.slot == first.slot != second.slot
    assert len({first.name, second.name, third.name}) == 3


def test_more_factors_than_slots_are_scored_in_waves_beside_a_taken_slot(engine):
    expected = [slot_logprobs(engine, TOKENS, member) for member in MEMBERS]
    slots = SlotAllocator(engine, 3)
    held = slots.load(FACTORS[0])
    found = [*slots.logprobs(TOKENS, FACTORS), *engine.lora_logprobs(TOKENS, [held])]
    for row, wanted in zip(found, [*expected, expected[0]], strict=True):
        assert row == pytest.approx(wanted, abs=1e-4)
    assert slots.free == 2


def test_factors_of_another_rank_are_refused_and_take_no_slot(engine):
    slots = SlotAllocator(engine, 1)
    with pytest.raises(CopesError, match="do not fit slots of rank 2"):
        slots.load(LoraFactors(replace(MEMBERS[0], rank=1)))
    assert slots.free == 1
