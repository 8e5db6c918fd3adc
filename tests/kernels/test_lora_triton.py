"""The GPU's kernel for the members' terms, in Triton's interpreter and through its compiler."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# Triton comes with vLLM, and with torch only where that is built for GPUs.
pytestmark = pytest.mark.vllm

ROOT = Path(__file__).resolve().parents[2]
INTERPRETED = """
import torch
from copes.kernels.lora_triton import launch
from tests.support.lora_terms import SIZES, assert_near, batch, token_by_token

for dtype in torch.float32, torch.float16:
    for sizes in filter(lambda sizes: sizes[0], SIZES):
        table, y, x, slots = batch(*sizes, dtype)
        table.use_ranks([max(sizes[3] - part, 0) for part in range(len(table.widths))])
        table.down[2] = table.down[0]
        expected = token_by_token(table, y, x, slots)
        table.down[2], table.down_rows[2] = torch.nan, 0
        factors = table.down.to(dtype), table.up.to(dtype)
        launch(y, x, *factors, table.parts, slots, table.down_rows, tuple(table.widths))
        assert_near(y, expected)
        print("agrees")
"""


def python(*arguments, **variables):
    command, environment = [sys.executable, *arguments], os.environ | variables
    return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)


def test_the_interpreted_kernel_gives_each_token_its_term():
    assert python("-c", INTERPRETED, TRITON_INTERPRET="1").split() == ["agrees"] * 10


def test_the_machine_code_does_little_in_vain_and_spills_nothing(tmp_path):
    table = python("scripts/lora_evidence.py", TRITON_CACHE_DIR=str(tmp_path))
    assert [row.split()[1] for row in table.splitlines() if "| 0 B |" in row] == ["sm_75", "sm_90"]
