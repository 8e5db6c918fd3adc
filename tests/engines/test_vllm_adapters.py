"""Adapters on real vLLM, against what PEFT makes of their exports.

COPES_VLLM_MATRIX=1 adds more architectures and quantisations.
"""

import os
import statistics
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from types import SimpleNamespace

import pytest
import torch

import copes
from copes.engines import start_engine
from copes.engines.decoding_check import check_decoding
from copes.engines.protocol import Request
from copes.engines.slots import SlotAllocator
from copes.rollouts.adapter_policy import start_policy
from copes.runs.folder import Run
from copes.weights.lora import LoraFactors
from copes.weights.reading import Passage
from tests.support import (
    adapters,
    engines,
    hashed_task,
    labelled,
    quantised,
    tiny_models,
    vllm_reading,
)
from tests.support.adapters import ADAPTER, TOKENS, export_after, load, logprobs, plan_of

pytestmark = pytest.mark.vllm


@dataclass(frozen=True)
class Case:
    architecture: str
    rank: int
    ranks: int = 1
    dtype: str = "float32"
    v2: bool = False
    method: str | None = None

    def __str__(self):
        name = f"{self.architecture}-{self.method or self.dtype}-rank{self.rank}-tp{self.ranks}"
        return name + "-v2" * self.v2


CASES = [
    Case("qwen2", rank=3, v2=True),
    Case("qwen3_5", rank=1, ranks=2, dtype="bfloat16"),
    Case("llama", rank=1, dtype="bfloat16", method="w8a8"),
]
if os.environ.get("COPES_VLLM_MATRIX"):
    CASES += [Case("gpt2", rank=2, ranks=2), Case("llama", rank=8, ranks=2)]
    # The CPU build's 4-bit kernels need AVX-512.
    CASES += [Case("llama", 1, dtype="bfloat16", method=each) for each in ("w4a16", "awq", "gptq")]


@pytest.fixture(scope="module", params=CASES, ids=str)
def started(request, tmp_path_factory):
    """An engine whose current adapter has had one update."""
    case, folder = request.param, tmp_path_factory.mktemp("adapter")
    model = plain = tiny_models.build(case.architecture, folder / "model", case.dtype)
    if case.method:
        model = quantised.quantise(plain, folder / "packed", case.method)
        plain = quantised.quantise(plain, folder / "plain", case.method, restored=True)
    keys = {"adapter.rank": case.rank, "tensor_parallel": case.ranks, "engine": "vllm"}
    plan = plan_of(model, **keys, **{"weights.include": ["*"], "speed.member_slots": 3})
    strategy = copes.CoPES(8, 2, sigma=0.04, alpha=0.08, seed=5)
    update = strategy.tell(strategy.ask(0), [0, 1, 0.25, 0.5, 1, 0, 0.75, 0])
    spec = vllm_reading.with_feedback(plan.engine)
    if case.v2:  # Prefills then come in chunks.
        spec = replace(spec, vllm={"max_num_batched_tokens": 80, "max_num_seqs": 16})
    with engines.v2_runner() if case.v2 else nullcontext():
        engine = start_engine(spec)
    with closing(engine):
        policy = start_policy(engine, plan.engine)
        policy.apply(update)
        members = strategy.ask(1)[::2]
        folders = {
            member: export_after(plan, [update], folder / str(index), member)
            for index, member in enumerate([None, *members])
        }
        yield SimpleNamespace(
            case=case,
            engine=engine,
            spec=spec,
            policy=policy,
            members=members,
            folders=folders,
            plain=plain,
            peft={member: load(plain, path) for member, path in folders.items()},
            # With W8A8, vLLM also rounds the activations to 8 bits, and PEFT does not.
            tolerance=1e-4 if case.dtype == "float32" else 0.25 if case.method == "w8a8" else 0.15,
        )


def mean_gap(first, second):
    return statistics.fmean(abs(one - other) for one, other in zip(first, second, strict=True))


def write(started, members, shared):
    """Return each member's completion of one prompt, with all of them in one batch."""
    assert all(started.policy.acquire(member, 1) for member in members)
    requests = [started.policy.route(Request(TOKENS, 6), member, shared) for member in members]
    completions, _ = engines.generate(started.engine, requests)
    for member in members:
        started.policy.release(member)
    return completions


def test_the_base_is_frozen_and_prompts_can_be_shared(started):
    assert "weights frozen" in started.engine.description
    assert "on our kernel" in started.engine.description
    assert started.engine.sharing_obstacle is None
    assert not started.case.v2 or "V2 model runner" in started.engine.description


def test_the_current_adapter_and_a_member_are_what_peft_makes_of_their_exports(started):
    others = [logprobs(load(started.plain))]
    for member in (None, started.members[0], started.members[-1]):
        found = started.policy.logprobs(TOKENS, member)
        assert mean_gap(found, logprobs(started.peft[member])) < started.tolerance
        assert all(mean_gap(found, other) > 0.45 for other in others)
        others.append(found)


