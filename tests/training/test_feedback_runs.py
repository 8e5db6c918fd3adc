"""Runs with token feedback: what they read, how they resume, and what they export."""

import json
import shlex

import pytest
import torch

import copes
from copes.engines.probe import distance
from copes.engines.transformers.engine import TransformersEngine
from copes.errors import UserError
from copes.runs.folder import Run
from copes.training.feedback import reader, rule
from copes.training.feedback.tokens import distinct_choices
from tests.support import hashed_task, own_episodes, quantised, typed
from tests.support.adapters import (
    ADAPTER,
    load,
    logprobs,
    plan_of,
    trained_logprobs,
    write_peft_adapter,
)

FEEDBACK = {"feedback.rank": 4, "feedback.temperature": 1.0, "steps": 2}
METHODS = {
    "alone": FEEDBACK | {"method": "feedback", "strategy.group_size": 4},
    "with members": FEEDBACK | ADAPTER | {"feedback.enabled": True},
}
TASKS = {
    **{name: keys | {"data": own_episodes.ROWS} for name, keys in own_episodes.FORMS.items()},
    "keep_turns": own_episodes.GYM | {"data": own_episodes.ROWS, "agent.keep_turns": 1},
    "typed": typed.KEYS | {"agent.max_tokens": None, "data.validation_size": 0},
}


def train(model, out, method="with members", **keys):
    return Run.open(hashed_task.train(model, out, METHODS[method] | keys).folder)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("task", TASKS)
def test_it_learns_from_all_that_the_model_wrote_and_from_nothing_else(
    tiny_model, tmp_path, monkeypatch, task, method
):
    requests, written, chosen, samples = {}, [], [], []
    submit, step, read_sample = (
        TransformersEngine.submit,
        TransformersEngine.step,
        reader.read_sample,
    )

    def watched_submit(engine, key, request):
        requests[key] = request.tokens
        submit(engine, key, request)

    def watched_step(engine):
        finished = step(engine)
        for key, completion in finished:
            whole = requests[key] + completion.tokens
            written.extend(whole[: end + 1] for end in range(len(requests[key]), len(whole)))
        return finished

    def watched_read(episodes, *more):
        choices = distinct_choices(episodes)
        chosen.extend(c.turn.sequence[: c.position + 1] for c in choices for _ in c.episodes)
        samples.append(read_sample(episodes, *more))
        return samples[-1]

    monkeypatch.setattr(TransformersEngine, "submit", watched_submit)
    monkeypatch.setattr(TransformersEngine, "step", watched_step)
    monkeypatch.setattr(reader, "read_sample", watched_read)
    monkeypatch.setattr(rule, "advantages_of", lambda all, _: {e.place: e.reward for e in all})
    model = tiny_model("qwen2")
    keys = hashed_task.settings(model) | METHODS[method] | TASKS[task]
    copes.train(out=tmp_path, **keys | {"steps": 1, "data.validation_size": 0})
    assert sorted(chosen) == sorted(written) != []
    # What a grammar barred takes no share of the probability, and what it forced teaches nothing.
    (sample,) = samples
    assert bool(sample.reading.logprobs.isinf().any()) == (task == "typed")
    assert sample.reading.logprobs[:, 0].isfinite().all()


@pytest.mark.parametrize(
    ("architecture", "method"),
    [
        ("gpt2", "alone"),
        *((each, "with members") for each in ("gpt2", "llama", "qwen3_moe", "qwen3_5")),
    ],
)
def test_the_export_is_what_was_trained(tiny_model, tmp_path, architecture, method):
    base = tiny_model(architecture)
    run = train(base, tmp_path / "run", method)
    assert all(row["feedback"]["kl"] > 0 for row in run.metrics.rows[1:])
    copes.export(run.folder, tmp_path / "adapter", adapter=True)
    copes.export(run.folder, tmp_path / "whole")
    trained = trained_logprobs(run)
    assert distance(trained, logprobs(load(base, tmp_path / "adapter"))) < 2e-3
    assert distance(trained, logprobs(load(tmp_path / "whole"))) < 2e-3
    assert distance(trained, logprobs(load(base))) > 0.05


