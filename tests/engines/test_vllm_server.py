"""Training through real vLLM servers, which these tests start on loopback."""

import asyncio
import itertools
import json
import random
import shlex
import shutil
import signal
import threading
from collections import Counter
from contextlib import closing
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from aiohttp import web

import copes
from copes.engines import start_engine
from copes.engines.protocol import EngineError, Finish, Request
from copes.engines.server import fleet
from copes.engines.slots import SlotAllocator
from copes.engines.tokenizer import load_tokenizer
from copes.errors import UserError
from copes.memory import make_plan
from copes.rewards.judge.client import NO_FREE_SPACES, Judge
from copes.rewards.judge.settings import JudgeSettings
from copes.runs.folder import Run
from copes.weights.lora import LoraFactors
from tests.support import gpus, hashed_task, rewards, tiny_models, typed
from tests.support.adapters import ADAPTER, plan_of, write_peft_adapter
from tests.support.engines import generate
from tests.support.own_episodes import FORMS, ROWS
from tests.support.served import Server, free_port, proxy_for
from tests.support.trainers import ADAPTER as CRASHING
from tests.support.trainers import Trainer, write_config

pytestmark = pytest.mark.vllm

CONTEXT = 512
KEY = "a-secret-key"
SAME_ALGORITHM = ADAPTER | {"context_length": CONTEXT, "strategy.perturb_prompt": True}


def without_weights(model, folder):
    return shutil.copytree(model, folder, ignore=shutil.ignore_patterns("*.safetensors"))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tiny_models.build("llama", tmp_path_factory.mktemp("model"))
    # A server would apply these to any request that does not say otherwise.
    defaults = {"repetition_penalty": 5.0, "top_k": 1, "do_sample": True}
    path = folder / "generation_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | defaults))
    return folder


@pytest.fixture(scope="module")
def command(model):
    # vLLM would take a float32 checkpoint down to 16 bits.
    return make_plan(str(model), CONTEXT, rank=2, slots=4)["serve_command"] + " --dtype float32"


@pytest.fixture(scope="module")
def server(command):
    # As a judge, it needs a longer context, and a random model would write spaces for ever.
    judging = "--max-model-len", 4096, *shlex.split(NO_FREE_SPACES)
    with Server(command, "--generation-config", "auto", *judging) as started:
        yield started.wait()


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """Other weights, with a key, a short context, and one slot of rank 1."""
    twin = tiny_models.build("llama", tmp_path_factory.mktemp("twin"), seed=1)
    command = make_plan(str(twin), 256)["serve_command"]
    with Server(command, "--max-loras", 1, "--api-key", KEY) as started:
        yield SimpleNamespace(url=started.wait().url, model=twin)


@pytest.fixture(scope="module")
def reference(model, tmp_path_factory):
    """The ledger of the same run on our own vLLM worker."""
    keys = SAME_ALGORITHM | {"engine": "vllm"}
    return Run.open(hashed_task.train(model, tmp_path_factory.mktemp("run"), keys).folder).ledger


@pytest.fixture
def train(model, server, tmp_path, monkeypatch):
    """Trains through `urls`, and checks that nothing is left behind, however that ends."""
    monkeypatch.setenv("THE_KEY", KEY)

    def run(*urls, out="run", model=model, reward=hashed_task.reward, **keys):
        through = {"server.url": urls or server.url, "server.folder": tmp_path / "shared"}
        keys = ADAPTER | {"context_length": CONTEXT, "engine": "auto"} | through | keys
        before = server.adapters()
        try:
            return Run.open(hashed_task.train(model, tmp_path / out, keys, reward).folder).ledger
        finally:
            assert list(tmp_path.glob("shared/*")) == []
            assert server.adapters() == before

    return run


def outcome(ledger):
    return [step.rewards for step in ledger.steps], ledger.checksums


def at_call(number, action):
    """Return the task's reward, which also runs `action` in its call of this number."""
    calls = itertools.count(1)

    def reward(output, question):
        if next(calls) == number:
            action()
        return hashed_task.reward(output, question)

    return reward


def test_members_score_as_on_our_worker_and_the_trainer_needs_no_weights(
    train, model, reference, tmp_path
):
    ledger = train(model=without_weights(model, tmp_path / "config-only"))
    assert outcome(ledger) == outcome(reference)
    assert len(set(ledger.checksums.values())) == 4
    assert ledger.header.settings == reference.header.settings
    copes.export(tmp_path / "run", tmp_path / "adapter", adapter=True)
    copes.export(tmp_path / "run", tmp_path / "whole", model=model)


