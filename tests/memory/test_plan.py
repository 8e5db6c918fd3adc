import json
import math
import re
from pathlib import Path

import pytest
import torch
import transformers

from copes import UserError
from copes.config.loading import load_config
from copes.config.plan import resolve
from copes.memory import describe, machine, make_plan, memory_report, parse_tokens
from copes.memory.cards import parse_gpus
from copes.memory.parameters import count_parameters
from copes.weights.checkpoint import Checkpoint
from copes.weights.shape import Shape
from tests.support import quantised
from tests.support.gpus import A100, pretend
from tests.support.tiny_models import ARCHITECTURES

QWEN = Path(__file__).with_name("qwen3_5_4b.json")
QWEN3_14B = json.loads(QWEN.with_name("qwen3_14b.json").read_text())


def test_the_papers_figures_come_from_the_config_alone(copes_cli):
    plan = json.loads(copes_cli("plan", QWEN, "--context", "128K", "--json"))
    assert (plan["parameters"], plan["lora_parameters"]) == (4_659_865_088, 80_150_528)
    assert (plan["es_gb"], plan["lora_grpo_gb"], plan["full_grpo_gb"]) == (12.78, 402.55, 453.44)
    assert plan["fixed_gb"] == {"es": 8.68, "lora_grpo": 18.55, "full_grpo": 69.44}
    assert plan["gb_per_k_tokens"] == {"es": 0.032, "lora_grpo": 3, "full_grpo": 3}


def test_it_says_which_methods_fit_a_gpu(copes_cli):
    said = copes_cli("plan", QWEN, "--gpu", "24GB")
    rows = said.partition("As the paper counts them:\n")[2].splitlines()[:3]
    assert [row.split("  ")[-1] for row in rows] == [
        "fits",
        "does not fit",
        "does not fit",
    ]
    assert make_plan(str(QWEN), 4096, 48)["fits"] == {
        "es": True,
        "lora_grpo": True,
        "full_grpo": False,
    }


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_counts_are_those_of_the_real_checkpoint(tiny_model, architecture):
    folder = tiny_model(architecture)
    checkpoint, plan = Checkpoint.open(folder), make_plan(str(folder), None)
    stored = [spec for name, spec in checkpoint.specs.items() if not name.endswith(".attn.bias")]
    layout = resolve(load_config({"model": str(folder)}), checkpoint).engine.layout
    assert plan["parameters"] == sum(math.prod(spec.shape) for spec in stored)
    assert count_parameters(str(folder)).language == sum(spec.size for spec in layout)
    adapter = resolve(load_config("auto", {"model": str(folder)}), checkpoint).adapter
    assert plan["trained_parameters"] == sum(spec.size for spec in adapter.state_layout)
    assert plan["adapter"]["modules"] == list(adapter.matrices)
    assert plan["feedback"]["module"] == adapter.projection.module
    tables = ("embed_tokens", "pos_embed", "wte", "wpe", "lm_head")
    adapted = [s for s in stored if len(s.shape) == 2 and s.name.split(".")[-2] not in tables]
    routers = [spec for spec in adapted if spec.name.endswith("mlp.gate.weight")]
    expected = 32 * sum(sum(spec.shape) for spec in adapted if spec not in routers)
    # transformers holds an expert's gate and up matrices as one, which has one adapter.
    fused = sum(spec.shape[1] for spec in adapted if "experts" in spec.name and "up_" in spec.name)
    assert plan["lora_parameters"] == expected - 32 * fused
    assert plan["context"] == 4096
    cache_gb = checkpoint.shape.cache_bytes(1024) / 2**30
    assert plan["gb_per_k_tokens"]["es"] == pytest.approx(cache_gb, rel=0.04)


