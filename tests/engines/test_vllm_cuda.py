"""The presets on the Python of vLLM's CUDA wheels, at their real sizes on the meta device."""

import json
import os
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import transformers

from copes.config.loading import load_config, preset_names
from copes.config.plan import resolve
from copes.engines.vllm.arguments import GIB, SEQUENCES
from copes.engines.vllm.engine import _environment
from copes.kernels.devices import workspace_bytes
from copes.weights.adapter import Adapter
from copes.weights.checkpoint import Checkpoint
from copes.weights.layout import TensorSpec
from copes.weights.tensor_file import _header, byte_size
from scripts.fetch_vllm_cuda import FOLDER, RELEASES
from tests.support import quantised, tiny_models
from tests.support.meta_gpu import PLANNED
from tests.support.vllm_reading import with_feedback

pytestmark = pytest.mark.vllm

# Compute capability and memory.
T4, A4000, L4 = (75, 15 * GIB), (86, 16 * GIB), (89, 22 * GIB)
GPUS = {"paper": L4, "members": A4000, "quickstart": T4, "4bit": L4}
# The 4-bit preset's model is AWQ. The other formats are built at the quickstart's size.
GPUS |= dict.fromkeys(("gptq", "fp8", "w4a16", "w8a8"), L4)
ADAPTERS = [case for case in GPUS if case not in ("paper", "members")]
# vLLM 0.33 refuses LoRA on GPT-2, and 0.35 moved the other two to its Transformers back end.
SMALL = [f"{name}-{kind}" for name in ("gpt2", "llama", "qwen2") for kind in ("adapter", "members")]
GPUS |= dict.fromkeys([*SMALL, "feedback"], L4)
# An estimate, with the tool's description.
QUICKSTART_PROMPT_TOKENS = 300
QWEN3_5 = json.loads((Path(__file__).parents[1] / "memory" / "qwen3_5_4b.json").read_text())
QWEN3_5["text_config"]["mamba_ssm_dtype"] = "float32"
QWEN3_14B = json.loads((Path(__file__).parents[1] / "memory" / "qwen3_14b.json").read_text())
QWEN3 = {
    "architectures": ["Qwen3ForCausalLM"],
    "model_type": "qwen3",
    "hidden_size": 1024,
    "intermediate_size": 3072,
    "num_hidden_layers": 28,
    "num_attention_heads": 16,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "vocab_size": 151936,
    "max_position_embeddings": 40960,
    "tie_word_embeddings": True,
}


def hollow(values, folder, method=None):
    """Write a checkpoint of this architecture whose weights are a hole in the file."""
    config = transformers.CONFIG_MAPPING[values["model_type"]].from_dict(values)
    config.dtype = torch.bfloat16
    tiny_models.build_tokenizer(values["model_type"]).save_pretrained(folder)
    with torch.device("meta"):
        model = getattr(transformers, values["architectures"][0])(config)
    tensors = {name: each.detach().bfloat16() for name, each in model.named_parameters()}
    if method:
        config.quantization_config = quantised.settings_of(method, 128)
        tensors = quantised.stored(tensors, method, 128)
    config.save_pretrained(folder)
    specs = [
        TensorSpec(name, tuple(each.shape), str(each.dtype).removeprefix("torch."))
        for name, each in tensors.items()
    ]
    with (folder / "model.safetensors").open("wb") as file:
        file.truncate(file.write(_header(specs)) + sum(map(byte_size, specs)))
    return folder


def spec_of(preset, model, **settings):
    config = load_config(preset, {"model": str(model)} | settings)
    checkpoint = Checkpoint.open(model)
    return resolve(config, checkpoint).engine


@pytest.fixture(scope="module")
def specs(tmp_path_factory):
    root = tmp_path_factory.mktemp("hollow")
    large, small = hollow(QWEN3_5, root / "large"), hollow(QWEN3, root / "small")
    kinds = {"adapter": {"adapter.rank": 1}, "members": {"strategy.rank": 1}}
    keys = {"engine": "vllm", "context_length": 256, "speed.member_slots": 4}
    tiny = {}
    for case in SMALL:
        name, kind = case.split("-")
        model = tiny_models.build(name, root / case, "bfloat16")
        tiny[case] = spec_of({}, model, **keys, **kinds[kind])
    tiny["llama-adapter"] = spec_of(
        {}, root / "llama-adapter", dtype="float16", **keys, **kinds["adapter"]
    )
    no_layers = Adapter((), 1, 1, 0, "bfloat16")
    tiny["feedback"] = replace(tiny["llama-adapter"], trainable=no_layers, slots=None)
    specs = tiny | {
        "paper": spec_of("math-copes", large),
        "members": spec_of("math-copes", large, context_length=8192, strategy={"rank": 1}),
        # That is what `auto` comes to on a T4.
        "quickstart": spec_of("gpu-quickstart", small, dtype="float16"),
        "4bit": spec_of("gpu-4bit", hollow(QWEN3_14B, root / "awq", "awq")),
        **{each: spec_of("gpu-4bit", hollow(QWEN3, root / each, each)) for each in ADAPTERS[2:]},
    }
    yield {case: spec if case == "paper" else with_feedback(spec) for case, spec in specs.items()}
    shutil.rmtree(root)