def test_members_act_after_a_prompt_that_the_current_adapter_read(started):
    shared, (first, *others) = len(TOKENS) - 1, started.members
    found = write(started, [first], shared) + write(started, others, shared)
    (block,) = set(started.engine.on_workers(engines.setting, "cache_config", "block_size"))
    assert [each.reused_tokens for each in found[1:]] == [shared // block * block] * 3
    assert len({each.tokens for each in found}) > 1
    assert [each.tokens for each in found] != [
        write(started, [member], 0)[0].tokens for member in started.members
    ]
    if started.case.dtype == "float32":
        reader = started.peft[None]
        assert [each.tokens for each in found] == [
            adapters.greedy_after(reader, started.peft[member], TOKENS, shared, 6)
            for member in started.members
        ]


@pytest.mark.parametrize(
    ("fault", "message"),
    [("tokens", "moves the shared prompt"), ("blocks", "after another member")],
)
def test_the_check_of_sharing_fails_if_either_patch_does(started, fault, message):
    started.policy._forget_current()  # The check writes over the slots.
    if started.case.ranks == 1 or fault == "blocks":  # Other ranks are in other processes.
        found = started.engine._host.call(engines.check_broken_sharing, started.spec, fault)
        assert message in found
    assert started.engine._host.call(engines.check_broken_sharing, started.spec, None) is None


def test_a_reading_under_an_adapter_and_a_term_is_that_of_transformers(started):
    started.policy._forget_current()  # This writes over the slots.
    plain = replace(started.spec, engine="transformers", model=str(started.plain), vllm={})
    factors = LoraFactors(replace(started.members[0], rank=started.case.rank))
    with closing(start_engine(replace(plain, tensor_parallel=1))) as reference:
        rounds = started.case.method == "w8a8"
        vllm_reading.compare(
            started.engine, reference, started.spec, factors, rounds_activations=rounds
        )


def test_a_reading_finds_the_prompt_that_members_shared_and_skips_no_position(started):
    started.policy._forget_current()
    engine, slots = started.engine, SlotAllocator(started.engine, 2)
    (block,) = set(engine.on_workers(engines.setting, "cache_config", "block_size"))
    current, member = (
        slots.load(LoraFactors(replace(each, rank=started.case.rank)))
        for each in started.members[:2]
    )
    tokens = (TOKENS * 5)[: block + 8]
    late, early = (Passage(tokens, (first, block + 7)) for first in (block + 1, block))
    with vllm_reading.counting_tokens(engine) as counts:
        shared = {"shared_tokens": block + 1, "shared_lora": current}
        engines.generate(engine, [Request(tokens, 1, lora=member, **shared)])
        for passage, lora in (late, current), (early, current), (late, member):
            engine.read([passage], lora)
    assert sum(counts) == len(tokens) + 7 + 2 * (block + 7)


def test_vllms_kernel_takes_over_from_one_that_differs_unless_it_is_unsafe(tiny_model, tmp_path):
    keys = {"vllm.additional_config": {"copes_lora_kernel": "vllm"}, "weights.include": ["*"]}
    plan = plan_of(tiny_model("llama"), engine="vllm", **keys, **ADAPTER)
    member = copes.CoPES(8, 2, sigma=0.04).ask(0)[0]
    expected = logprobs(load(plan.config.model, export_after(plan, [], tmp_path / "out", member)))
    with closing(start_engine(plan.engine)) as engine:
        assert "on vLLM's kernel" in engine.description
        check_decoding(engine, plan.engine)  # Start-up leaves it out, since there are no graphs.
        engine.on_workers(engines.choose_with_a_broken_kernel, False)
        name, warnings = engine._host.call(engines.describe_kernel)
        assert name == "vLLM's kernel" and "off by 1 of their size" in warnings[-1]
        found = start_policy(engine, plan.engine).logprobs(TOKENS, member)
        assert mean_gap(found, expected) < 1e-4
        engine.on_workers(engines.choose_with_a_broken_kernel, True)
        with pytest.raises(copes.UserError, match=r"on Hopper GPUs.*another release of vLLM"):
            engine._host.call(engines.describe_kernel)
        engine.on_workers(engines.choose_with_a_broken_kernel, False, True)
        with pytest.raises(copes.UserError, match=r"kernels fail here \(no such luck\), and ours"):
            engine._host.call(engines.describe_kernel)


def test_a_run_on_vllm_is_the_run_on_transformers(tiny_model, tmp_path):
    keys = ADAPTER | {"context_length": 512, "strategy.sigma": "auto", "revisits": 1}
    ours, theirs = (
        hashed_task.train(tiny_model("llama"), tmp_path / engine, keys | {"engine": engine}).folder
        for engine in ("transformers", "vllm")
    )
    ours, theirs = Run.open(ours).ledger, Run.open(theirs).ledger
    assert theirs.header.settings["strategy.perturb_prompt"] is False
    assert theirs.header.layout == ours.header.layout
    assert theirs.checksums == ours.checksums
    assert len(set(ours.checksums.values())) == 4


def test_auto_learns_on_vllm_with_nothing_tuned(tiny_model, tmp_path):
    def letters(output):
        return sum(each.isascii() and each.isalpha() for each in output) / 4

    keys = {"engine": "vllm", "context_length": 512, "steps": 6, "agent.max_tokens": 4}
    keys |= {"data.validation_size": 16}
    model = tiny_model("llama", "bfloat16" if torch.cuda.is_available() else "float32")
    rows = [{"question": f"Say {n}."} for n in range(48)]
    trained = copes.train("auto", tmp_path, model=model, data=rows, reward=letters, **keys)
    settings = Run.open(tmp_path).ledger.header.settings
    assert (settings["adapter.rank"], settings["strategy.perturb_prompt"]) == (1, False)
    assert settings["feedback.enabled"] is True
    assert trained.gain.low > 0 and trained.gain.mean > 0.15


def test_examples_are_learned_on_vllm_as_on_transformers(tiny_model, tmp_path):
    ours, theirs = (
        labelled.train(tiny_model("llama"), tmp_path / name, engine=name, context_length=512)
        for name in ("transformers", "vllm")
    )
    assert theirs.ledger.lessons[0].loss == pytest.approx(ours.ledger.lessons[0].loss, abs=0.02)
    assert theirs.metrics.rows[0]["examples"]["validation_score"] == 1