SMALL = {"vocab_size": 64, "hidden_size": 32, "num_hidden_layers": 4, "num_attention_heads": 4}
GROUPED = {"num_key_value_heads": 2, "intermediate_size": 16, "pad_token_id": 0}
# Its layers with full attention have fewer and wider heads.
GEMMA_4 = {
    "layer_types": ["sliding_attention", "full_attention"] * 2,
    "sliding_window": 4,
    "head_dim": 8,
    "attention_k_eq_v": True,
    "num_global_key_value_heads": 1,
    "global_head_dim": 64,
    "hidden_size_per_layer_input": 0,
}


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("gpt2", {}),
        ("gpt_bigcode", {"multi_query": True}),
        ("falcon", {}),
        ("qwen2", GROUPED | {"sliding_window": 4}),
        ("qwen3", GROUPED | {"head_dim": 16}),
        ("mistral", GROUPED | {"sliding_window": 4}),
        ("gemma2", GROUPED | {"sliding_window": 4, "head_dim": 16}),
        ("gemma4_text", GROUPED | GEMMA_4),
        ("gemma4_text", GROUPED | GEMMA_4 | {"num_kv_shared_layers": 2}),
    ],
)
def test_the_cache_is_as_large_as_the_one_that_transformers_fills(kind, values):
    config = transformers.AutoConfig.for_model(kind, **SMALL, **values)
    model = transformers.AutoModelForCausalLM.from_config(config).eval()
    with torch.no_grad():
        cache = model(torch.ones(1, 9, dtype=torch.long), use_cache=True).past_key_values
    # A sliding layer holds one token fewer than its window between passes.
    values_held = sum(
        2 * layer.keys[0, :, 0].numel() * (layer.keys.shape[2] + layer.is_sliding)
        for layer in cache.layers
    )
    assert Shape(config.to_dict()).cache_bytes(9) == 2 * values_held
    # A published config leaves to transformers whatever it does not state.
    assert Shape({"model_type": kind} | SMALL | values).cache_bytes(9) == 2 * values_held


def test_the_cache_of_an_architecture_that_transformers_lacks_comes_from_the_usual_keys():
    values = {"model_type": "novel", "sliding_window": 4} | SMALL | GROUPED
    assert Shape(values).cache_bytes(9) == 4 * 4 * 2 * 2 * 8 * 2
    assert Shape(values | {"use_sliding_window": False}).cache_bytes(9) == 9 * 4 * 2 * 2 * 8 * 2


def test_a_hybrid_whose_config_has_a_tagged_infinity_is_counted_with_its_states(tmp_path):
    mamba = {"mamba_d_ssm": 32, "mamba_n_heads": 4, "mamba_d_head": 8, "mamba_d_state": 16}
    config = transformers.FalconH1Config(**SMALL, **GROUPED, **mamba, mamba_chunk_size=8)
    config.time_step_limit = (0.0, math.inf)
    config.save_pretrained(tmp_path)
    assert "__float__" in (tmp_path / "config.json").read_text()
    model = transformers.AutoModelForCausalLM.from_config(config)
    assert make_plan(str(tmp_path), None)["parameters"] == model.num_parameters()
    # Four layers have a state in float32, and the last three inputs of a convolution.
    state = 4 * (32 * 16 * 4 + (32 + 2 * 16) * 3 * 2)
    assert count_parameters(str(tmp_path)).state_bytes == state


def test_sizes_are_read_as_people_write_them():
    tokens = ["131072", "128K", "128k", "131,072", "0.125M"]
    assert set(map(parse_tokens, tokens)) == {131072}
    gpus = map(parse_gpus, ("24", "24 GB", "4x48", "2×11.5GiB", "2x rtx4090", "A100 40 GB"))
    assert [count * card.gb for count, card in gpus] == [24, 24, 192, 23, 48, 40]
    for text in ("", "0", "-5", "1.5", "lots", "1e9"):
        with pytest.raises(UserError, match="--context"):
            parse_tokens(text)
    for text in ("A1000", "4091", "0x24", "0", ""):
        with pytest.raises(UserError, match="--gpu"):
            parse_gpus(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "has no config.json"),
        ("{", "is not JSON"),
        ("[]", "has no model_type"),
        ('{"model_type": "unheard_of"}', "upgrade"),
        ('{"model_type": "vit"}', "does not describe a language model"),
        ('{"model_type": "llama", "hidden_size": "wide"}', "does not describe a language model"),
    ],
)
def test_a_bad_config_is_one_line(copes_cli, tmp_path, text, message):
    if text is not None:
        (tmp_path / "config.json").write_text(text)
    assert message in copes_cli("plan", tmp_path, status=2)