@pytest.fixture(scope="module", params=RELEASES)
def found(request, specs, tmp_path_factory):
    wheel, folder = FOLDER / request.param, tmp_path_factory.mktemp("meta")
    if not wheel.is_dir():
        pytest.skip("vLLM's CUDA wheels are not unpacked: run python scripts/fetch_vllm_cuda.py")
    (folder / "cases").write_bytes(pickle.dumps({name: (GPUS[name], specs[name]) for name in GPUS}))
    environment = _environment(1, debug=False) | {"VLLM_CACHE_ROOT": str(folder)}
    environment["PYTHONPATH"] = f"{wheel}{os.pathsep}{environment['PYTHONPATH']}"
    program = [sys.executable, "-m", "tests.support.meta_gpu", folder / "cases", folder / "found"]
    subprocess.run(program, env=environment, check=True)
    found = json.loads((folder / "found").read_text())
    assert found["version"] == request.param
    return found


def test_the_papers_es_presets_all_start_the_same_engine(specs):
    names = [name for name in preset_names() if name.startswith(("math-", "qa-"))]
    started = [spec_of(name, specs["paper"].model) for name in names if "grpo" not in name]
    assert started == [specs["paper"]] * 10


@pytest.mark.parametrize("case", ["paper", "members"])
def test_every_trained_element_lies_in_place_and_nothing_is_derived(found, specs, case):
    assert (found[case]["failure"], found[case]["unplaced"]) == (None, [])
    assert found[case]["derived"] == []
    assert found[case]["placed"] == 4_205_751_296


@pytest.mark.parametrize("case", ["members", *ADAPTERS, *SMALL])
def test_every_factor_of_a_member_reaches_a_slot(found, case):
    assert found[case]["unslotted"] == []


def test_our_kernel_agrees_with_vllms_for_gpus_and_serves_its_layers(found):
    both = ["lora_expand", "lora_shrink"]
    chosen = {"is_ours": True, "problem": None, "fault": None, "compared_with": both}
    assert found["llama-adapter"]["kernel"] == chosen
    assert found["llama-adapter"]["terms"] == [[False, True, False]]


@pytest.mark.parametrize("case", ADAPTERS)
def test_our_kernel_is_chosen_where_vllms_raises(found, case):
    assert found[case]["kernel"]["is_ours"] and not found[case]["kernel"]["compared_with"]


@pytest.mark.parametrize("case", ADAPTERS)
def test_a_quantised_base_stays_packed(found, case):
    (method,) = found[case]["methods"]
    assert ("Unquantized" in method) == (case == "quickstart")


def test_the_4_bit_preset_has_room_for_an_episode_in_each_slot(found, specs):
    if found["version"] == PLANNED:
        cache, config = found["4bit"]["cache"], load_config("gpu-4bit")
        room = cache["blocks"] * cache["block_tokens"]
        assert room > config.speed.member_slots * config.agent.max_tokens


def test_a_gpu_takes_the_v2_runner(found):
    assert all(found[case]["is_v2"] for case in GPUS)


@pytest.mark.parametrize("case", GPUS)
def test_the_cache_keeps_every_state(found, case):
    assert found[case]["retention"] is None


@pytest.mark.parametrize(("case", "share"), [("paper", 0.25), ("members", 0)])
def test_room_for_an_update_and_a_stash_is_held_before_vllm_sizes_its_cache(
    found, specs, case, share
):
    # The whole base of 8 GB does not fit beside the cache on these cards.
    size = specs[case].base_bytes
    assert found[case]["reserved"] == workspace_bytes(size) + share * size


def test_the_cache_has_blocks_for_every_sequences_states(found):
    assert found["members"]["sequences"] < found["paper"]["sequences"] < SEQUENCES
    if found["version"] == PLANNED:
        for case in GPUS:
            # One block in each group is the least that a sequence holds.
            cache = found[case]["cache"]
            assert cache["groups"] * found[case]["sequences"] <= cache["blocks"]
        # With vLLM's own number of sequences, this one would not start.
        assert found["members"]["cache"]["blocks"] < SEQUENCES


def test_a_t4_has_kernels_for_the_quickstart_and_room_for_its_slots(found, specs):
    assert found["quickstart"]["backends"] == ["TRITON_ATTN"]
    if found["version"] == PLANNED:
        cache, config = found["quickstart"]["cache"], load_config("gpu-quickstart")
        episode = QUICKSTART_PROMPT_TOKENS + config.agent.max_tokens
        assert cache["blocks"] * cache["block_tokens"] > specs["quickstart"].slots.count * episode


@pytest.mark.parametrize("case", GPUS)
def test_vllm_accepts_the_requests_of_one_member_after_another(found, case):
    assert found[case]["requests"] == (2 if case in ("paper", "feedback") else 4)


@pytest.mark.parametrize("case", [case for case in GPUS if case != "paper"])
def test_the_tap_is_on_the_last_projection_and_the_final_norm(found, case):
    tap = found[case]["tap"]
    assert tap["modules"] == (["c_proj", "ln_f"] if "gpt2" in case else ["down_proj", "norm"])
    assert tap["is_outermost"] and not tap["changes_cache"]
    assert tap["rows"][0] == tap["rows"][1]
    assert tap["bytes"] < GIB / 2


def test_a_passage_is_read_from_the_v2_runners_records_and_never_from_the_cache(found):
    # The chunk has tokens 32 to 47, and those at 41, 45 and 59 are wanted.
    expected = {"longest_hit": 40, "places": [0, 1], "rows": [8, 12], "tokens": [141, 145]}
    assert found["feedback"]["read"] == expected
