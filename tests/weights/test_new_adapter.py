"""The adapter with which a run begins: which layers it has, and a user's own."""

import json

import pytest
import torch
from safetensors.torch import load_file, save_file

from copes import CoPES
from copes.engines.probe import distance
from copes.errors import UserError
from copes.weights.peft_folder import ADAPTER_WEIGHTS
from tests.support import quantised, tiny_models
from tests.support.adapters import export_after, load, logprobs, plan_of, write_peft_adapter

WEIGHTS = "adapter_model.safetensors"


def modules(plan):
    return {layer.module.split(".layers.")[-1] for layer in plan.adapter.layers}


def test_the_default_layers_are_upper_ones_that_write_no_cache(tmp_path):
    deep = tiny_models.build_decoder("llama", tmp_path, num_hidden_layers=30)
    kinds = ("self_attn.q_proj", "self_attn.o_proj", "mlp.up_proj", "mlp.down_proj")
    expected = {f"{depth}.{kind}" for depth in range(18, 25) for kind in kinds}
    assert modules(plan_of(deep, "auto")) == expected


def test_experts_and_their_router_get_no_adapter(tiny_model):
    assert modules(plan_of(tiny_model("qwen3_moe"), "auto")) == {
        "1.self_attn.q_proj",
        "1.self_attn.o_proj",
    }


def test_a_linear_attention_layer_is_adapted_only_at_its_output(tiny_model):
    plan = plan_of(tiny_model("qwen3_5"), "auto", weights={"exclude": ["*.layers.1.*"]})
    assert modules(plan) == {"0.linear_attn.out_proj", "0.mlp.up_proj", "0.mlp.down_proj"}


@pytest.mark.parametrize("method", quantised.METHODS)
def test_a_quantised_base_has_the_adapter_of_the_model_that_it_was_made_from(
    tiny_model, tmp_path, method
):
    keys = {"weights.include": ["*.0.self_attn.k_proj.weight", "*.mlp.*"], "adapter.rank": 2}
    packed = plan_of(quantised.quantise(tiny_model("llama"), tmp_path, method), **keys)
    assert packed.adapter.layers == plan_of(tiny_model("llama"), **keys).adapter.layers
    assert len(packed.adapter.layers) == 7
    assert packed.engine.layout == ()


def test_a_pattern_for_what_no_adapter_holds_is_refused(tiny_model):
    with pytest.raises(UserError, match="only the matrices of linear layers"):
        plan_of(tiny_model("llama"), "auto", weights={"include": ["*norm*"]})


@pytest.mark.parametrize("rank", [False, -1, 513, 1.5, "high", True])
def test_a_wrong_rank_is_one_line(tiny_model, rank):
    with pytest.raises(UserError, match=r"\A[^\n]*adapter\.rank[^\n]*\Z"):
        plan_of(tiny_model(), adapter={"rank": rank})


@pytest.mark.parametrize(
    ("architecture", "options"),
    [
        ("gpt2", {"r": 2, "fan_in_fan_out": True}),
        ("llama", {"r": 4, "lora_alpha": 3, "use_rslora": True, "target_modules": "all-linear"}),
        (
            "llama",
            {"r": 2, "rank_pattern": {"q_proj": 6}, "alpha_pattern": {"1.self_attn.v_proj": 1}},
        ),
        ("qwen3_5", {"r": 2, "target_modules": ["in_proj_qkv", "q_proj", "down_proj"]}),
    ],
)
def test_a_users_adapter_computes_what_it_did(tiny_model, tmp_path, architecture, options):
    base = tiny_model(architecture)
    given = write_peft_adapter(base, tmp_path / "given", **options)
    ours = export_after(plan_of(base, adapter={"init": str(given)}), [], tmp_path / "ours")
    expected = logprobs(load(base, given))
    assert distance(logprobs(load(base, ours)), expected) < 1e-4
    assert distance(logprobs(load(base)), expected) > 0.1


@pytest.fixture
def given(tiny_model, tmp_path):
    return write_peft_adapter(tiny_model("llama"), tmp_path / "given", r=4)


def test_patterns_freeze_a_part_of_a_users_adapter_and_drop_none(tiny_model, given):
    keys = {"adapter.init": str(given), "weights.include": ["*.1.*.q_proj.*"]}
    adapter = plan_of(tiny_model("llama"), **keys).adapter
    assert (len(adapter.layers), len(adapter.layout)) == (4, 1)