@pytest.fixture
def report(tiny_model, tmp_path, monkeypatch):
    """On a machine whose nvidia-smi lists GPUs with these MiB free."""

    def run(free, visible=None, **settings):
        pretend(monkeypatch, tmp_path, [A100] * len(free), free)
        if visible:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
        config = load_config({"model": str(tiny_model("llama"))}, settings)
        checkpoint = Checkpoint.open(config.model)
        return memory_report(resolve(config, checkpoint))

    return run


def test_training_is_warned_when_the_gpu_is_too_small(report):
    summary, warnings = report([8])
    assert "1.2 MB for weights and 4.0 MB for an episode of 4,096 tokens" in summary
    assert warnings == []
    assert report([8], weights={"include": ["*.mlp.*"]})[0].startswith("a replica needs 1.2 MB")
    assert "lower context_length" in report([4])[1][0]
    assert "raise tensor_parallel" in report([1])[1][0]
    assert "grpo.lora=true" in report([4], method="grpo")[1][0]
    assert report([4, 4], tensor_parallel=2)[1] == []
    assert report([1], device="cpu")[1] == report(["[N/A]"])[1] == []
    assert report([1], cluster={"address": "elsewhere:6379"})[1] == []
    assert report([1, 8], visible="1")[1] == []


def test_training_is_warned_when_the_host_is_too_small(report):
    (warning,) = report([], replicas=10**8)[1]
    assert "of host memory" in warning and "lower replicas" in warning


def test_a_replicas_ranks_count_for_one_base(report, monkeypatch):
    monkeypatch.setattr(machine, "host_bytes", lambda: 2 * 2**20)
    assert report([8, 8], tensor_parallel=2)[1] == []
    (warning,) = report([8, 8], replicas=2)[1]
    assert "of host memory" in warning and "lower replicas" in warning


@pytest.mark.parametrize(
    ("own", "limited", "unlimited"),
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max", "slurm/job_7/step_0/memory.max"),
        (
            "4:cpu,memory:/slurm/job:7\n0::/",
            "memory/slurm/job:7/memory.limit_in_bytes",
            "memory.max",
        ),
        # A container sees its own cgroup as the root, under the host's name for it.
        ("4:memory:/docker/abc", "memory/memory.limit_in_bytes", "memory.max"),
    ],
)
def test_the_limit_of_a_job_or_container_is_found(tmp_path, own, limited, unlimited):
    limits = {limited: "4096", unlimited: "max", "slurm/job_8/memory.max": "1"}
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    files["proc/self/cgroup"] = own
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert machine.host_bytes(tmp_path) == 4096


def test_the_plan_counts_the_members_slots(copes_cli):
    plain = json.loads(copes_cli("plan", QWEN, "--json"))
    plan = json.loads(copes_cli("plan", QWEN, "--rank", "5", "--slots", "255", "--json"))
    # Rows plus columns of each matrix. vLLM rounds the rank up to 8, and the base has a slot.
    mlp = 3 * (2560 + 9216)
    full = 4 * 2560 + 8192 + 2 * 1024 + 4096
    linear = 5 * 2560 + 8192 + 4096 + 2 * 32 + 4096
    expected = 256 * 8 * 2 * (32 * mlp + 8 * full + 24 * linear) / 2**30
    assert plan["slots_gb"] == round(expected, 2)
    assert plan["es_gb"] == pytest.approx(plain["es_gb"] + expected, abs=0.01)
    assert "128 slots of rank 1" in copes_cli("plan", QWEN, "--rank", "1")


