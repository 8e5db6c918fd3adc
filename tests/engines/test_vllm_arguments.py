"""The arguments that vLLM is started with, and those that are refused before it starts."""

import json
from dataclasses import replace
from pathlib import Path
from typing import get_args

import pytest

from copes.engines.protocol import SlotSpec
from copes.engines.vllm.arguments import (
    GIB,
    LORA_RANKS,
    RESERVED_KEY,
    RESIDENT_KEY,
    STASH_KEY,
    Build,
    _reservation,
    engine_arguments,
    gpu_defaults,
    miscompiles_lora,
)
from copes.engines.vllm.engine import VllmEngine
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import TensorSpec
from copes.weights.shape import Shape
from copes.weights.trainable import ModelWeights
from copes.weights.trained import trained_layout
from tests.support import engines

CPU = Build(on_cpu=True, memory=8 * GIB)
GPU = Build(on_cpu=False, memory=24 * GIB)
QWEN = Shape(json.loads((Path(__file__).parents[1] / "memory" / "qwen3_5_4b.json").read_text()))
QWEN_BYTES = 2 * 4_659_865_088


@pytest.fixture(scope="module")
def spec(tiny_model):
    return engines.engine_spec("vllm", tiny_model())


def with_slots(spec, rank=1, **changes):
    layout = trained_layout(Checkpoint.open(spec.model), low_rank=True)
    return replace(spec, trainable=ModelWeights(layout), slots=SlotSpec(rank, 4), **changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantization": "fp8"}, "quantised model"),
        ({"max_model_len": 8}, "context_length"),
        ({"additional_config": {"copes_weights": "fast"}}, "auto or reload"),
    ],
)
def test_arguments_that_would_break_training_are_refused_at_once(spec, arguments, message):
    with pytest.raises(UserError, match=message):
        VllmEngine(replace(spec, vllm=arguments))


def test_a_users_arguments_win_over_the_defaults(spec):
    chosen = {"block_size": 64, "gpu_memory_utilization": 0.1}
    arguments = engine_arguments(replace(spec, vllm=chosen), CPU)
    assert arguments.items() >= chosen.items()
    assert "kv_cache_memory_bytes" not in arguments


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 513}, "set strategy.rank to 512 or less"),
        ({"vllm": {"max_loras": 2}}, "set speed.member_slots instead"),
        ({"vllm": {"fully_sharded_loras": True}}, "remove it"),
    ],
)
def test_low_rank_members_that_vllm_cannot_run_are_refused_at_once(spec, options, message):
    with pytest.raises(UserError, match=rf"\A[^\n]*{message}[^\n]*\Z"):
        VllmEngine(with_slots(spec, **options))


def test_what_only_one_build_can_run_beside_slots_is_refused_on_the_other(spec, tiny_model):
    experts = engines.engine_spec("vllm", tiny_model("qwen3_moe"), "bfloat16")
    assert engine_arguments(with_slots(experts), GPU)["enable_lora"]
    with pytest.raises(UserError, match="CPU build cannot run a model with experts"):
        engine_arguments(with_slots(experts), CPU)
    with pytest.raises(UserError, match="do not take float32"):
        engine_arguments(with_slots(spec), GPU)


@pytest.mark.parametrize(("rank", "padded"), [(1, 1), (2, 8), (8, 8), (9, 16), (257, 320)])
def test_slots_are_padded_to_a_listed_rank_and_cover_the_trained_layers(spec, rank, padded):
    arguments = engine_arguments(with_slots(spec, rank), CPU)
    assert (arguments["max_lora_rank"], arguments["max_loras"]) == (padded, 5)
    assert arguments["lora_target_modules"] == ["c_attn", "c_fc", "c_proj"]


@pytest.mark.vllm
def test_the_listed_ranks_are_those_of_the_installed_vllm():
    from vllm.config.lora import MaxLoRARanks

    assert get_args(MaxLoRARanks) == LORA_RANKS