def refusal(model, given, **keys):
    with pytest.raises(UserError, match=r"\A[^\n]+\Z") as caught:
        plan_of(model, **{"adapter.init": str(given)} | keys)
    return str(caught.value)


def test_a_rank_that_is_not_the_adapters_is_refused(tiny_model, given):
    assert "has rank 4" in refusal(tiny_model("llama"), given, **{"adapter.rank": 8})


def test_an_adapter_for_another_base_is_refused(tiny_model, given, tmp_path):
    assert "made for another base" in refusal(tiny_model("gpt2"), given)
    wider = tiny_models.build_decoder("llama", tmp_path / "wider", head_dim=64)
    assert "made for another base" in refusal(wider, given)
    twin = tiny_models.build("llama", tmp_path / "twin", seed=1)
    assert "whose weights are not the model's" in refusal(twin, given)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"use_dora": True}, "not a plain LoRA (use_dora)"),
        ({"peft_type": "IA3"}, "not a plain LoRA (IA3)"),
        ({"init_lora_weights": "pissa"}, "not a plain LoRA (pissa)"),
        ({"init_lora_weights": "astra"}, "not a plain LoRA (astra)"),
        ({"kasa_config": {}}, "not a plain LoRA (kasa_config)"),
        ({"use_bdlora": {"nblocks": 2}}, "not a plain LoRA (use_bdlora)"),
        ({"bias": "all"}, "not a plain LoRA (bias=all)"),
        ({"use_next_years_variant": True}, "not a plain LoRA (use_next_years_variant)"),
        ({"r": 8}, "states rank 8"),
        ({"r": "4"}, "is not above 0"),
        ({"lora_alpha": None}, "is not above 0"),
        ({"rank_pattern": ["q_proj"]}, "rank_pattern"),
        ({"alpha_pattern": {"q_proj": "two"}}, "alpha_pattern"),
        ({"alpha_pattern": {"(": 2}}, "alpha_pattern"),
    ],
)
def test_a_config_that_means_something_else_is_refused(tiny_model, given, changes, message):
    path = given / "adapter_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    assert message in refusal(tiny_model("llama"), given)


def test_a_setting_that_is_off_or_only_shaped_the_training_is_taken(tiny_model, given):
    usual = plan_of(tiny_model("llama"), adapter={"init": str(given)}).adapter
    changes = {"use_next_years_variant": False, "lora_dropout": 0.1, "init_lora_weights": "eva"}
    path = given / "adapter_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    changed = plan_of(tiny_model("llama"), adapter={"init": str(given)}).adapter
    assert changed.record() == usual.record()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda held: held.update({"base_model.model.lm_head.weight": torch.ones(2)}), "lm_head"),
        (lambda held: held.pop(max(held)), "lacks an A and a B"),
        (lambda held: held[min(held)].fill_(torch.nan), "is not finite"),
        (lambda held: held[min(held)].zero_(), "all zeros"),
        (lambda held: held.clear(), "holds no tensors"),
    ],
)
def test_no_tensor_of_a_users_adapter_is_dropped_or_made_up(tiny_model, given, change, message):
    change(tensors := load_file(given / WEIGHTS))
    save_file(tensors, given / WEIGHTS)
    assert message in refusal(tiny_model("llama"), given)


def test_a_folder_that_is_no_adapter_is_refused(tiny_model, given, tmp_path):
    assert "has no adapter_config.json" in refusal(tiny_model("llama"), tiny_model("llama"))
    assert "is not a folder" in refusal(tiny_model("llama"), tmp_path / "missing")
    (given / WEIGHTS).write_bytes(b"cut short")
    assert "not a whole safetensors file" in refusal(tiny_model("llama"), given)


def test_a_float16_export_does_not_overflow_where_its_term_is_small(tiny_model, tmp_path):
    update = CoPES(4, 1, sigma=0.01, alpha=0.01)
    update, terms = update.tell(update.ask(0), range(4)), {}
    for dtype in ("float32", "float16"):
        plan = plan_of(tiny_model("llama"), dtype=dtype, **{"adapter.rank": 1})
        saved = load_file(export_after(plan, [update], tmp_path / dtype) / ADAPTER_WEIGHTS)
        name = min(saved)
        terms[dtype] = saved[name], saved[name.replace("lora_A", "lora_B")]
    (raw, raw_up), (down, up) = terms.values()
    x = 20_000 * raw[0] / raw.norm()  # Such activations occur, and float16 holds them.
    assert (raw @ x).half().isinf() and (down @ x).half().isfinite()
    assert torch.equal(up @ down, raw_up @ raw) and raw_up.any()