def test_slots_that_do_not_fit_get_a_number_that_does(report):
    members = {"engine": "transformers", "strategy": {"rank": 8, "population": 128}}
    summary, (warning,) = report([8], **members)
    assert "for the members' slots" in summary
    fitting = int(warning.partition("speed.member_slots = ")[2])
    assert report([8], **members, speed={"member_slots": fitting})[1] == []
    assert report([8], **members, speed={"member_slots": fitting + 1})[1] != []


@pytest.mark.parametrize("method", quantised.METHODS)
def test_a_quantised_model_is_sized_by_its_bytes_or_else_estimated(tiny_model, tmp_path, method):
    folder = quantised.quantise(tiny_model("llama", "bfloat16"), tmp_path / "model", method)
    size = (folder / "model.safetensors").stat().st_size
    count, plan = count_parameters(str(folder)), make_plan(str(folder), None)
    assert count.quantised.size == pytest.approx(size, rel=0.03)
    assert (plan["weights_are_estimated"], plan["host_gb"]) == (False, 0)
    assert plan["auto"]["bits"] == plan["qlora_grpo"]["bits"] < 9
    (folder / "model.safetensors").unlink()
    estimate = count_parameters(str(folder)).quantised
    assert (estimate.is_estimate, estimate.size) == (True, pytest.approx(size, rel=0.08))


def test_a_quantisation_of_unknown_size_is_not_taken_for_16_bits(copes_cli, tmp_path):
    values = QWEN3_14B | {"quantization_config": {"quant_method": "novel"}}
    (tmp_path / "config.json").write_text(json.dumps(values))
    assert "name the folder that holds the weights" in copes_cli("plan", tmp_path, status=2)


def test_it_says_what_context_and_how_many_members_fit_a_card(copes_cli, tmp_path):
    values = QWEN3_14B | {"quantization_config": quantised.settings_of("awq", 128)}
    (tmp_path / "config.json").write_text(json.dumps(values))
    plan = make_plan(str(tmp_path), 4096, 16)
    assert 9 < plan["weights_gb"] < 9.5
    longest = plan["max_context"]
    assert [make_plan(str(tmp_path), longest + more, 16)["auto"]["fits"] for more in (0, 1)] == [
        True,
        False,
    ]
    # Keys and values of 8 heads of size 128, in 40 layers and 16 bits.
    episode_gb = 4096 * 2 * 8 * 128 * 40 * 2 / 2**30
    assert plan["max_members"] == (0.9 * 16 - plan["auto"]["fixed_gb"]) // episode_gb == 7
    said = copes_cli("plan", tmp_path, "--gpu", "16", "--context", "4K")
    assert f"up to {longest:,} tokens" in said and re.search(r"4,096 +7 +[\d.]+ minutes", said)
    assert "quantised (awq)" in said and "estimate from the config" in said
    assert make_plan(str(tmp_path), 4096, 8)["max_context"] == 0


def test_the_estimate_for_qlora_lets_an_8b_model_train_at_32k_in_24_gb_as_its_users_report(
    tmp_path,
):
    sizes = {"hidden_size": 4096, "intermediate_size": 12288, "num_hidden_layers": 36}
    (tmp_path / "config.json").write_text(
        json.dumps(QWEN3_14B | sizes | {"num_attention_heads": 32})
    )
    plan = make_plan(str(tmp_path), 32 * 1024, 24)
    assert plan["qlora_grpo"]["fits"] and not plan["fits"]["lora_grpo"]
    assert not make_plan(str(tmp_path), 32 * 1024, 16)["qlora_grpo"]["fits"]
    bits = [plan[key]["bits"] for key in ("auto", "checkpointed_grpo", "auto_4bit", "qlora_grpo")]
    assert bits == [16, 16, 4.1, 4.1]
    assert plan["auto_4bit"]["gb"] < plan["qlora_grpo"]["gb"] < plan["auto"]["gb"]
    # B of four layers in nine blocks, and a term of rank 64 on the last projection.
    trained = 9 * (3 * 4096 + 12288) + 64 * (12288 + 4096)
    assert f"auto trains {trained:,} in an adapter" in " ".join(describe(plan).split())