def test_a_run_moves_between_a_server_and_an_engine(train, model, reference, odd, tmp_path):
    train(model=without_weights(model, tmp_path / "config-only"), steps=1)
    local = ADAPTER | {"context_length": CONTEXT, "steps": 2}
    with pytest.raises(UserError, match="is not the base that the run began with"):
        hashed_task.train(odd.model, tmp_path / "run", local)
    hashed_task.train(model, tmp_path / "run", local)
    assert outcome(train()) == outcome(reference)

    hashed_task.train(model, tmp_path / "sharing", local)
    with pytest.raises(UserError, match="a server would run another algorithm"):
        train(out="sharing")


@pytest.mark.parametrize("form", FORMS)
def test_a_users_episodes_score_as_on_an_engine_or_repeatably(form, model, server, tmp_path):
    settings = hashed_task.settings(model) | SAME_ALGORITHM | {"steps": 2}
    through = {"server.url": server.url, "server.folder": tmp_path / "shared"}
    # The rollout samples, and each engine has its own random numbers.
    local, served = (
        copes.train(settings | keys, tmp_path / name, data=ROWS, **FORMS[form]).folder
        for name, keys in (("local", through if form == "rollout" else {}), ("served", through))
    )
    assert outcome(Run.open(served).ledger) == outcome(Run.open(local).ledger)
    assert len(set(Run.open(served).ledger.checksums.values())) == 3


def test_eval_scores_a_run_its_export_and_its_base(model, server, questions, tmp_path, copes_cli):
    reward = f"{hashed_task.__file__}:reward"
    run = hashed_task.train(model, tmp_path / "run", SAME_ALGORITHM, reward, questions).folder
    copes.export(run, tmp_path / "adapter", adapter=True)
    base, *_, last = (row.get("validation_score") for row in Run.open(run).metrics.rows)

    def score(name, *arguments):
        options = ["--validation", "--json", "--out", tmp_path / name]
        found = copes_cli("eval", *arguments, f"server.url={server.url}/v1", *options)
        return json.loads(found)["validation"]["score"]["mean"]

    folder, bare = f"server.folder={tmp_path}/shared", (model, "--config", run, "--set")
    assert score("a", run, "--set", folder) == pytest.approx(last)
    assert score("b", *bare, folder, f"adapter.init={tmp_path}/adapter") == pytest.approx(last)
    assert score("c", *bare) == pytest.approx(base)


def test_requests_end_and_sample_as_the_protocol_says(model, server, tmp_path):
    spec = plan_of(model, server={"url": server.url, "folder": str(tmp_path)}).engine
    with closing(start_engine(replace(spec, cut_loops=True, prefix_cache=False))) as engine:
        free = Request((5, 6, 7), 40)
        ((whole,), _), decode = generate(engine, [free]), load_tokenizer(str(model)).decode
        place = next(n for n in range(3, 40) if decode(whole.tokens[n]).isalnum())
        letter = decode(whole.tokens[place])
        first = next(n for n, token in enumerate(whole.tokens) if letter in decode(token))
        requests = [
            replace(free, end_tokens=(whole.tokens[0],)),
            replace(free, stop=(letter,)),
            # More than a server takes.
            replace(free, stop=("\0a", "\0b", "\0c", "\0d", letter)),
            *(replace(free, temperature=1.0, seed=seed) for seed in (1, 1, 2**64 - 1)),
        ]
        (ended, stopped, late, once, again, other), _ = generate(engine, requests)
    assert (len(whole.tokens), whole.finish) == (40, Finish.LENGTH)
    assert (ended.tokens, ended.finish) == (whole.tokens[:1], Finish.END)
    assert (stopped.tokens, stopped.finish) == (whole.tokens[: first + 1], Finish.STOP)
    assert late == stopped
    assert whole != once == again != other


@pytest.mark.parametrize("temperature", [0.0, 1.0])
def test_nan_logits_are_the_servers_failure(model, server, tmp_path, monkeypatch, temperature):
    monkeypatch.setattr(fleet, "MAX_TRIES", 1)
    spec = plan_of(model, server={"url": server.url, "folder": str(tmp_path)}).engine
    size = spec.slots.lora_rank * sum(map(sum, spec.trainable.matrices.values()))
    with closing(start_engine(spec)) as engine:
        lora = SlotAllocator(engine, 1).load(LoraFactors(np.full(size, np.nan, np.float32)))
        with pytest.raises(EngineError, match=r"(?i)\bnan\b"):
            generate(engine, [Request((5, 6, 7), 4, temperature=temperature, lora=lora)])


