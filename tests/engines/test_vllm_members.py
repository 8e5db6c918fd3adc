"""Low-rank members in real vLLM's LoRA slots, against the same members written in place.

COPES_VLLM_MATRIX=1 adds more architectures, ranks and forms of episodes.
"""

import os
from collections import deque
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from types import SimpleNamespace

import pytest

import copes
from copes.engines import start_engine
from copes.engines.probe import distance, probe_slots
from copes.engines.protocol import EngineSpec, Request, SlotSpec
from copes.engines.slots import SlotAllocator
from copes.errors import UserError
from copes.runs.folder import Run
from copes.weights.checkpoint import Checkpoint
from copes.weights.lora import LoraFactors
from copes.weights.replay import checksum_of, replay_tensor
from copes.weights.tensor_file import write_safetensors
from copes.weights.trainable import ModelWeights
from copes.weights.trained import read_base, trained_layout
from tests.support import engines, hashed_task, tiny_models, vllm_reading
from tests.support.engines import generate, slot_logprobs
from tests.support.own_episodes import FORMS, ROWS

pytestmark = pytest.mark.vllm

SLOTS = 3
# Several blocks of the prefix cache.
TOKENS = tuple(range(3, 103))
TOLERANCES = {"float32": 1e-3, "bfloat16": 0.25}


@dataclass(frozen=True)
class Case:
    architecture: str
    rank: int
    ranks: int = 1
    force_reload: bool = False
    exclude: tuple[str, ...] = ()
    dtype: str = "float32"
    v2: bool = False

    def __str__(self):
        name = f"{self.architecture}-{self.dtype}-rank{self.rank}-tp{self.ranks}"
        return name + "-reload" * self.force_reload + "-v2" * self.v2


CASES = [
    # vLLM has no slots of rank 3, and one third of a fused layer is frozen.
    Case("qwen2", rank=3, exclude=("*.k_proj.*",), v2=True),
    # Its weights are transposed, and vLLM does not list it among the models that take LoRA.
    Case("gpt2", rank=2, ranks=2, force_reload=True),
    Case("qwen3_5", rank=1, dtype="bfloat16"),
]
MATRIX = bool(os.environ.get("COPES_VLLM_MATRIX"))
if MATRIX:
    CASES += [Case("qwen3_5", rank=1, ranks=2, dtype="bfloat16")]
    CASES += [Case("llama", rank=8, ranks=2), Case("qwen3", rank=1, force_reload=True)]
    CASES += [Case("qwen3", rank=1, force_reload=True, v2=True)]


@pytest.fixture(scope="module", params=CASES, ids=str)
def started(request, tmp_path_factory):
    case = request.param
    folder = tiny_models.build(case.architecture, tmp_path_factory.mktemp("model"), case.dtype)
    checkpoint = Checkpoint.open(folder)
    layout = trained_layout(checkpoint, (), case.exclude, case.dtype, low_rank=True)
    spec = EngineSpec(
        "vllm",
        str(folder),
        ModelWeights(layout),
        case.dtype,
        context_length=512,
        tensor_parallel=case.ranks,
        vllm={"additional_config": {"copes_weights": "reload"}} if case.force_reload else {},
        slots=SlotSpec(case.rank, SLOTS),
    )
    spec = vllm_reading.with_feedback(spec)
    base = folder.parent / f"{folder.name}.safetensors"
    write_safetensors(base, layout, read_base(checkpoint, layout).__getitem__)
    strategy = copes.CoPES(8, 2, sigma=0.03, alpha=0.03, seed=5, rank=case.rank, mirrored=True)
    members = strategy.ask(0)
    with engines.v2_runner() if case.v2 else nullcontext():
        engine = start_engine(spec)
    with closing(engine):
        yield SimpleNamespace(
            case=case,
            engine=engine,
            spec=spec,
            base=base,
            names=[tensor.name for tensor in layout],
            members=members,
            update=strategy.tell(members, [0, 1, 0.25, 0.5, 1, 0, 0.75, 0]),
            tolerance=TOLERANCES[case.dtype],
        )


@pytest.fixture
def engine(started):
    started.engine.load_base(started.base)
    return started.engine


def in_waves(engine, pairs):
    """Each request's tokens. A member enters as soon as a slot is free, while the others run."""
    waiting, finished = deque(enumerate(pairs)), {}
    slots, loras = SlotAllocator(engine, SLOTS), {}
    while len(finished) < len(pairs):
        while waiting and (slots.free or waiting[0][1][0] is None):
            key, (member, request) = waiting.popleft()
            loras[key] = member and slots.load(LoraFactors(member))
            engine.submit(key, replace(request, lora=loras[key]))
        for key, completion in engine.step():
            finished[key] = completion.tokens
            if loras[key]:
                slots.unload(loras[key])
    return [finished[key] for key in range(len(pairs))]


def check_written_by(started, member, request, tokens):
    """Check that the member, written in place, would choose these tokens."""
    engine = started.engine
    if member:
        engine.perturb(member)
    (own,), _ = generate(engine, [replace(request, lora=None)])
    if own.tokens != tokens:  # Rounding may only decide between two tokens that are nearly tied.
        fork = next(at for at in range(len(tokens)) if own.tokens[at] != tokens[at])
        ends = [engine.logprobs(request.tokens + t[: fork + 1])[-1] for t in (own.tokens, tokens)]
        assert abs(ends[0] - ends[1]) < started.tolerance
    engine.restore()


def replayed(model, layout, updates):
    """The checksum of the model with the updates applied, with no engine."""
    base = read_base(Checkpoint.open(model), layout)
    return checksum_of((name, replay_tensor(layout, name, base[name], updates)) for name in base)


