import pytest
import torch

from copes.engines.transformers import linear
from copes.engines.transformers.loading import load, load_model
from copes.kernels.extension import cpu_path
from copes.weights.checkpoint import Checkpoint
from tests.support import engines, tiny_models

pytestmark = pytest.mark.skipif(cpu_path() == "scalar", reason="torch is faster than this path")

TOKENS = torch.arange(20)[None]


@pytest.fixture(autouse=True)
def no_16_bit_arithmetic(monkeypatch):
    monkeypatch.setattr(linear, "has_arithmetic", lambda dtype: False)


def loaded(folder, dtype):
    return load(engines.engine_spec("transformers", folder, dtype, device="cpu"))


@pytest.mark.parametrize(
    ("architecture", "dtype"),
    [
        ("gpt2", "float32"),
        ("gpt2", "bfloat16"),
        ("llama", "float32"),
        ("qwen2", "float16"),
        ("qwen3", "bfloat16"),
        ("qwen3_5", "bfloat16"),
    ],
)
@torch.no_grad()
def test_a_member_keeps_its_bits_and_is_computed_in_float32(architecture, dtype, tmp_path):
    folder = tiny_models.build(architecture, tmp_path, dtype)
    model, weights, _ = loaded(folder, dtype)
    base = model(TOKENS).logits
    weights.perturb(engines.members_and_update()[0][0])
    plain = load_model(Checkpoint.open(folder), "float32", "cpu")
    plain.load_state_dict(model.state_dict())
    torch.testing.assert_close(model(TOKENS).logits, plain(TOKENS).logits, atol=2e-4, rtol=0)
    assert not torch.allclose(model(TOKENS).logits, base, atol=1e-2)
    assert isinstance(model.lm_head, linear.CpuLinear)
    assert model.lm_head.weight.dtype is getattr(torch, dtype)
    for parameter in model.parameters():
        assert torch.equal(parameter, parameter.to(getattr(torch, dtype)))
    assert ("computed in float32" in linear.describe_dtype(model, dtype)) == (dtype != "float32")


def test_gradients_still_flow(tmp_path):
    folder = tiny_models.build("llama", tmp_path)
    models = loaded(folder, "float32")[0], load_model(Checkpoint.open(folder), "float32", "cpu")
    for model in models:
        model.requires_grad_(True)(TOKENS, labels=TOKENS).loss.backward()
    torch.testing.assert_close(*([each.grad for each in model.parameters()] for model in models))


def test_experts_are_not_doubled_in_memory_and_the_user_is_told(tmp_path):
    model, _, _ = loaded(tiny_models.build("qwen3_moe", tmp_path, "bfloat16"), "bfloat16")
    assert {each.dtype for each in model.parameters()} == {torch.bfloat16}
    assert "float32 is faster" in linear.describe_dtype(model, "bfloat16")


@torch.no_grad()
def test_a_model_that_multiplies_by_a_weight_itself_is_left_as_it_was(tmp_path):
    folder = tiny_models.build("llama", tmp_path, "bfloat16")
    model = load_model(Checkpoint.open(folder), "bfloat16", "cpu")
    mlp = model.model.layers[0].mlp
    mlp.forward = lambda x: mlp.down_proj(x @ mlp.up_proj.weight.T)
    before = model(TOKENS).logits
    linear.use_cpu_kernel(model)
    torch.testing.assert_close(model(TOKENS).logits, before, atol=0, rtol=0)
