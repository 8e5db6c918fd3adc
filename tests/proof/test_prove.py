"""`copes prove`, whole and at a tiny size."""

import getpass
import re
import shutil
import socket
from dataclasses import replace

import pytest

from copes import CopesError, Member
from copes.kernels.lora_terms import LoraTable
from copes.proof.suite import FAILED, Page
from copes.weights.lora import LoraFactors
from tests.support import gpus

TINY = ["engine=transformers", "strategy.population=4", "agent.max_tokens=4"]


def results(page):
    rows = re.findall(r"^\| ([^|]+) \| (passed|FAILED|not run) \|", page.read_text(), re.MULTILINE)
    return dict(rows)


def interrupt(*arguments):
    raise KeyboardInterrupt


def not_passed(page):
    return {name: result for name, result in results(page).items() if result != "passed"}


def test_a_proof_passes_and_its_page_has_figures_and_nothing_private(
    copes_cli, tiny_model, tmp_path
):
    model = shutil.copytree(tiny_model("qwen3"), tmp_path / "acme secret")
    page = tmp_path / "page.md"
    assert "12 of 12" in copes_cli("prove", "--out", page, "--set", f"model={model}", *TINY)
    assert (len(results(page)), not_passed(page)) == (12, {})
    text = page.read_text()
    for figure in (
        "dense members",
        "batched members",
        "an adapter's members",
        "a training step",
        "writing a member",
    ):
        assert re.search(rf"^\| {figure} \| [\d.,]*[1-9]", text, re.MULTILINE)
    private = {"acme", "secret", getpass.getuser(), socket.gethostname()}
    assert "/" not in text and not private & set(re.findall(r"[\w.-]+", text))


def test_slots_that_hold_another_member_fail_their_check_alone(
    copes_cli, tiny_model, tmp_path, monkeypatch
):
    right = LoraFactors.flat

    def another_members(self, *slots):
        is_member = isinstance(self.source, Member)
        return right(
            replace(self, source=replace(self.source, seed=7)) if is_member else self, *slots
        )

    monkeypatch.setattr(LoraFactors, "flat", another_members)
    page = tmp_path / "page.md"
    copes_cli("prove", "--out", page, "--set", f"model={tiny_model('qwen3')}", *TINY, status=1)
    assert not_passed(page) == {"batched members": FAILED}


def test_a_members_kernel_that_is_off_fails_its_check(monkeypatch):
    from copes.proof.machine import check_members_kernel

    add = LoraTable.add
    monkeypatch.setattr(LoraTable, "add", lambda self, y, x, slots: add(self, y, 1.001 * x, slots))
    with pytest.raises(CopesError, match=r"off by 0.001 of the term"):
        check_members_kernel()


def test_an_interrupted_proof_leaves_a_page_without_the_path_in_its_errors(
    copes_cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("copes.proof.machine.time_weight_work", interrupt)
    page = tmp_path / "page.md"
    copes_cli("prove", "--out", page, "--set", f"model={tmp_path}/acme secret/v2", status=130)
    assert (results(page)["the model"], results(page)["the export"]) == (FAILED, "not run")
    assert "is not a folder" in page.read_text()
    assert not re.search("acme|secret|v2|/", page.read_text())


def test_a_gpu_that_cannot_be_used_fails_the_proof(copes_cli, tmp_path, monkeypatch):
    gpus.pretend(monkeypatch, tmp_path, [gpus.V100])
    monkeypatch.setattr("copes.proof.machine.check_sandbox", interrupt)
    copes_cli("prove", "--out", tmp_path / "page.md", status=130)
    assert re.search(r"self-check \| FAILED .*V100", (tmp_path / "page.md").read_text())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--out", "notes.md"], "no earlier proof"),
        (["--out", "missing/page.md"], "no folder"),
        (["--set", "strategy.rank="], "batched members"),
        (["--set", "modle=x"], "model"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(
    copes_cli, arguments, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.md").write_text("mine")
    assert message in copes_cli("prove", *arguments, status=2)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"notes.md": "mine"}


@pytest.mark.parametrize(
    "private",
    [
        *("/home/ada/x.py", "'/data/ada lovelace/x'", r"C:\Users\ada", "~/ada", "ada/model"),
        *("ada@example.com", "https://ada.example/x", "192.0.2.7", "2001:db8::7", "ada-7:6379"),
        *("hf_" + "ada" * 11, "GPU-ada01234-5678", "Ada_Box.example", "ada_box", "lovelace"),
    ],
)
def test_names_paths_and_addresses_are_left_out_of_a_message(private, tmp_path, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "ada_box.example")
    monkeypatch.setenv("LOGNAME", "lovelace")
    page = Page(["a"])
    page.checks["a"] = FAILED, "1", f"vLLM 0.32.0 on cuda:0 can't use {private} | <b>\n[x](y)"
    page.write(tmp_path / "page.md")
    row = r"| a | FAILED | 1 | vLLM 0.32.0 on cuda:0 can't use [...] \| \<b\> [x]\(y) |"
    assert row in (tmp_path / "page.md").read_text().splitlines()