def test_start_up_names_the_slots_and_the_way_of_the_weights(started, engine):
    assert f"{SLOTS} LoRA slots on our kernel" in engine.description
    way = "reloaded (as asked)" if started.case.force_reload else "written in place"
    assert way in engine.description
    assert not started.case.v2 or "V2 model runner" in engine.description


def test_a_batched_member_is_the_member_written_in_place_also_after_an_update(started, engine):
    bases = []
    for _ in range(2):
        bases.append(engine.logprobs(TOKENS))
        for member in started.members[0], started.members[-1]:
            batched = slot_logprobs(engine, TOKENS, member)
            empty = slot_logprobs(engine, TOKENS, member, frozenset())
            engine.perturb(member)
            in_place = engine.logprobs(TOKENS)
            engine.restore()
            assert distance(batched, in_place) < started.tolerance
            assert distance(empty, bases[-1]) < started.tolerance
            assert distance(batched, bases[-1]) > 4 * started.tolerance
        engine.apply(started.update)
    assert distance(*bases) > 4 * started.tolerance


def test_more_members_than_slots_pass_in_waves_beside_the_base(started, engine):
    # One prompt for all, so that a slot's next member would find the last one's cache.
    requests = [
        (member, Request(TOKENS, max_tokens=3 + 2 * (index % 3)))
        for index, member in enumerate(started.members)
    ]
    for position in (2, 7):
        requests.insert(position, (None, Request(TOKENS, max_tokens=8)))
    written = in_waves(engine, requests)
    assert len({tokens[:3] for tokens in written}) > SLOTS + 1
    for (member, request), tokens in zip(requests, written, strict=True):
        check_written_by(started, member, request, tokens)


def test_a_member_reuses_its_own_cache_and_no_other(started, engine):
    (block,) = set(engine.on_workers(engines.setting, "cache_config", "block_size"))
    prompt = (TOKENS * 5)[: block + 5]
    generate(engine, [Request(prompt, max_tokens=1)])
    for member in started.members[:2]:
        lora = SlotAllocator(engine, 1).load(LoraFactors(member))
        (first,), _ = generate(engine, [Request(prompt, max_tokens=2, lora=lora)])
        turn = Request((*prompt, *first.tokens, 7, 8), max_tokens=2, lora=lora)
        (second,), _ = generate(engine, [turn])
        assert (first.reused_tokens, second.reused_tokens) == (0, block)


def test_a_later_turn_reuses_what_the_member_wrote(started, engine):
    (block,) = set(engine.on_workers(engines.setting, "cache_config", "block_size"))
    member, prompt = started.members[0], (TOKENS * 5)[: block - 3]
    lora = SlotAllocator(engine, 1).load(LoraFactors(member))
    (first,), _ = generate(engine, [Request(prompt, max_tokens=8, lora=lora)])
    turn = Request((*prompt, *first.tokens, 7, 8), max_tokens=3, lora=lora)
    (second,), _ = generate(engine, [turn])
    assert second.reused_tokens == block
    check_written_by(started, member, turn, second.tokens)


def test_an_update_and_a_snapshot_give_the_replayed_checksum(started, engine):
    layout, before = started.spec.layout, engine.checksum()
    engine.apply(started.update)
    assert engine.checksum() == replayed(started.spec.model, layout, [started.update]) != before
    engine.load_base(started.base)
    assert engine.checksum() == before


def test_a_reading_under_a_member_and_a_term_is_that_of_transformers(started, engine):
    plain = replace(started.spec, engine="transformers", tensor_parallel=1, vllm={})
    with closing(start_engine(plain)) as reference:
        vllm_reading.compare(engine, reference, started.spec, LoraFactors(started.members[0]))


def test_the_probe_names_a_tensor_whose_slots_the_model_passes_by(started, engine):
    layer = "1.mlp.c_fc" if started.case.architecture == "gpt2" else "1.mlp.down_proj"
    (name,) = (name for name in started.names if name.endswith(f"{layer}.weight"))
    engine.on_workers(engines.bypass_lora, layer, True)
    try:
        with pytest.raises(UserError, match=f"factors for {name} do not move"):
            probe_slots(engine, started.spec.slots, started.spec.trainable.matrices)
    finally:
        engine.on_workers(engines.bypass_lora, layer, False)


# The examples' tests train a rollout on this engine, and the server's tests train every form.
@pytest.mark.parametrize("form", FORMS if MATRIX else ["gym"])
def test_a_users_episodes_train_and_replay_to_the_engines_checksum(form, tiny_model, tmp_path):
    options = {"engine": "vllm", "steps": 2, "context_length": 512, "speed.member_slots": SLOTS}
    options |= {"strategy.rank": 1, "strategy.population": 8, "strategy.group_size": 4}
    options |= {"strategy.sigma": "auto", "strategy.alpha": "auto", "snapshots.every": 1}
    settings = hashed_task.settings(tiny_model("llama")) | options
    copes.train(settings, tmp_path, data=ROWS, **FORMS[form])
    ledger = Run.open(tmp_path).ledger
    layout, updates = ledger.header.layout, [step.update for step in ledger.steps]
    assert [update.rank for update in updates] == [1, 1]
    snapshots = Run.open(tmp_path).snapshots  # They came from vLLM's process.
    assert [snapshots.checksum(step) for step in (1, 2)] == [ledger.checksums[s] for s in (1, 2)]
    if form == "gym":  # Each later turn found the earlier ones' whole blocks in the cache.
        row = Run.open(tmp_path).metrics.rows[-1]
        assert row["tokens"]["reused"] > row["tokens"]["prompt"] + row["tokens"]["tool"]
    assert len(set(ledger.checksums.values())) == 3
    assert replayed(tiny_model("llama"), layout, updates) == ledger.checksums[2]
