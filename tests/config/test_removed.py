"""Settings that earlier releases had: refused in a user's config, and dropped from a run's."""

import pytest

import copes
from copes.config.loading import LAST_LINE, load_config
from tests.support import hashed_task

DRAFTS = """
[vllm.speculative_config]
method = "custom_class"
model = "copes.engines.vllm.proposer.Proposer"
num_speculative_tokens = 16
"""


def test_drafts_on_vllm_are_refused_with_the_upgrade_step(tmp_path):
    (tmp_path / "config.toml").write_text(f'model = "any"\n{DRAFTS}')
    with pytest.raises(copes.UserError, match=r"vllm\.speculative_config .*remove it.*CHANGELOG"):
        load_config(tmp_path / "config.toml")


def test_vllms_own_speculative_decoding_may_be_asked_for():
    own = {"speculative_config": {"model": "a/small-model", "num_speculative_tokens": 4}}
    assert load_config({"model": "any", "vllm": own}).vllm == own


def test_a_run_that_had_drafts_on_vllm_resumes_without_them(tiny_model, tmp_path):
    hashed_task.train(tiny_model(), tmp_path, {"steps": 1})
    config = tmp_path / "config.toml"
    config.write_text(config.read_text().replace(LAST_LINE, DRAFTS + LAST_LINE))
    keys = {"reward": hashed_task.reward, "data": hashed_task.ROWS}
    assert copes.train(config, tmp_path, steps=2, **keys).steps == 2
    assert "speculative_config" not in config.read_text()
