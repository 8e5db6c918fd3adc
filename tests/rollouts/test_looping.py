"""An episode that repeats itself is announced in the dry run, and again when it holds up a step."""

import pytest

from copes.rollouts import scheduler
from copes.training import advice
from tests.support import hashed_task
from tests.support.adapters import ADAPTER, plan_of


@pytest.fixture(autouse=True)
def _short_loops(monkeypatch):
    for module in scheduler, advice:
        monkeypatch.setattr(module, "MIN_LOOPING_TOKENS", 16)


@pytest.mark.parametrize("keys", [{"speed.cut_loops": True}, {"agent.max_tokens": 8}, ADAPTER])
def test_only_unbounded_dense_members_are_at_risk(tiny_model, keys):
    assert "may write 512 tokens" in advice.looping_risk(plan_of(tiny_model()))
    assert advice.looping_risk(plan_of(tiny_model(), **keys)) is None


def test_the_dry_run_names_the_setting_that_ends_a_loop(tiny_model, copes_cli):
    keys = [f"model={tiny_model()}", "engine=transformers", "agent.max_tokens=32", "agent.tools="]
    printed = copes_cli(
        "train", "quickstart", "--dry-run", "--set", *keys, "agent.prompt={question}"
    )
    (line,) = (each for each in printed.splitlines() if each.startswith("loops"))
    assert "speed.cut_loops=true" in line


@pytest.mark.parametrize(("seconds", "warns"), [(0, True), (300, False)])
def test_a_step_that_waits_for_a_long_turn_says_so(
    tiny_model, tmp_path, monkeypatch, capsys, seconds, warns
):
    monkeypatch.setattr(scheduler, "STALL_SECONDS", seconds)
    keys = {"steps": 1, "agent.max_tokens": 16, "speed.drafts": False, "data.validation_size": 0}
    hashed_task.train(tiny_model(), tmp_path, keys)
    warning = "up to 16 tokens: in a new run, speed.cut_loops=true"
    assert (warning in capsys.readouterr().err) == warns