def test_others_adapters_stay_and_no_name_comes_twice(train, model, server, reference, tmp_path):
    theirs = write_peft_adapter(model, tmp_path / "theirs", r=2, target_modules=["q_proj"])
    name = "copes-0123456789abcdef-1"
    server.ask("/v1/load_lora_adapter", lora_name=name, lora_path=str(theirs))
    with proxy_for(server) as proxy:
        train(proxy.url, steps=1)
        assert outcome(train(proxy.url)) == outcome(reference)
    server.ask("/v1/unload_lora_adapter", lora_name=name)
    loaded = [body["lora_name"] for route, body in proxy.seen if route == "/v1/load_lora_adapter"]
    assert len(set(loaded)) == len(loaded) > 3 * 8


def test_two_runs_share_a_server_and_a_folder(model, server, reference, tmp_path):
    keys = {"server.url": server.url, "server.folder": tmp_path / "shared"}
    keys |= ADAPTER | {"context_length": CONTEXT}
    spec = plan_of(model, **keys).engine
    with closing(start_engine(spec)):
        held = server.adapters(), set(tmp_path.glob("shared/**/*"))
        run = hashed_task.train(model, tmp_path / "run", keys).folder
        assert (server.adapters(), set(tmp_path.glob("shared/**/*"))) == held
    assert outcome(Run.open(run).ledger) == outcome(reference)


def test_a_killed_trainer_loses_nothing_and_its_resume_leaves_nothing(model, server, tmp_path):
    through = {"url": server.url, "folder": str(tmp_path / "shared")}
    keys = CRASHING | {"steps": 3, "context_length": CONTEXT, "server": through}
    config = write_config(tmp_path, model, **keys)
    with Trainer(config, tmp_path / "whole") as trainer:
        whole = trainer.finish()
    rewards.order(tmp_path / "post", "die", after=10)
    with Trainer(config, tmp_path / "run") as trainer:
        assert trainer.wait() == -signal.SIGKILL
    assert server.adapters() and list(tmp_path.glob("shared/*/*"))
    with Trainer(config, tmp_path / "run") as trainer:
        assert trainer.finish() == whole
    assert (server.adapters(), list(tmp_path.glob("shared/*"))) == ([], [])


def test_one_of_two_servers_is_killed_and_restarted_mid_step(train, server, command, reference):
    with Server(command) as second, proxy_for(second.wait()) as proxy:

        def restart():
            second.kill()
            second.start()
            second.wait()
            proxy.seen.clear()
            back.wait(600)

        async def note_return(route, body):
            if route == "/metrics" and not any(each == "/metrics" for each, _ in proxy.seen[:-1]):
                back.set() if started else started.append(True)

        back, started, proxy.meddle = threading.Event(), [], note_return
        ledger = train(server.url, proxy.url, reward=at_call(6, restart))
        assert second.adapters() == []
    assert outcome(ledger) == outcome(reference)
    assert any("stop_token_ids" in (body or ()) for _, body in proxy.seen)


@pytest.mark.parametrize("fault", ["overloaded", "dropping", "hanging"])
def test_a_failing_server_changes_no_reward(train, server, reference, fault, monkeypatch):
    monkeypatch.setattr(fleet, "STALL_SECONDS", 2.0 if fault == "hanging" else fleet.STALL_SECONDS)
    monkeypatch.setattr(fleet, "HEARTBEAT_SECONDS", 0.2)
    luck, faults = random.Random(0), []

    async def meddle(route, body):
        is_episode = "stop_token_ids" in (body or ())
        if fault == "overloaded" and luck.random() < 0.2:
            faults.append(route)
            return web.Response(status=503)
        if fault == "dropping" and is_episode and luck.random() < 0.2:
            faults.append(route)
            reason, token = [("abort", 1), ("stop", 10**6), ("stop", -1)][len(faults) % 3]
            return web.json_response({"choices": [{"finish_reason": reason, "token_ids": [token]}]})
        if fault == "hanging" and is_episode and len(faults) < 2:
            faults.append(route)
            await asyncio.sleep(3600)

    with proxy_for(server) as proxy:
        proxy.meddle = meddle
        urls = [proxy.url, server.url] if fault == "hanging" else [proxy.url]
        assert outcome(train(*urls)) == outcome(reference)
    assert faults