@pytest.mark.parametrize("method", METHODS)
def test_a_starting_adapter_is_joined_with_the_term(tiny_model, tmp_path, method):
    base, modules = tiny_model("llama"), ["q_proj", "down_proj"]
    options = {"r": 2, "lora_alpha": 6, "use_rslora": True, "target_modules": modules}
    start = write_peft_adapter(base, tmp_path / "start", **options)
    run = train(base, tmp_path / "run", method, **{"adapter.init": start})
    copes.export(run.folder, tmp_path / "adapter", adapter=True)
    assert distance(trained_logprobs(run), logprobs(load(base, tmp_path / "adapter"))) < 2e-3
    card = (tmp_path / "adapter" / "README.md").read_text()
    command = " ".join(shlex.split(card.partition("```sh\n")[2].partition("\n")[0]))
    assert "--max-lora-rank 8 --lora-target-modules q_proj down_proj --lora-modules" in command
    assert json.loads((tmp_path / "adapter" / "adapter_config.json").read_text())["r"] == 6


def test_a_quantised_base_learns_from_feedback(tiny_model, tmp_path):
    pytest.importorskip("compressed_tensors", reason="the quantised extra is not installed")
    quantised.quantise(tiny_model("llama"), tmp_path / "base", "w4a16")
    run = train(tmp_path / "base", tmp_path / "run", "alone")
    assert len(set(run.ledger.checksums.values())) == 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("every", [0, 1], ids=["by replay", "from a snapshot"])
def test_it_resumes_with_its_term(tiny_model, tmp_path, method, every):
    model, keys = tiny_model("llama"), {"snapshots.every": every}
    whole = train(model, tmp_path / "whole", method, **keys)
    train(model, tmp_path / "parts", method, steps=1, **keys)
    parts = train(model, tmp_path / "parts", method, **keys)
    assert parts.ledger.steps[1].rewards == whole.ledger.steps[1].rewards
    assert distance(trained_logprobs(parts), trained_logprobs(whole)) < 1e-2
    score = copes.evaluate(parts.folder, validation=True)["validation"]["score"]["mean"]
    assert score == pytest.approx(parts.metrics.rows[-1]["validation_score"])


def test_a_damaged_term_is_named_and_the_other_steps_still_export(tiny_model, tmp_path):
    run = train(tiny_model("llama"), tmp_path / "run")
    path = run.folder / "feedback" / "step-000002.safetensors"
    path.write_bytes(path.read_bytes()[:-4] + b"\1\2\3\4")
    with pytest.raises(UserError, match=r"step-000002\.safetensors is missing or damaged"):
        copes.export(run.folder, tmp_path / "last", adapter=True)
    assert copes.export(run.folder, tmp_path / "first", 1, adapter=True) == 1


def test_a_run_that_began_without_feedback_resumes_without_it_in_its_own_sizes(
    tiny_model, tmp_path
):
    keys = {"model": tiny_model("llama"), "reward": hashed_task.reward, "data": hashed_task.ROWS}
    keys |= {"agent.max_tokens": 1, "logging.tensorboard": False, "engine": "transformers"}
    copes.train("auto", tmp_path / "old", steps=1, feedback={"enabled": False}, **keys)
    for name, steps in ("old", 2), ("new", 1):
        copes.train("auto", tmp_path / name, steps=steps, **keys)
    old, new = (Run.open(tmp_path / name).ledger.steps[-1] for name in ("old", "new"))
    assert (len(old.rewards), old.changed, old.update.tensors) == (256, {}, None)
    assert len(new.rewards) == 128 and new.update.tensors


