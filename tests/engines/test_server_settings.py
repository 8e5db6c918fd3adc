"""The `[server]` table, and what a run through a server comes to before any connection."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from transformers import AutoConfig

from copes.config.loading import load_config, parse_overrides
from copes.engines.server.options import serve_command
from copes.engines.server.settings import ServerSettings
from copes.errors import UserError
from copes.memory import make_plan
from tests.memory.test_plan import QWEN
from tests.support.adapters import plan_of

URL = "http://127.0.0.1:8000"
THROUGH = {"server.url": URL, "server.folder": "shared"}


def urls(text):
    return load_config({"model": "any"}, parse_overrides([f"server.url={text}"])).server.urls


@pytest.mark.parametrize("text", [URL, f"{URL}/", f"{URL}/v1", f'["{URL}/v1/"]'])
def test_an_address_is_read_as_people_write_it(text):
    assert urls(text) == (URL,)


def test_several_addresses_need_no_quotes_and_there_is_no_default():
    assert urls(f"{URL}, http://[::1]:8001") == (URL, "http://[::1]:8001")
    assert urls(f"[{URL},{URL}1]".replace("8000", "800")) == (URL[:-1], f"{URL[:-1]}1")
    assert urls("") == ()


@pytest.mark.parametrize(
    "text",
    [
        "secret",
        "ftp://secret",
        "http://",
        "http://host:secret",
        "http://me:secret@host",
        "http://host?key=secret",
        "[]",
        f"{URL},{URL}",
        "8000",
    ],
)
def test_a_bad_address_is_refused_without_being_quoted(text):
    with pytest.raises(UserError, match=r"server\.url") as caught:
        urls(text)
    assert "secret" not in str(caught.value)


def test_a_key_in_the_place_of_its_variable_is_not_quoted(monkeypatch):
    monkeypatch.setenv("BROKEN", "secret\nsecond line")
    for name in ("sk-secret", "BROKEN"):
        with pytest.raises(UserError, match=r"server\.api_key_env") as caught:
            ServerSettings(api_key_env=name).api_key()
        assert "secret" not in str(caught.value)


def test_auto_takes_fewer_members_with_more_problems_each_on_the_same_layers(tiny_model):
    local = plan_of(tiny_model("llama"), "auto", feedback={"enabled": False})
    served = plan_of(tiny_model("llama"), "auto", **THROUGH)
    assert served.adapter == local.adapter
    assert (local.strategy.population, local.strategy.groups) == (256, 8)
    assert (served.strategy.population, served.strategy.groups) == (32, 1)
    assert (served.strategy.perturb_prompt, served.strategy.fork_gap) == (True, None)
    for keys, population in ({"group_size": 128}, 128), ({"population": 256}, 256):
        assert (
            plan_of(tiny_model(), "auto", strategy=keys, **THROUGH).strategy.population
            == population
        )


def test_a_server_implies_an_adapter(tiny_model):
    assert plan_of(tiny_model(), **THROUGH).adapter.lora_rank == 1


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "grpo"},
        {"strategy.fork_gap": 3},
        {"strategy.perturb_prompt": False},
        {"replicas": 2},
        {"tensor_parallel": 2},
        {"cluster.address": "127.0.0.1:6379"},
    ],
)
def test_what_a_server_cannot_do_is_refused(tiny_model, keys):
    with pytest.raises(UserError, match=r"unset server\.url"):
        plan_of(tiny_model(), **THROUGH | keys)


def test_the_command_keeps_names_as_text_and_a_local_server_on_loopback():
    words = shlex.split(serve_command("my model; ls", 512, 3, 4, ["a.0.q_proj"], URL))
    assert words[1:4] == ["vllm", "serve", "my model; ls"]
    assert words[-8:] == [
        "--max-lora-rank",
        "8",
        "--lora-target-modules",
        "q_proj",
        "--host",
        "127.0.0.1",
        "--port",
        "8000",
    ]


@pytest.mark.parametrize("url", ["http://gpu.example:8000", "https://gpu.example"])
def test_the_command_for_another_host_does_not_start_without_a_key(url):
    # A shell function stands in for vLLM, so nothing listens.
    script = 'vllm() { echo "$@"; }; ' + serve_command("model", 512, 1, 4, url=url)
    without, with_key = (
        subprocess.run(["/bin/bash", "-c", script], env=env, capture_output=True, text=True).stdout
        for env in ({"VLLM_API_KEY": ""}, {"VLLM_API_KEY": "a key"})
    )
    assert (
        without == "" and "--host 127.0.0.1 " in with_key and with_key.endswith("--api-key a key\n")
    )


def test_every_command_in_the_manual_listens_on_loopback():
    root = Path(__file__).parents[2]
    pages = "".join(page.read_text() for page in (root / "README.md", *root.glob("docs/*.md")))
    commands = re.findall(r"^(?:\$ )?(?:\w+=\S+ )*vllm serve .*", pages.replace("\\\n", ""), re.M)
    assert commands and all("--host 127.0.0.1" in command for command in commands)


def test_plan_prints_the_command_with_a_context_that_fits(copes_cli):
    plan = make_plan(str(QWEN), None, 12)
    assert f"--max-model-len {plan['max_context']} " in plan["serve_command"]
    assert plan["max_context"] < plan["context"]
    assert plan["serve_command"] in copes_cli("plan", QWEN, "--gpu", "12")
    assert "serve_command" not in make_plan(str(QWEN), None, 8)


@pytest.mark.parametrize(
    ("kind", "needs"),
    [
        ("qwen3_5", {"--language-model-only", "--max-num-seqs", "--gdn-prefill-backend"}),
        ("nemotron_h", {"--max-num-seqs"}),
        ("falcon_h1", {"--max-num-seqs"}),
        ("lfm2", {"--max-num-seqs"}),
        ("gemma3", {"--language-model-only"}),
        ("ministral3", {"--config-format", "--load-format", "--tokenizer-mode"}),
        ("qwen3", set()),
    ],
)
def test_the_command_has_what_the_model_needs(kind, needs):
    config = AutoConfig.for_model(kind).to_dict()
    given, usual = (serve_command("model", 512, 1, 4, config=each).split() for each in (config, {}))
    assert {word for word in given if word.startswith("--")} - set(usual) == needs


def test_the_engine_imports_no_vllm():
    script = "import sys; sys.modules['vllm'] = None\n"
    script += "import copes.training.api, copes.engines.server.engine"
    subprocess.run([sys.executable, "-c", script], check=True)