def test_with_no_server_left_the_run_stops_and_resumes(
    model, server, reference, tmp_path, monkeypatch
):
    monkeypatch.setattr(fleet, "MAX_OUTAGE_SECONDS", 1.0)

    async def gone(route, body):
        return web.Response(status=502)

    with proxy_for(server) as proxy:
        keys = {"server.url": proxy.url, "server.folder": tmp_path / "shared"}
        keys |= ADAPTER | {"context_length": CONTEXT}
        reward = at_call(14, lambda: setattr(proxy, "meddle", gone))
        with pytest.raises(EngineError, match="no server has been usable"):
            hashed_task.train(model, tmp_path / "run", keys, reward)
        assert server.adapters()
        proxy.meddle = None
        run = hashed_task.train(model, tmp_path / "run", keys).folder
    assert outcome(Run.open(run).ledger) == outcome(reference)
    assert (server.adapters(), list(tmp_path.glob("shared/*"))) == ([], [])


def test_another_base_is_noticed_after_a_reconnection_and_on_resuming(
    model, server, odd, tmp_path, monkeypatch
):
    monkeypatch.setenv("THE_KEY", KEY)
    model = without_weights(model, tmp_path / "config-only")
    with proxy_for(server) as proxy:
        keys = {"url": proxy.url, "folder": tmp_path / "shared", "api_key_env": "THE_KEY"}
        keys = ADAPTER | {"adapter.rank": 1, "context_length": 256, "server": keys}
        for reward in at_call(14, lambda: setattr(proxy, "target", odd.url)), hashed_task.reward:
            with pytest.raises(UserError, match="serves another base than the run began with"):
                hashed_task.train(model, tmp_path / "run", keys, reward)
        proxy.target = server.url
        assert hashed_task.train(model, tmp_path / "run", keys).steps == 3
    assert server.adapters() == []


def refusal(train, tmp_path, *urls, **keys):
    with pytest.raises(UserError, match=r"\A[^\n]+\Z") as caught:
        train(*urls, **keys)
    assert not (tmp_path / "run").exists()
    assert KEY not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("keys", "cause", "fix"),
    [
        ({"server.api_key_env": None}, "refuses access (401)", "server.api_key_env"),
        ({"context_length": 300}, "takes 256 tokens", "--max-model-len 300"),
        ({"adapter.rank": 9}, "too small a rank", "--max-lora-rank 16"),
        ({}, "has one LoRA slot", "--max-loras 4"),
    ],
)
def test_a_server_that_was_started_wrongly_gets_the_right_command(
    train, odd, tmp_path, keys, cause, fix
):
    fitting = {"server.api_key_env": "THE_KEY", "context_length": 256, "adapter.rank": 1}
    message = refusal(train, tmp_path, odd.url, model=odd.model, **fitting | keys)
    assert cause in message and fix in message


def test_a_server_without_lora_gets_the_right_command(train, model, tmp_path):
    with Server(f"VLLM_ALLOW_RUNTIME_LORA_UPDATING=1 vllm serve {model}") as plain:
        message = refusal(train, tmp_path, plain.wait().url)
    assert "was started without LoRA" in message and "--enable-lora" in message


def test_kernels_that_are_wrong_on_hopper_are_refused(train, server, tmp_path, monkeypatch):
    async def as_old_release(route, body):
        return web.json_response({"version": "0.32.0"}) if route == "/version" else None

    gpus.pretend(monkeypatch, tmp_path, ["9.0, NVIDIA H100"])
    with proxy_for(server) as proxy:
        proxy.meddle = as_old_release
        assert "vLLM 0.33 or later" in refusal(train, tmp_path, proxy.url)
        assert train(proxy.url, steps=1, **{"adapter.rank": 1}).last_step == 1


def test_passing_failures_during_the_checks_do_not_end_the_run(train, server, reference):
    faults = {"/v1/models": [502], "/tokenize": [500, 504], "/v1/load_lora_adapter": [500, 502]}
    faults["/v1/completions"] = [500, 502]

    async def fail_once(route, body):
        return web.Response(status=faults[route].pop()) if faults.get(route) else None

    with proxy_for(server) as proxy:
        proxy.meddle = fail_once
        assert outcome(train(proxy.url)) == outcome(reference)
    assert not any(faults.values())


def test_slots_are_counted_where_no_metrics_show_them(train, server, odd, tmp_path):
    async def hide(route, body):
        return web.Response(status=404) if route == "/metrics" else None

    keys = {"server.api_key_env": "THE_KEY", "context_length": 256, "adapter.rank": 1, "steps": 1}
    with proxy_for(odd) as proxy:
        proxy.meddle = hide
        assert "has one LoRA slot" in refusal(train, tmp_path, proxy.url, model=odd.model, **keys)
        proxy.target = server.url
        assert train(proxy.url, **keys).last_step == 1