def test_members_join_once_feedback_levels_off_and_then_stay(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(rule, "kl_factor", lambda means: 0.5 if len(means) == 2 else 1)
    base, submit, loras = tiny_model("llama"), TransformersEngine.submit, set()

    def watched_submit(engine, key, request):
        loras.add(request.lora)
        submit(engine, key, request)

    monkeypatch.setattr(TransformersEngine, "submit", watched_submit)
    keys = {"strategy.alpha": "auto", "strategy.sigma": 0.01}
    train(base, tmp_path / "run", steps=2, **keys)
    assert len(loras) <= 2  # The current adapter, before and after the start-up checks.
    run = train(base, tmp_path / "run", steps=4, **keys)
    assert len(loras) > run.config().strategy.population
    assert [bool(each.update.directions) for each in run.ledger.steps] == [False, False, True, True]
    assert ["distance" in row for row in run.metrics.rows[1:]] == [False, False, True, True]
    copes.export(run.folder, tmp_path / "adapter", adapter=True)
    assert distance(trained_logprobs(run), logprobs(load(base, tmp_path / "adapter"))) < 2e-3


def test_a_reading_that_fails_its_check_leaves_the_members(
    tiny_model, tmp_path, monkeypatch, capsys
):
    model, read = tiny_model("llama"), TransformersEngine.read
    learned = train(model, tmp_path / "learned", steps=1)

    def misread(engine, passages, lora):
        reading = read(engine, passages, lora)
        with torch.inference_mode():
            reading.residual.copy_(reading.residual.roll(1, dims=1))
        return reading

    with monkeypatch.context() as patch:
        patch.setattr(TransformersEngine, "read", misread)
        train(model, tmp_path / "run", steps=1)
        assert "token feedback is off, since" in capsys.readouterr().err
        with pytest.raises(UserError, match="token feedback is not possible"):
            train(model, tmp_path / "alone", "alone")
        with pytest.raises(UserError, match="cannot apply"):
            train(model, learned.folder)
    run = train(model, tmp_path / "run")
    header = run.ledger.header
    assert header.feedback_obstacle and header.settings["feedback.enabled"] is False
    assert [each.update.tensors for each in run.ledger.steps] == [None, None]
    copes.export(run.folder, tmp_path / "adapter", adapter=True)
    assert json.loads((tmp_path / "adapter" / "adapter_config.json").read_text())["r"] == 2


def test_a_server_has_members_alone_and_says_so(tiny_model, caplog):
    server = {"server.url": "http://127.0.0.1:1", "reward": "task.py:reward"}
    plan = plan_of(tiny_model("llama"), "auto", **server)
    assert plan.engine.feedback is None and plan.config.strategy.population == 32
    assert "token feedback is off, since a server" in caplog.text
    with pytest.raises(UserError, match=r"unset server\.url"):
        plan_of(tiny_model("llama"), "auto", method="feedback", **server)


def test_a_reward_that_only_compares_does_not_shrink_the_steps_by_its_flat_mean(
    tiny_model, tmp_path, monkeypatch
):
    monkeypatch.setattr(rule, "kl_factor", lambda means: 0.01)
    rewards = {"own": hashed_task.reward, "group": lambda group: list(range(len(group)))}
    keys = METHODS["alone"] | {"steps": 1, "feedback.kl": 0.02}
    own, group = (
        Run.open(hashed_task.train(tiny_model("llama"), tmp_path / name, keys, reward).folder)
        for name, reward in rewards.items()
    )
    assert own.metrics.rows[1]["feedback"]["kl"] == pytest.approx(0.0002, rel=0.15)
    assert group.metrics.rows[1]["feedback"]["kl"] == pytest.approx(0.02, rel=0.15)


def test_feedback_on_the_weights_is_refused(tiny_model):
    with pytest.raises(UserError, match=r"set adapter\.rank=1"):
        plan_of(tiny_model("llama"), **{"feedback.enabled": True})
    assert plan_of(tiny_model("llama"), "auto", **{"adapter.rank": 0}).engine.feedback is None


def test_auto_trains_and_resumes_on_fewer_problems_than_it_has_groups(tiny_model, tmp_path):
    keys = {"model": tiny_model("llama"), "reward": hashed_task.reward, "agent.max_tokens": 1}
    keys |= {"data": hashed_task.ROWS[:11], "logging.tensorboard": False, "engine": "transformers"}
    for steps in (1, 2):
        copes.train("auto", tmp_path, steps=steps, **keys)
    run = Run.open(tmp_path)
    assert [row["episodes"] for row in run.metrics.rows[1:]] == [128, 128]
    assert (run.config().batch_size, run.config().strategy.group_size) == (8, 16)
