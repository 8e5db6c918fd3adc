"""The plan: which keys go together, and that the dry run describes what a run would do."""

import pytest

import copes
from copes.config.features import check_features
from copes.config.loading import load_config
from tests.support import hashed_task

FORKS = {"strategy.rank": 1, "strategy.fork_gap": 3}


def checked(keys, **options):
    return check_features(load_config({"model": "any", "engine": "transformers"}, keys), **options)


@pytest.mark.parametrize(
    ("keys", "cause", "fix"),
    [
        (
            FORKS | {"engine": "vllm"},
            "strategy.fork_gap needs transformers",
            {"strategy.fork_gap": None},
        ),
        (FORKS | {"engine": "vllm"}, "engine=transformers", {"engine": "transformers"}),
        (
            FORKS | {"strategy.perturb_prompt": True},
            "unset perturb_prompt",
            {"strategy.perturb_prompt": None},
        ),
        ({"strategy.fork_gap": 3}, "strategy.rank=1", {"strategy.rank": 1}),
        ({"strategy.perturb_prompt": False}, "strategy.rank=1", {"strategy.rank": 1}),
        ({"tensor_parallel": 2}, "engine=vllm", {"engine": "vllm"}),
        ({"method": "grpo", "replicas": 2}, "replicas=1", {"replicas": 1}),
        ({"method": "grpo", "device": "cuda:1"}, "device=cuda", {"device": "cuda"}),
    ],
)
def test_a_refusal_names_a_fix_that_is_not_refused_in_turn(keys, cause, fix):
    with pytest.raises(copes.UserError, match=cause):
        checked(keys)
    assert checked(keys | fix) == []


@pytest.mark.parametrize(
    ("keys", "ignored"),
    [
        ({"strategy.fork_credit": True}, "strategy.fork_credit"),
        ({"method": "grpo", "revisits": 1}, "revisits"),
        ({"vllm.max_num_seqs": 4}, "vllm"),
    ],
)
def test_a_key_that_does_nothing_is_warned_of_once(tiny_model, tmp_path, capsys, keys, ignored):
    hashed_task.train(tiny_model(), tmp_path, keys | {"steps": 0})
    assert capsys.readouterr().err.count(f"warning: {ignored} is ignored") == 1


def test_a_run_at_forks_can_be_evaluated_on_an_engine_without_them():
    assert checked(FORKS | {"engine": "vllm"}, for_training=False) == []


def test_the_dry_run_describes_the_members_that_the_run_has(tiny_model, tmp_path, capsys):
    keys = {"strategy.rank": 1, "strategy.fork_gap": "auto", "steps": 0}
    hashed_task.train(tiny_model(), tmp_path, keys | {"dry_run": True})
    output = capsys.readouterr().out.splitlines()
    lines = [line.removeprefix("method   ") for line in output if line.startswith("method")]
    hashed_task.train(tiny_model(), tmp_path, keys)
    assert "within 3.0 logits" in lines[-1]
    assert set(lines) <= set(capsys.readouterr().err.splitlines())


@pytest.mark.parametrize(
    ("keys", "said", "unsaid"),
    [
        ({}, ["of the model's own parameters, with 8 episodes a step"], ["adapter", "at a time"]),
        (
            {"adapter.rank": 1, "speed.member_slots": 2, "data.validation_size": 0},
            ["training a LoRA adapter", "4 perturbed models in a step, 2 at a time"],
            ["validation problems", "token feedback"],
        ),
        ({"method": "feedback"}, ["token feedback trains"], ["evolution"]),
    ],
)
def test_the_start_up_lines_say_only_what_applies(tiny_model, tmp_path, capsys, keys, said, unsaid):
    hashed_task.train(tiny_model("llama"), tmp_path, keys | {"steps": 0})
    lines = capsys.readouterr().err
    assert [each for each in said if each not in lines] == []
    assert [each for each in (*unsaid, "ledger") if each in lines] == []