def test_what_is_not_the_runs_is_refused(train, model, server, odd, tmp_path):
    assert f"which is not {odd.model}" in refusal(train, tmp_path, model=odd.model)
    other = without_weights(model, tmp_path / "other")
    tiny_models.build_tokenizer("qwen2").save_pretrained(other)
    assert "has another tokenizer" in refusal(train, tmp_path, model=other)
    assert "no vLLM server answers" in refusal(train, tmp_path, f"http://127.0.0.1:{free_port()}")
    assert "set server.folder" in refusal(train, tmp_path, **{"server.folder": None})


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("elsewhere", "cannot read server.folder"),
        ("misnamed", "do not move its logits"),
        ("another", "an adapter of zeros"),
    ],
)
def test_a_load_that_is_not_what_it_seems_is_refused(train, model, server, tmp_path, fault, cause):
    from safetensors.torch import load_file, save_file

    theirs = write_peft_adapter(model, tmp_path / "theirs", r=2, target_modules=["o_proj"])

    async def meddle(route, body):
        if route == "/v1/load_lora_adapter":
            path = f"{body['lora_path']}/adapter_model.safetensors"
            if fault == "elsewhere":
                body["lora_path"] += "-unmounted"
            elif fault == "misnamed":
                held = load_file(path).items()
                save_file({k.replace(".layers.", ".blocks."): v.clone() for k, v in held}, path)
            else:
                shutil.copytree(theirs, body["lora_path"], dirs_exist_ok=True)

    with proxy_for(server) as proxy:
        proxy.meddle = meddle
        assert cause in refusal(train, tmp_path, proxy.url)


def test_the_key_reaches_no_file_log_or_report(train, server, tmp_path, capsys, copes_cli):
    faults = [web.Response(status=500, text=f"bad header: Bearer {KEY}")]

    async def echo(route, body):
        return faults.pop() if faults and "stop_token_ids" in (body or ()) else None

    with proxy_for(server) as proxy:
        proxy.meddle = echo
        train(proxy.url, **{"server.api_key_env": "THE_KEY", "logging.tensorboard": True})
    logged = capsys.readouterr().err
    copes_cli("report", tmp_path / "run", "--out", tmp_path / "report.html")
    assert "bad header: Bearer [key]" in logged and KEY not in logged
    assert not any(KEY.encode() in held for held in hashed_task.contents(tmp_path).values())


def test_typed_output_and_logprobs_are_served_as_on_our_worker(model, server, tmp_path):
    keys = typed.KEYS | {"model": model, "adapter.rank": 1, "context_length": CONTEXT}
    keys |= {"strategy.perturb_prompt": True, "agent.describe_tools": False}
    through = {"server.url": server.url, "server.folder": tmp_path / "shared"}
    served = copes.train(out=tmp_path / "served", **keys | through)
    own = copes.train(out=tmp_path / "own", engine="vllm", **keys)
    rewards = [Run.open(each.folder).ledger.steps[0].rewards for each in (served, own)]
    assert rewards[0] == rewards[1] and min(rewards[0]) >= 0.5


def test_a_server_holds_answers_to_the_agents_schema(model, server, tmp_path):
    keys = typed.SCHEMA_KEYS | {"model": model, "adapter.rank": 1, "context_length": CONTEXT}
    keys |= {"server.url": server.url, "server.folder": tmp_path / "shared"}
    run = Run.open(copes.train(out=tmp_path / "run", **keys).folder)
    assert min(run.ledger.steps[0].rewards) >= 3


def test_a_stock_server_judges_groups_in_the_format_that_it_is_given(
    model, server, tmp_path, monkeypatch
):
    monkeypatch.setattr("copes.rewards.judge.prompt.MAX_REASON_LENGTH", 4)  # It fills any length.
    judge = {"rubric": "Be brief.", "url": server.url, "model": str(model)}
    keys = {"judge": judge, "steps": 1, "strategy.sigma": 0.2, "data.validation_size": 2}
    keys |= {"strategy.alpha": 0.2, "failures.max_share": 0}
    run = Run.open(hashed_task.train(model, tmp_path, keys, reward=None).folder)
    row = run.metrics.rows[1]
    assert row["judge"]["requests"] == 2 and row["judge"]["completion_tokens"] > 0
    assert row["validation"]["judge"]["requests"] >= 2 and row["validation"]["is_win_rate"]

    # Together these overflow the server's context, and any two fit.
    long = [[{"role": "assistant", "content": letter * 700}] for letter in "abcdef"]
    with closing(Judge(JudgeSettings(**judge), pauses=())) as client:
        judgements = client.compare(long, 0, usage := Counter())
    assert len(judgements) == 6 and usage["judge.requests"] >= 3