def test_without_a_cuda_toolkit_no_layer_is_left_to_flashinfer(spec):
    def kernels(capability, has_flashinfer, **changes):
        build = replace(GPU, capability=capability, has_flashinfer=has_flashinfer)
        found = gpu_defaults(replace(spec, **changes), QWEN, QWEN_BYTES, build)
        return found.get("gdn_prefill_backend"), found.get("attention_backend")

    assert kernels(90, False) == ("triton", None)
    assert kernels(100, False) == ("triton", "TRITON_ATTN")
    assert kernels(100, True) == (None, None)
    own = {"additional_config": {"gdn_prefill_backend": "cutedsl"}, "attention_config": {}}
    assert kernels(100, False, vllm=own) == (None, None)


def test_trained_experts_on_a_gpu_take_kernels_that_leave_them_in_place(spec, tiny_model):
    experts = engines.engine_spec("vllm", tiny_model("qwen3_moe"))
    assert engine_arguments(experts, GPU)["moe_backend"] == "triton"
    assert "moe_backend" not in engine_arguments(experts, CPU) | engine_arguments(spec, GPU)


def test_a_gpu_runs_no_more_sequences_than_it_has_room_for_their_states(spec):
    def sequences(gib, **changes):
        qwen = replace(spec, dtype="bfloat16", **changes)
        return gpu_defaults(qwen, QWEN, QWEN_BYTES, Build(False, gib * GIB))["max_num_seqs"]

    # A sequence's states are 49.1 MiB, and the weights 8.68 GiB.
    assert [sequences(gib) for gib in (12, 16, 24, 48, 80, 140)] == [8, 31, 108, 256, 645, 1024]
    assert sequences(16, tensor_parallel=2) == 153
    assert sequences(24, vllm={"gpu_memory_utilization": 0.7}) == 53
    assert sequences(24, vllm={"kv_cache_memory_bytes": GIB}) == 10
    assert "max_num_seqs" not in engine_arguments(spec, GPU)


def test_the_base_stays_on_a_gpu_only_for_dense_members_and_where_it_fits(spec):
    def reserved(spec):
        found = engine_arguments(spec, GPU)["additional_config"]
        return found[RESIDENT_KEY], found[RESERVED_KEY]

    spec = replace(spec, writes_members=True)
    is_resident, workspace = reserved(replace(spec, vllm={"kv_cache_memory_bytes": 22 * GIB}))
    assert not is_resident and workspace > 0
    assert reserved(spec) == (True, workspace + spec.base_bytes)
    assert not reserved(with_slots(spec, writes_members=False, dtype="bfloat16"))[0]
    assert not reserved(replace(spec, tensor_parallel=2))[0]


def test_the_papers_model_has_its_stash_on_24_gb_at_its_whole_context(spec):
    layout = (TensorSpec("weight", (QWEN_BYTES // 2,), "bfloat16"),)
    keys = {"trainable": ModelWeights(layout), "dtype": "bfloat16", "context_length": 131072}
    paper = replace(spec, writes_members=True, **keys)
    found = _reservation(paper, QWEN, QWEN_BYTES, Build(False, 24 * GIB))
    assert (found[RESIDENT_KEY], found[STASH_KEY]) == (False, QWEN_BYTES // 4)


def test_a_gpu_without_room_for_the_base_stashes_a_subspace_or_what_fits(spec):
    spec, size = replace(spec, writes_members=True), spec.base_bytes
    stashes = [spec.stash_bytes(free * size, 0) / size for free in (4, 3, 0.5, -1)]
    assert stashes == [0, 0.25, 0.125, 0]
    assert spec.stash_bytes(3 * size, 3 * size) == 0  # One episode's cache comes first.
    assert replace(spec, writes_members=False).stash_bytes(3 * size, 0) == 0


def test_vllms_kernels_are_distrusted_on_hopper_until_the_release_that_fixed_them():
    assert miscompiles_lora("0.32.0", (9, 0), 8)
    assert not miscompiles_lora("0.33.0", (9, 0), 8)
