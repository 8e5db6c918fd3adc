"""Folders from which transformers would load more, or other, than the usual weights."""

import json
import shutil
from functools import partial

import pytest
import torch
from transformers import AutoModelForCausalLM

from copes.cli import main
from copes.errors import UserError
from copes.weights.checkpoint import Checkpoint
from copes.weights.export import write_checkpoint
from tests.support import tiny_models
from tests.support.adapters import plan_of

peft = pytest.importorskip("peft", reason="the grpo extra is not installed")


@pytest.fixture
def base(tmp_path):
    return tiny_models.build("llama", tmp_path / "base")


def add_adapter(base, folder):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        config = peft.LoraConfig(init_lora_weights=False)
        model = peft.get_peft_model(AutoModelForCausalLM.from_pretrained(base), config)
    model.save_pretrained(folder)


def configure(folder, **settings):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


def logits(folder):
    with torch.no_grad():
        return AutoModelForCausalLM.from_pretrained(folder)(torch.arange(8)[None]).logits


def test_an_adapter_beside_the_weights_is_refused_and_the_advice_keeps_it(base, tmp_path):
    without = logits(base)
    add_adapter(base, base)
    adapted = logits(base)
    assert not torch.allclose(adapted, without, atol=1e-2)
    with pytest.raises(UserError, match=r"move the adapter_\* files") as refusal:
        Checkpoint.open(base).check_self_contained()

    (adapter := tmp_path / "adapter").mkdir()
    for path in base.glob("adapter_*"):
        shutil.move(path, adapter)
    assert "adapter.init" in str(refusal.value)
    plan = plan_of(base, adapter={"init": str(adapter)})
    first = partial(plan.adapter.first_value, None)
    plan.adapter.export_model(plan.base, tmp_path / "export", first, None)
    torch.testing.assert_close(logits(tmp_path / "export"), adapted, rtol=0, atol=1e-4)


def test_training_on_such_a_base_stops_before_any_work(base, tmp_path, capsys):
    add_adapter(base, base)
    data = tmp_path / "data.jsonl"
    data.write_text("".join(f'{{"question": "{n}+0?", "answer": {n}}}\n' for n in range(200)))
    config = tmp_path / "run.toml"
    config.write_text(f'model = "{base}"\ntask = "math"\ndata.train = "{data}"\nagent.tools = []')
    assert main(["train", str(config), "--out", str(tmp_path / "run")]) == 2
    assert "move the adapter_* files" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("has_config", [False, True])
def test_an_adapter_alone_is_refused_as_one(base, tmp_path, has_config):
    add_adapter(base, tmp_path / "adapter")
    if has_config:
        shutil.copy(base / "config.json", tmp_path / "adapter")
    with pytest.raises(UserError, match=r"is an adapter.*adapter\.init="):
        Checkpoint.open(tmp_path / "adapter")


def test_an_earlier_run_on_such_a_base_exports_a_model_that_loads(base, tmp_path, caplog):
    without = logits(base)
    add_adapter(base, base)
    write_checkpoint(Checkpoint.open(base), tmp_path / "export", {}.get)
    assert torch.equal(logits(tmp_path / "export"), without)
    assert "not part of the export" in caplog.text


def test_a_config_that_names_other_weights_is_refused_and_not_exported(base, tmp_path):
    expected = logits(base)
    configure(base, transformers_weights="model.safetensors.index.json")
    Checkpoint.open(base).check_self_contained()
    configure(base, transformers_weights="ema.safetensors")
    with pytest.raises(UserError, match=r"load ema\.safetensors"):
        Checkpoint.open(base).check_self_contained()
    write_checkpoint(Checkpoint.open(base), tmp_path / "export", {}.get)
    assert torch.equal(logits(tmp_path / "export"), expected)


def test_the_code_that_a_config_names_goes_with_the_export(base, tmp_path):
    configure(base, auto_map={"AutoModelForCausalLM": "modeling_own.Model"})
    (base / "modeling_own.py").write_text("from transformers import LlamaForCausalLM as Model\n")
    write_checkpoint(Checkpoint.open(base), tmp_path / "export", {}.get)
    assert (tmp_path / "export" / "modeling_own.py").is_file()
