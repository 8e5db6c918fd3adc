import json
from dataclasses import replace

import pytest
import torch
from safetensors.torch import load_file, save_file

from copes.engines.probe import probe
from copes.engines.protocol import EngineError
from copes.engines.transformers.engine import TransformersEngine
from copes.engines.transformers.loading import load, load_model
from copes.errors import UserError
from copes.weights import Weights
from copes.weights.checkpoint import Checkpoint
from copes.weights.export import write_checkpoint
from tests.support import engines, tiny_models

MEMBERS, _ = engines.members_and_update()


@pytest.fixture
def gpt2(tmp_path):
    return tiny_models.build("gpt2", tmp_path / "gpt2")


def edit_tensors(folder, edit):
    tensors = {
        name: value.clone() for name, value in load_file(folder / "model.safetensors").items()
    }
    edit(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


def test_a_model_takes_no_kernels_from_the_hub(gpt2):
    assert not load_model(Checkpoint.open(gpt2), "float32").use_kernels


@pytest.mark.parametrize("architecture", tiny_models.ARCHITECTURES)
def test_a_member_is_what_transformers_loads_from_its_export(architecture, tmp_path):
    folder = tiny_models.build(architecture, tmp_path / "base", "bfloat16")
    model, weights, _ = load(engines.engine_spec("transformers", folder, "bfloat16"))
    base = {name: value.clone() for name, value in model.named_parameters()}
    member = replace(MEMBERS[0], subspace=0, subspaces=1, scale=0.1)
    weights.perturb(member)

    def tensor_for(name):
        return weights.member_tensor(name, member) if name in weights.base else None

    write_checkpoint(Checkpoint.open(folder), tmp_path / "member", tensor_for, weights.layout)
    exported = load_model(Checkpoint.open(tmp_path / "member"), "bfloat16").state_dict()
    for name, value in model.named_parameters():
        assert torch.equal(value, exported[name]), name
        assert not torch.equal(value, base[name]), name


def test_patterns_can_choose_one_expert_of_a_fused_parameter(tmp_path):
    folder = tiny_models.build("qwen3_moe", tmp_path)
    spec = engines.engine_spec("transformers", folder, include=["*.0.mlp.experts.10.up_proj.*"])
    model, weights, _ = load(spec)
    base = {name: value.clone() for name, value in model.named_parameters()}
    weights.perturb(replace(MEMBERS[0], subspace=0, subspaces=1))
    moved = {name: value != base[name] for name, value in model.named_parameters()}
    assert moved["model.layers.0.mlp.experts.gate_up_proj"][10, 64:].all()
    assert sum(each.sum() for each in moved.values()) == 64 * 128


def test_a_tensor_that_the_model_ignores_is_refused_by_name(gpt2):
    edit_tensors(gpt2, lambda tensors: tensors.update({"value_head.weight": torch.ones(1, 64)}))
    with pytest.raises(UserError, match=r"value_head\.weight.*exclude"):
        load(engines.engine_spec("transformers", gpt2))
    load(engines.engine_spec("transformers", gpt2, exclude=["value_head.*"]))


def test_a_missing_tensor_is_not_left_random(gpt2):
    edit_tensors(gpt2, lambda tensors: tensors.pop("h.1.ln_1.weight"))
    with pytest.raises(UserError, match=r"lacks transformer\.h\.1\.ln_1\.weight"):
        load(engines.engine_spec("transformers", gpt2))


def test_an_unknown_architecture_is_one_line(gpt2):
    (gpt2 / "config.json").write_text(json.dumps({"model_type": "nonesuch"}))
    with pytest.raises(UserError, match=r"\Atransformers cannot load [^\n]*nonesuch[^\n]*\Z"):
        load(engines.engine_spec("transformers", gpt2))


@pytest.mark.parametrize("device", ["gpu", "meta", "cuda:99"])
def test_a_device_that_is_not_there_is_named(gpt2, device):
    with pytest.raises(UserError, match=device):
        load(engines.engine_spec("transformers", gpt2, device=device))


def test_the_probe_passes_and_leaves_the_base(gpt2):
    engine = TransformersEngine(engines.engine_spec("transformers", gpt2))
    before = engine.logprobs(range(9))
    probe(engine)
    assert engine.logprobs(range(9)) == before


def test_the_probe_notices_weights_that_the_model_does_not_use(gpt2):
    engine = TransformersEngine(engines.engine_spec("transformers", gpt2))
    engine._weights = Weights({"copy": engine.model.lm_head.weight.clone()})
    with pytest.raises(EngineError, match="does not move the logits"):
        probe(engine)


def test_the_probe_notices_a_base_that_is_not_the_models(gpt2):
    engine = TransformersEngine(engines.engine_spec("transformers", gpt2))
    engine.weights.base["ln_f.weight"].mul_(2)
    with pytest.raises(EngineError, match="restoring the weights leaves"):
        probe(engine)


def test_the_probe_notices_a_broken_checkpoint(gpt2):
    edit_tensors(gpt2, lambda tensors: tensors["ln_f.bias"].fill_(torch.nan))
    with pytest.raises(EngineError, match="not finite"):
        probe(TransformersEngine(engines.engine_spec("transformers", gpt2)))
